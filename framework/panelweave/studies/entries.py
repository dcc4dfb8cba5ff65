"""The `designs` and `methods` lists of a config, with their grids multiplied out."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.methods.interface import Method
from panelweave.parts.addresses import options_of, with_option
from panelweave.parts.component import Component, Options, refusing
from panelweave.pipeline.config import anchored
from panelweave.resampling.fit import Alternative
from panelweave.studies.design import Design
from panelweave.variances.interface import VarianceEstimator

MOST_GRID_POINTS = 10_000


class Heading(Options):
    """The keys of an entry that are not options of its design or method."""

    label: str = pydantic.Field(min_length=1, description="The entry's name in the tables.")
    replications: int | None = pydantic.Field(
        default=None, ge=1, description="Run this entry on at most so many replications."
    )
    tags: dict[str, bool | int | float | str] = pydantic.Field(
        default={}, description="Extra columns for the summary. A grid adds its coordinates."
    )


@attrs.frozen(eq=False)
class DesignEntry:
    """A design under its label. With `own_seed`, its fits resample as `fit` does at that seed."""

    heading: Heading
    design: Design
    own_seed: int | None = None

    def to_config(self) -> dict[str, Any]:
        return {**self.heading.model_dump(exclude_defaults=True), **self.design.to_config()}


@attrs.frozen(eq=False)
class MethodEntry:
    """A method and one variance under their label. Only the first `intervals` runs get one."""

    heading: Heading
    method: Method
    variance: VarianceEstimator
    intervals: int | None = None
    alternative: Alternative = "two-sided"

    def to_config(self) -> dict[str, Any]:
        heading = self.heading.model_dump(exclude_defaults=True)
        return {**heading, **self.method.to_config(), "variance": self.variance.to_config()}


def design_entries(specs: Sequence[Any], folder: Path) -> list[DesignEntry]:
    """Every design. Data paths in a grid count from `folder`."""
    entries = []
    for place, spec in enumerate(specs):
        with _within(f"designs.{place}"):
            for heading, table in _points(_table(spec)):
                entries.append(DesignEntry(heading, _build(Design, anchored(table, folder))))
    _refuse_repeats("designs", [entry.heading for entry in entries])
    return entries


def method_entries(specs: Sequence[Any], variance: Any) -> list[MethodEntry]:
    """Every method, with `variance` unless it has its own. A list of variances is a grid."""
    entries = []
    for place, spec in enumerate(specs):
        with _within(f"methods.{place}"):
            table = {"variance": variance, **_table(spec)}
            if isinstance(table["variance"], list | tuple):
                table["grid"] = {"variance": table.pop("variance"), **_axes(table.get("grid", {}))}
            for heading, point in _points(table):
                chosen = VarianceEstimator.build(point.pop("variance"))
                entries.append(MethodEntry(heading, _build(Method, point), chosen))
    _refuse_repeats("methods", [entry.heading for entry in entries])
    return entries


@contextmanager
def _within(address: str) -> Iterator[None]:
    try:
        with refusing():
            yield
    except PanelweaveError as refusal:
        raise PanelweaveError(f"{address}: {refusal}") from None


def _build(interface: Any, table: dict[str, Any]) -> Any:
    spec: Any = table
    if isinstance(part := table["name"], Component):
        spec = type(part).model_validate({**table, "name": part.name})
    return pydantic.TypeAdapter(interface).validate_python(spec)


def _table(spec: Any) -> dict[str, Any]:
    """A name, an instance or a table, as a table. An instance may also be a table's `name`."""
    if isinstance(spec, str | Component):
        spec = {"name": spec}
    if not isinstance(spec, Mapping):
        raise PanelweaveError(f"expected a name or a table with `name`; got {repr(spec)[:80]}.")
    if isinstance(part := spec.get("name"), Component):
        return {**options_of(part), **spec}
    return dict(spec)


def _axes(grid: Any, prefix: str = "") -> dict[str, list[Any]]:
    """Each dotted option of a grid, with its values."""
    if isinstance(grid, np.ndarray):
        grid = grid.tolist()
    if isinstance(grid, Mapping):
        parts = (_axes(inner, f"{prefix}{key}.") for key, inner in grid.items())
        return {key: values for part in parts for key, values in part.items()}
    if not prefix or not isinstance(grid, list | tuple | range) or not grid:
        raise PanelweaveError(
            f"`grid.{prefix}".removesuffix(".") + "` must give each option a list of values, as "
            f"in `grid = {{ penalty = [0.1, 1] }}`; got {repr(grid)[:80]}."
        )
    return {prefix[:-1]: list(grid)}


def _points(table: dict[str, Any]) -> Iterator[tuple[Heading, dict[str, Any]]]:
    axes = _axes(table.pop("grid", {}))
    if (count := np.prod([float(len(values)) for values in axes.values()])) > MOST_GRID_POINTS:
        raise PanelweaveError(
            f"the grid has {count:,.0f} points, and at most {MOST_GRID_POINTS:,} are run. Thin it."
        )
    for values in itertools.product(*axes.values()):
        point, chosen = dict(table), dict(zip(axes, values, strict=True))
        # A slot is chosen before the options inside it are set.
        for key in sorted(chosen, key=lambda key: key.count(".")):
            point = with_option(point, key, chosen[key])
        own = {key: point.pop(key) for key in Heading.model_fields if key in point}
        if not isinstance(name := point.get("name"), str | Component):
            raise PanelweaveError("give the `name` of what to run.")
        if "label" not in own:
            chosen.pop("name", None)
        heading = Heading(**{"label": getattr(name, "name", name), **own})
        tags = {key: _tag(value) for key, value in chosen.items()}
        label = grid_label(heading.label, tags)
        yield heading.model_copy(update={"label": label, "tags": {**heading.tags, **tags}}), point


def grid_label(base: str, tags: Mapping[str, Any]) -> str:
    """'base[option=value, other=value]'."""
    return f"{base}[{', '.join(f'{key}={tag}' for key, tag in tags.items())}]" if tags else base


def _tag(value: Any) -> Any:
    """A grid value as one cell of a table. It holds no folder, since seeds derive from it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Component):
        value = {"name": value.name, **value.model_dump(exclude_defaults=True)}
    if isinstance(value, Mapping):
        inner = ", ".join(
            f"{key}={Path(str(item)).name if key == 'path' else _tag(item)}"
            for key, item in value.items()
            if key != "name"
        )
        return f"{value.get('name', '')}({inner})" if inner else str(value.get("name", ""))
    if isinstance(value, list | tuple) and any(isinstance(v, Mapping | Component) for v in value):
        return str([_tag(item) for item in value])
    return value if isinstance(value, bool | int | float | str) else str(value)


def _refuse_repeats(key: str, headings: list[Heading]) -> None:
    for label, count in Counter(heading.label for heading in headings).items():
        if count > 1:
            raise PanelweaveError(
                f"{key}: {count} entries are labelled {label!r}. Give each its own `label`."
            )
