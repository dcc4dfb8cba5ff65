"""The units and periods of a long table, and the cell that each row falls in."""

import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.notes import Note
from panelweave.data.calendars.periods import order_periods, without_gaps
from panelweave.data.calendars.timeline import Timeline
from panelweave.data.calendars.year_pairs import check_wrap
from panelweave.data.layouts.footers import summaries
from panelweave.data.roles.grid import Grid, check_cells, check_size
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table
from panelweave.data.values.labels import blank_rows, encode, lookalikes
from panelweave.numerics.arrays import Index, Names

_MAY_SHARE = {("treatment", "treatment"), ("covariates", "row_weight")}


def check_distinct(table: Table, spec: DataConfig) -> None:
    """Refuse a column that has two roles which exclude each other."""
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
        advice = "Every row needs one: fill it in, or remove the row."
        if role == "unit" and table.typed:
            advice += " If a unit is coded NA, give the file's path and it is kept."
        raise PanelweaveError(
            f"The {role} {name!r} is blank in {counted(int((codes < 0).sum()), 'row')}, first in "
            f"{table.row(int(codes.argmin()))}. {advice}"
        )
    return table, keys


def place_rows(table: Table, spec: DataConfig) -> tuple[Grid, Timeline]:
    """Find the units and periods, and each row's cell among them."""
    table, ((rows, units), (columns, periods)) = _keys(table, spec)
    if pair := lookalikes(units):
        one, other = (f"{units[at]!r} ({table.first_row(rows)(at)})" for at in pair)
        raise PanelweaveError(
            f"The units {one} and {other} differ only in case or spaces. Spell them one way, or "
            "rename one if they are different units."
        )
    check_size(len(units), len(periods), len(rows), spec)
    times = table.column(str(spec.time), "time")
    ranks, timeline = order_periods(periods, spec, table.notes, table.first_row(columns), times)
    if (ranks != np.arange(len(ranks))).any():
        columns = ranks.astype(columns.dtype)[columns]
    check_wrap(table, columns, timeline.calendar.labels, spec)
    if spec.absent == "zero":
        places, timeline = without_gaps(timeline)
        columns, every = places.astype(columns.dtype)[columns], timeline.calendar.labels
        if len(added := np.delete(every, places)):
            check_cells(len(units), len(every), spec)
            text = f"No unit has a row for {listing(added)}, so all are zero then."
            table.notes.append(Note("periods_added", text))
    return Grid.of(table, units, timeline.calendar.labels, rows, columns), timeline
