"""A file, frame or array and its roles, as a Panel."""

import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import Labels
from panelweave.core.panel import Panel
from panelweave.data.calendars.periods import order_periods, without_gaps
from panelweave.data.calendars.timeline import Timeline
from panelweave.data.layouts.footers import summaries
from panelweave.data.layouts.wide import as_long
from panelweave.data.roles import adoption, treatment
from panelweave.data.roles.grid import Grid, check_cells, check_size, clash
from panelweave.data.roles.outcomes import read_layers, transformed
from panelweave.data.roles.plain_arrays import array_panel
from panelweave.data.roles.units import (
    checked_weights,
    column_weights,
    eligible_donors,
    unit_attribute,
    unit_clusters,
)
from panelweave.data.sources.formats import read_table
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table
from panelweave.data.values.labels import blank_rows, encode, lookalikes
from panelweave.numerics.arrays import Index, Names

_MAY_EXPLAIN = re.compile("^Left out|read as|were combined")
_MAY_SHARE = {("treatment", "treatment"), ("covariates", "row_weight")}


def read_panel(source: Any, spec: DataConfig, unit_columns: Sequence[str] = ()) -> Panel:
    """Read a frame, an array, a path, or with `None` the file at `spec.path`.

    `unit_columns` are unit-level columns to keep in `labels.attributes`.
    """
    if isinstance(source, list) and source and isinstance(source[0], list | tuple):
        source = np.array(source, object)
    if isinstance(source, np.ndarray) and source.dtype.names is None:
        return array_panel(source, spec, unit_columns)
    for role in spec.arrays():
        raise PanelweaveError(f"{role}: with a table, give the name of a column, not its values.")
    notes: list[str] = []
    try:
        table = read_table(source, spec, unit_columns)
        notes = table.notes
        table, spec = as_long(table, spec, unit_columns)
        return _table_panel(table, spec, unit_columns)
    except PanelweaveError as refusal:
        # What was dropped or guessed on the way may be the real cause.
        if earlier := [note for note in dict.fromkeys(notes) if _MAY_EXPLAIN.search(note)]:
            raise PanelweaveError(f"{refusal} Before that: {' '.join(earlier)}") from None
        raise
    except MemoryError:
        raise PanelweaveError(
            "The data does not fit in the memory that is free. Keep only the rows and columns "
            "that the fit needs."
        ) from None


def _table_panel(table: Table, spec: DataConfig, unit_columns: Sequence[str]) -> Panel:
    _check_distinct(table, spec)
    grid, timeline = _place(table, spec)
    calendar, notes = timeline.calendar, table.notes
    if spec.simultaneous:
        grid, calendar, arms, arm_names = _side_by_side(grid, calendar, spec)
    else:
        arms, arm_names = _arms(grid, timeline, spec)
    outcomes, covariates = read_layers(grid, spec)
    labels = Labels(
        grid.units,
        calendar,
        arm_names,
        tuple(spec.columns("outcome")),
        tuple(spec.covariates),
        {name: unit_attribute(grid, name, spec) for name in unit_columns},
        spec.simultaneous,
        spec.transform,
        spec.anticipation,
    )
    weights = None
    if spec.weight is not None:
        weights = checked_weights(column_weights(grid, spec.weight, spec), labels, arms, notes)
    return Panel.of(
        transformed(outcomes, labels),
        arms,
        labels,
        covariates=covariates,
        weights=weights,
        clusters=None if spec.cluster is None else unit_clusters(grid, spec.cluster),
        eligible=eligible_donors(spec, grid.units),
        notes=list(dict.fromkeys(notes)),
    )


def _check_distinct(table: Table, spec: DataConfig) -> None:
    roles: dict[int, str] = {}
    for role in "unit", "time", "outcome", "treatment", "covariates", "row_weight":
        for name in spec.columns(role):
            place = table.place(name, role)
            if place in roles and (roles[place], role) not in _MAY_SHARE:
                raise PanelweaveError(
                    f"Column {name!r} is named twice, in `{roles[place]}` and in `{role}`. Give "
                    "each its own column."
                )
            roles[place] = role


def _keys(table: Table, spec: DataConfig) -> tuple[Table, list[tuple[Index, Names]]]:
    """The rows that are data, and the codes and labels of their units and periods."""
    if not len(table.frame):
        raise PanelweaveError("The table has no rows of data. Check the file, sheet or filter.")
    roles = {"unit": str(spec.unit), "time": str(spec.time)}
    keys = [encode(table.column(name, role), table.typed) for role, name in roles.items()]
    for codes, labels in () if spec.keep_summaries else keys:
        if (totals := summaries(labels)).any():
            advice = " Set `keep_summaries` to read them."
            rows = np.append(totals, False)[codes]
            return _keys(table.without(rows, "summaries", advice, labels[totals]), spec)
    for (role, name), (codes, _) in zip(roles.items(), keys, strict=True):
        if codes.min() >= 0:
            continue
        if (blank := blank_rows(table.frame)).any():
            return _keys(table.without(blank), spec)
        raise PanelweaveError(
            f"The {role} {name!r} is blank in {counted(int((codes < 0).sum()), 'row')}, first in "
            f"{table.row(int(codes.argmin()))}. Every row needs one: fill it in, or remove the row."
            + (
                " If a unit is coded NA, give the file's path and it is kept."
                * (role == "unit")
                * table.typed
            )
        )
    return table, keys


def _place(table: Table, spec: DataConfig) -> tuple[Grid, Timeline]:
    table, ((rows, units), (columns, periods)) = _keys(table, spec)
    if pair := lookalikes(units):
        one, other = (f"{units[at]!r} ({table.row(int((rows == at).argmax()))})" for at in pair)
        raise PanelweaveError(
            f"The units {one} and {other} differ only in case or spaces. Spell them one way, or "
            "rename one if they are different units."
        )
    check_size(len(units), len(periods), len(rows), spec)
    ranks, timeline = order_periods(
        periods,
        spec,
        table.notes,
        lambda place: table.row(int((columns == place).argmax())),
        table.column(str(spec.time), "time"),
    )
    if spec.absent == "zero":
        places, timeline = without_gaps(timeline)
        ranks, every = places[ranks], timeline.calendar.labels
        if len(added := np.delete(every, places)):
            check_cells(len(units), len(every), spec)
            table.notes.append(f"No unit has a row for {listing(added)}, so all are zero then.")
    if (ranks != np.arange(len(ranks))).any():
        columns = ranks.astype(columns.dtype)[columns]
    return Grid.of(table, units, timeline.calendar.labels, rows, columns), timeline


def _arms(grid: Grid, timeline: Timeline, spec: DataConfig) -> tuple[Index, tuple[Any, ...]]:
    table, periods = grid.table, grid.shape[1]
    if names := spec.columns("treatment"):
        columns = [table.column(name, "treatment") for name in names]
        codes, arm_names = treatment.arm_codes(columns, spec, table.typed, grid.where)
        arms = np.empty((len(names), *grid.shape), np.int8)
        for name, rows, layer in zip(names, codes, arms, strict=True):
            treatment.spread_arms(grid, rows, name, layer, spec.absent == "zero")
        treatment.check_treated(arms[0], names[0])
        return arms, arm_names
    if spec.adoption is not None:
        rows, dates = encode(table.column(spec.adoption, "adoption"), table.separator is None)
        first = adoption.adoption_columns(
            dates, timeline, table.notes, lambda place: grid.where(int((rows == place).argmax()))
        )
        values = np.append(first, periods).astype(np.int32)[rows]
        first = grid.per_unit(values, rows >= 0, spec.adoption, "adoption", periods)
        return adoption.absorbing(first, periods), treatment.YES_NO
    if spec.treated is not None:
        return adoption.listed_arms(spec, grid.units, timeline, table.notes), treatment.YES_NO
    return np.zeros((1, *grid.shape), np.int8), ("control",)


def _side_by_side(
    grid: Grid, calendar: Calendar, spec: DataConfig
) -> tuple[Grid, Calendar, Index, tuple[Any, ...]]:
    """The T periods under control, then the same T under each unit's other arm."""
    table, (units, periods), name = grid.table, grid.shape, spec.columns("treatment")[0]
    column = table.column(name, "treatment")
    (codes,), arm_names = treatment.arm_codes([column], spec, table.typed, grid.where)
    if codes.min() < 0:
        raise PanelweaveError(
            f"The treatment {name!r} is blank in {grid.where(int(codes.argmin()))}. With "
            "`simultaneous`, every row needs its arm."
        )
    rows, columns = np.divmod(grid.cells, periods)
    other = np.zeros(units, np.int8)
    if pair := clash(rows, codes, codes > 0, other):
        raise PanelweaveError(
            f"With `simultaneous`, a unit has control and one other arm, but "
            f"{grid.where(pair[0])} and {table.row(pair[1])} are under "
            f"{listing(arm_names[codes[row]] for row in pair)}. Keep one of them."
        )
    arms = np.zeros((1, units, 2 * periods), np.int8)
    arms[0, :, periods:] = other[:, None]
    treatment.check_treated(arms[0], name)
    twice = attrs.evolve(
        calendar,
        labels=np.tile(calendar.labels, 2),
        steps=np.append(calendar.steps, calendar.steps + calendar.steps[-1] + 1),
        label_at=None,
    )
    grid = Grid.of(table, grid.units, twice.labels, rows, columns + periods * (codes > 0))
    return grid, twice, arms, arm_names
