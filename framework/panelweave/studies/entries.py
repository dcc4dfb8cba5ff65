"""The `designs` and `methods` lists of a config, with their grids multiplied out."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.methods.interface import Method
from panelweave.parts.addresses import options_of
from panelweave.parts.component import Component, Options, refusing
from panelweave.pipeline.config import anchored
from panelweave.resampling.fit import Alternative
from panelweave.studies.config import MOST_RUNS
from panelweave.studies.design import Design
from panelweave.studies.grid import (
    Point,
    Table,
    axes_of,
    build_points,
    grid_label,
    is_wildcard,
    option_type,
)
from panelweave.variances.interface import VarianceEstimator

REFUSED = "refused"
"""The code of a failed run's reason if a part declined the work, and did not break."""


class Skipped(NamedTuple):
    """A combination that cannot work. A side that is None stands for all."""

    design: str | None
    method: str | None
    reason: str


class Heading(Options):
    """The keys of an entry that are not options of its design or method."""

    label: str = pydantic.Field(min_length=1, description="The entry's name in the tables.")
    replications: int | None = pydantic.Field(
        default=None,
        ge=1,
        le=MOST_RUNS,
        description="Run this entry on at most so many replications.",
    )
    tags: dict[str, bool | int | float | str] = pydantic.Field(
        default={}, description="Extra columns for the summary. A grid adds its coordinates."
    )
    skip_refused: bool = pydantic.Field(
        default=False,
        description="Skip a method on designs where every run is refused, as `*` does.",
    )


@attrs.frozen(eq=False)
class DesignEntry:
    """A design under its label. With `own_seed`, its fits resample as `fit` does at that seed.

    If it `adapts`, each method gets the draws in a form that it can take.
    """

    heading: Heading
    design: Design
    own_seed: int | None = None
    adapts: bool = False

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

    def is_skipped(self, reasons: Iterable[str]) -> bool:
        """Whether runs with these reasons for failing are left out of the tables."""
        return self.heading.skip_refused and all(Note.of(text).code == REFUSED for text in reasons)


def design_entries(specs: Sequence[Any], folder: Path) -> tuple[list[DesignEntry], list[Skipped]]:
    """Every design, and those that cannot be built. Data paths in a grid count from `folder`."""

    def build(point: Point) -> DesignEntry:
        if point.table.get("skip_refused"):
            raise PanelweaveError("`skip_refused` is a key of methods. Leave it out here.")
        design = _build(Design, anchored(_options(point), folder))
        return DesignEntry(_heading(point), design, adapts=True)

    present, absent = _without_absent_files(specs)
    entries, refused = _entries("designs", present, Design, build, {})
    return entries, [Skipped(label, None, reason) for label, reason in absent + refused]


def _without_absent_files(specs: Sequence[Any]) -> tuple[list[Any], list[tuple[str, str]]]:
    """The designs to run, and the label and reason of each `optional` one that lacks its file."""
    present, absent = [], []
    for spec in specs:
        match spec:
            case {"optional": True, "data": {"path": str(path)}} if not Path(path).exists():
                label = str(spec.get("label", spec.get("name")))
                absent.append((label, f"It is optional, and {Path(path).name} is not there."))
            case {"optional": bool(), **others}:
                present.append(others)
            case _:
                present.append(spec)
    if not present:
        raise PanelweaveError(f"designs: none is left to run. For {absent[0][0]}: {absent[0][1]}")
    return present, absent


def method_entries(specs: Sequence[Any], variance: Any) -> tuple[list[MethodEntry], list[Skipped]]:
    """Every method, with `variance` unless it has its own, and those that cannot be built."""

    def build(point: Point) -> MethodEntry:
        options, heading = _options(point), _heading(point)
        chosen = VarianceEstimator.build(options.pop("variance"))
        if point.from_wildcard:
            heading = heading.model_copy(update={"skip_refused": True})
        return MethodEntry(heading, _build(Method, options), chosen)

    entries, refused = _entries("methods", specs, Method, build, {"variance": variance})
    return entries, [Skipped(None, label, reason) for label, reason in refused]


def _entries[Entry: (DesignEntry, MethodEntry)](
    key: str, specs: Sequence[Any], interface: type, build: Callable[[Point], Entry], shared: Table
) -> tuple[list[Entry], list[tuple[str, str]]]:
    """The entries of one list, and the label and reason of each combination that was refused."""

    def type_of(table: Table, option: str) -> Any:
        first, _, rest = option.partition(".")
        if first in shared:
            return option_type(VarianceEstimator, table.get(first), rest)
        return option_type(interface, table, option)

    built: dict[Point, Entry] = {}
    skipped = []
    for place, spec in enumerate(specs):
        try:
            with refusing():
                table = shared | _table(spec)
                # A list of variances, or "*" for the name or the variance, is a grid.
                implied = {
                    option: table.pop(option)
                    for option in ("name", *shared)
                    if is_wildcard(value := table.get(option))
                    or (option in shared and isinstance(value, list | tuple))
                }
                grid = implied | axes_of(table.pop("grid", {}))
                working, refused = build_points(table, grid, type_of, build)
                skipped += [(_heading(point).label, reason) for point, reason in refused.items()]
        except PanelweaveError as refusal:
            raise PanelweaveError(f"{key}.{place}: {refusal}") from None
        built |= working
    # An entry that is written out replaces the one that a wildcard gives under its label.
    named = {entry.heading.label for point, entry in built.items() if not point.from_wildcard}
    entries = [
        entry
        for point, entry in built.items()
        if not (point.from_wildcard and entry.heading.label in named)
    ]
    for label, count in Counter(entry.heading.label for entry in entries).items():
        if count > 1:
            raise PanelweaveError(
                f"{key}: {count} entries are labelled {label!r}. Give each its own `label`."
            )
    return entries, skipped


def _build(interface: Any, table: dict[str, Any]) -> Any:
    spec: Any = table
    if isinstance(part := table.get("name"), Component):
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


def _options(point: Point) -> Table:
    return {key: value for key, value in point.table.items() if key not in Heading.model_fields}


def _heading(point: Point) -> Heading:
    own = {key: value for key, value in point.table.items() if key in Heading.model_fields}
    if not isinstance(name := point.table.get("name"), str | Component):
        raise PanelweaveError("give the `name` of what to run.")
    heading = Heading(**{"label": getattr(name, "name", name), **own})
    tags = {key: tag for key, tag in point.tags.items() if key != "name" or "label" in own}
    label = grid_label(heading.label, tags)
    return heading.model_copy(update={"label": label, "tags": heading.tags | tags})
