"""Grids: every combination of some dotted options' values, with "*" for every part of a slot."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.parts.addresses import with_option
from panelweave.parts.catalogue import needs_options
from panelweave.parts.component import Component, Options, refusing
from panelweave.parts.registry import registry

WILDCARD = "*"
MOST_POINTS = 10_000
Table = dict[str, Any]


@attrs.frozen(eq=False)
class Point:
    """One combination: its `values` by option, and the `table` with them put in."""

    values: Table
    table: Table
    from_wildcard: bool

    @property
    def tags(self) -> Table:
        """The values, each as one cell of a table."""
        return {key: _tag(value) for key, value in self.values.items()}

    @property
    def label(self) -> str:
        """'option=value, other=value'."""
        return grid_label("", self.tags)[1:-1]


def axes_of(grid: Any, prefix: str = "") -> dict[str, list[Any]]:
    """Each dotted option of a grid, with its values."""
    if isinstance(grid, np.ndarray):
        grid = grid.tolist()
    if isinstance(grid, Mapping):
        parts = (axes_of(inner, f"{prefix}{key}.") for key, inner in grid.items())
        return {key: values for part in parts for key, values in part.items()}
    grid = [grid] if is_wildcard(grid) else grid
    if not prefix or not isinstance(grid, list | tuple | range) or not grid:
        raise PanelweaveError(
            f"`grid.{prefix}".removesuffix(".") + "` must give each option a list of values, as "
            f'in `grid = {{ penalty = [0.1, 1] }}`, or "*"; got {repr(grid)[:80]}.'
        )
    return {prefix[:-1]: list(itertools.islice(grid, 10 * MOST_POINTS))}


def is_wildcard(value: Any) -> bool:
    return isinstance(value, str) and value == WILDCARD


def build_points[T](
    table: Table, grid: Any, type_of: Callable[[Table, str], Any], build: Callable[[Point], T]
) -> tuple[dict[Point, T], dict[Point, str]]:
    """What `build` makes of each combination, and its reason for each that it refuses.

    `type_of(table, key)` gives an option's type. A refusal is raised if nothing can be built, or
    if a value is wrong in itself: it is in nothing that was built, and is not of its option's type.
    """
    given = axes_of(grid)
    axes = _without_wildcards(table, given, type_of)
    built, refused = {}, {}
    for values, filled in _combinations(table, axes):
        point = Point(values, filled, any(any(map(is_wildcard, axis)) for axis in given.values()))
        try:
            with refusing():
                built[point] = build(point)
        except PanelweaveError as refusal:
            refused[point] = str(refusal)
    for key, value, points in never_working(built, refused):
        if not any(_is_of(type_of(point.table, key), value) for point in points):
            raise PanelweaveError(refused[points[0]])
    if not built:
        raise PanelweaveError(next(iter(refused.values())))
    return built, refused


def never_working(
    working: Mapping[Point, Any], refused: Mapping[Point, str]
) -> Iterator[tuple[str, Any, list[Point]]]:
    """Each option's values that are in no working combination, with the refused ones."""
    fine = {(key, id(value)) for point in working for key, value in point.values.items()}
    suspects: dict[tuple[str, int], list[Point]] = {}
    for point in refused:
        for key, value in point.values.items():
            if (key, id(value)) not in fine:
                suspects.setdefault((key, id(value)), []).append(point)
    return ((key, points[0].values[key], points) for (key, _), points in suspects.items())


def option_type(owner: Any, spec: Any, address: str) -> Any:
    """The type of a dotted option in the table `spec` of the class `owner`; None if it has none."""
    if not address or (address == "name" and _is_interface(owner)):
        return owner
    spec = spec if isinstance(spec, Mapping) else {"name": spec}
    if _is_interface(owner):
        name = spec.get("name")
        owner = type(name) if isinstance(name, owner) else registry.of(owner.kind).get(str(name))
    key, _, rest = address.partition(".")
    if not (isinstance(owner, type) and issubclass(owner, Options) and key in owner.model_fields):
        return None
    field = owner.model_fields[key]
    if key not in owner.slots():
        return option_type(field.rebuild_annotation(), spec.get(key), rest)
    choices = [spec.get(key), field.default]
    if owner.takes_list(key):
        place, _, rest = rest.partition(".")
        choices = [_member(members, place) for members in choices]
    named = (part for part in choices if not isinstance(part, Mapping) or "name" in part)
    held = next(filter(None, named), {})
    inner = {"name": held} if not isinstance(held, Mapping) else held
    own = choices[0] if isinstance(choices[0], Mapping) else {}
    return option_type(owner.slots()[key], {**inner, **own}, rest)


def grid_label(base: str, tags: Mapping[str, Any]) -> str:
    """'base[option=value, other=value]'."""
    return f"{base}[{', '.join(f'{key}={tag}' for key, tag in tags.items())}]" if tags else base


def _member(members: Any, place: str) -> Any:
    if isinstance(members, list | tuple):
        members = {str(number): member for number, member in enumerate(members)}
    return members.get(place) if isinstance(members, Mapping) else None


def _is_interface(annotation: Any) -> bool:
    return isinstance(annotation, type) and "kind" in vars(annotation)


def _is_of(annotation: Any, value: Any) -> bool:
    try:
        pydantic.TypeAdapter(annotation).validate_python(value)
    except ValueError, pydantic.PydanticUserError:
        return False
    return annotation is not None


def _combinations(table: Table, axes: Mapping[str, list[Any]]) -> Iterator[tuple[Table, Table]]:
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise PanelweaveError(
            f"the grid has {count:,} points, and at most {MOST_POINTS:,} are run. Thin it."
        )
    for combination in itertools.product(*axes.values()):
        filled, values = table, dict(zip(axes, combination, strict=True))
        # A slot is chosen before the options inside it are set.
        for key in sorted(values, key=_depth):
            filled = with_option(filled, key, values[key])
        yield values, filled


def _depth(key: str) -> int:
    return len(key.split(".")) - key.endswith(".name") - (key == "name")


def _without_wildcards(
    table: Table, given: Mapping[str, list[Any]], type_of: Callable[[Table, str], Any]
) -> dict[str, list[Any]]:
    axes = dict(given)
    for key in sorted(axes, key=_depth):
        if not any(map(is_wildcard, axes[key])):
            continue
        types = [type_of(filled, key) for _, filled in _combinations(table, axes)]
        if not any(types):
            continue  # No such option. Building says so best.
        if (interface := next(filter(_is_interface, types), None)) is None:
            raise PanelweaveError(f'`grid.{key}` is "*", which needs a slot. List its values.')
        parts = registry.of(interface.kind)
        listed = [value for value in axes[key] if not is_wildcard(value)]
        usable = [name for name, part in parts.items() if not needs_options(part)]
        axes[key] = listed + [name for name in usable if name not in listed]
    return axes


def _tag(value: Any) -> Any:
    """A grid value as one cell of a table. It holds no folder, since seeds derive from it."""
    if isinstance(value, Mapping) and not value:
        return "default"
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
