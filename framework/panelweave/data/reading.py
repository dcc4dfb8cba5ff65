"""A file, frame or array and its roles, as a Panel."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import Labels
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.data.calendars.timeline import Timeline
from panelweave.data.layouts.wide import as_long
from panelweave.data.roles import adoption, treatment
from panelweave.data.roles.assembly import RoleArrays, assemble
from panelweave.data.roles.grid import Grid, RepeatedCellError, clash
from panelweave.data.roles.layers import LayerReader
from panelweave.data.roles.placement import check_distinct, place_rows
from panelweave.data.roles.plain_arrays import array_panel
from panelweave.data.roles.units import eligible_donors, unit_attribute, unit_clusters, unit_column
from panelweave.data.sources.formats import read_table
from panelweave.data.sources.frames import EVERY_COLUMN
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table
from panelweave.data.values.labels import encode
from panelweave.numerics.arrays import Floats, Index

# What was dropped or guessed may be the real cause of a later refusal, which repeats these notes.
_MAY_EXPLAIN = {
    *("rows_left_out", "columns_left_out", "sheets_left_out", "files_left_out", "short_lines"),
    *("layout_guessed", "encoding_guessed", "date_order_guessed", "decimal_guessed"),
    *("period_guessed", "rows_after_blank", "rows_combined", "absent_as_zero"),
    *("treatment_blank_as_control", "adoption_zero", "marks_replaced"),
}


def read_panel(source: Any, spec: DataConfig, unit_columns: Sequence[str] = ()) -> Panel:
    """Read data and its roles into a Panel.

    Parameters
    ----------
    source
        A frame, an array or a path; or None for the `path` or `dataset` that `spec` names.
    spec
        The role of each column, and how to read the file.
    unit_columns
        Columns with one value per unit, to keep in `labels.attributes` for estimands.

    Returns
    -------
    Panel
        Its `notes` say what was guessed or left out.

    Examples
    --------
    >>> import panelweave as pw
    >>> spec = pw.DataConfig(unit="store", time="week", outcome="sales", periods=[1, 10])
    >>> read_panel(pw.demo_data(), spec).y.shape
    (40, 10)
    """
    if isinstance(source, list) and source and isinstance(source[0], list | tuple):
        source = np.array(source, object)
    if isinstance(source, np.ndarray) and source.dtype.names is None:
        return array_panel(source, spec, unit_columns)
    if arrays := spec.arrays():
        role = arrays[0]
        raise PanelweaveError(f"{role}: with a table, give the name of a column, not its values.")
    notes: list[str] = []
    try:
        table = read_table(source, spec, unit_columns)
        notes = table.notes
        try:
            return _table_panel(table, spec, unit_columns)
        except RepeatedCellError:
            # A column that was not needed, and so not loaded, may tell the rows apart.
            if table.typed and (whole := _every_column(source, spec)):
                _table_panel(whole, spec, unit_columns)
            raise
    except PanelweaveError as refusal:
        earlier = [note for note in dict.fromkeys(notes) if Note.of(note).code in _MAY_EXPLAIN]
        if earlier:
            raise PanelweaveError(f"{refusal} Before that: {' '.join(earlier)}") from None
        raise
    except MemoryError:
        raise PanelweaveError(
            "The data does not fit in the memory that is free. Keep only the rows and columns "
            "that the fit needs."
        ) from None


def _every_column(source: Any, spec: DataConfig) -> Table | None:
    """The source read again in full; None for a pipe or stream, which can be read only once."""
    path = spec.path if source is None else source
    if isinstance(path, str | os.PathLike) and (path == "-" or Path(path).is_fifo()):
        return None
    with suppress(PanelweaveError):
        table = read_table(source, spec, [EVERY_COLUMN])
        return table if len(table.frame) else None
    return None


def _table_panel(table: Table, spec: DataConfig, unit_columns: Sequence[str]) -> Panel:
    table, spec = as_long(table, spec, unit_columns)
    check_distinct(table, spec)
    grid, timeline = place_rows(table, spec)
    eligible = eligible_donors(spec, grid.units)
    # Treatment is read before the window is cut, since units may adopt just outside it.
    arms, arm_names, starts = _arms(grid, timeline, spec)
    if spec.periods:
        columns = timeline.between(spec.periods, "periods")
        (grid, units), timeline = grid.during(columns), timeline.during(columns)
        arms, eligible = arms[:, units][:, :, columns], eligible[units]
        starts = None if starts is None else starts[units]
    if spec.simultaneous:
        grid, calendar, arms, arm_names = _simultaneous_arms(grid, timeline.calendar, spec)
        timeline = attrs.evolve(timeline, calendar=calendar)

    layers, outcomes = LayerReader.of(grid, spec), tuple(spec.columns("outcome"))
    outcome_layers, (covariate_names, covariates) = layers.outcomes(), layers.covariates()
    predictors = [name for name in spec.columns("predictors") if name not in outcomes]
    spend, divisor = spec.spend, spec.denominator
    roles = RoleArrays(
        outcomes=outcome_layers,
        covariates=covariates,
        arms=arms,
        starts=starts,
        eligible=eligible,
        clusters=None if spec.cluster is None else unit_clusters(grid, spec.cluster),
        weight=None if spec.weight is None else unit_column(grid, spec.weight, "weight", spec),
        baseline=[unit_column(grid, name, "baseline", spec) for name in spec.baseline],
        predictors={name: layers.layer(name, "predictor", "mean") for name in predictors},
        spend=layers.layer(spend, "spend", "sum") if isinstance(spend, str) else spend,
        denominator=layers.layer(divisor, "denominator", spec.aggregate) if divisor else None,
    )
    attributes = {name: unit_attribute(grid, name, spec) for name in unit_columns}
    names = arm_names, outcomes, covariate_names
    labels = Labels(grid.units, timeline.calendar, *names, attributes, spec.simultaneous)
    return assemble(roles, labels, timeline, spec, table.notes)


def _arms(
    grid: Grid, timeline: Timeline, spec: DataConfig
) -> tuple[Index, tuple[Any, ...], Floats | None]:
    """The arms, their names and, if `anticipation` needs it, each unit's first treated step."""
    table, steps = grid.table, timeline.calendar.steps
    arm_names: tuple[Any, ...] = treatment.YES_NO
    if spec.adoption is not None:
        rows, dates = encode(table.column(spec.adoption, "adoption"), table.separator is None)
        by_date = adoption.adoption_steps(
            dates, timeline, spec, table.notes, lambda at: grid.where(int((rows == at).argmax()))
        )
        by_row = np.append(by_date, np.inf)[rows]
        starts = grid.per_unit(by_row, rows >= 0, spec.adoption, "adoption", np.inf)
        return adoption.absorbing(starts, steps), arm_names, starts
    if spec.treated is not None:
        arms, arm_names = adoption.listed_arms(spec, grid.units, timeline, table.notes)
    elif (names := spec.columns("treatment")) and not spec.simultaneous:
        columns = [table.column(name, "treatment") for name in names]
        codes, arm_names = treatment.arm_codes(columns, spec, table.typed, grid.where)
        arms = np.empty((len(names), *grid.shape), np.int8)
        for name, rows, layer in zip(names, codes, arms, strict=True):
            treatment.spread_arms(grid, rows, name, layer, spec)
        treatment.check_treated(arms[0], names[0])
    else:
        arms, arm_names = np.zeros((1, *grid.shape), np.int8), ("control",)
    return arms, arm_names, adoption.first_steps(arms, steps) if spec.anticipation else None


def _simultaneous_arms(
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
