"""Long and wide tables, both as one row per unit and period."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted, listing, suggest
from panelweave.core.notes import Note
from panelweave.data.calendars.periods import shape
from panelweave.data.calendars.year_pairs import join_year_and_part
from panelweave.data.layouts import footers
from panelweave.data.layouts.detection import detect_layout, key_column, timeliness
from panelweave.data.spec import FURTHER_ROLES, DataConfig
from panelweave.data.table import Table, fold, header_key, stored_type
from panelweave.data.values.labels import blank_rows, encode, is_blank, objects, select
from panelweave.data.values.numbers import looks_numeric, widened


def selected_rows(table: Table, spec: DataConfig, extra: Sequence[str] = ()) -> Table:
    """The rows that `where` keeps, without the columns that only served to choose them."""
    if not spec.where:
        return table
    kept, unneeded = np.ones(len(table.frame), bool), []
    needed = {header_key(name) for name in (*spec.columns(*FURTHER_ROLES, "unit", "time"), *extra)}
    for name, values in spec.where.items():
        codes, labels = encode(table.column(name, "where"), table.typed)
        chosen = select(values, labels, "where", f"a value of {name!r}")
        kept &= np.append(chosen, False)[codes]
        if chosen.sum() == 1 and header_key(name) not in needed:
            unneeded += table.matches(name)
    if not kept.any():
        raise PanelweaveError("where: no row meets all the conditions. Remove or widen one.")
    check_fields(table := table.without(~kept))
    # A new index, since a jump in it stands for a blank row of the file.
    frame = table.frame.iloc[:, np.delete(np.arange(len(table.names)), unneeded)]
    return attrs.evolve(table, frame=frame.reset_index(drop=True), misfits={})


def _other_columns(spec: DataConfig, extra: Sequence[str]) -> list[str]:
    """The columns that a wide table needs besides its first outcome."""
    outcome, *layers = spec.columns("outcome")
    names = dict.fromkeys([*layers, *spec.columns(*FURTHER_ROLES), *extra])
    return [name for name in names if name != outcome]


def as_long(table: Table, spec: DataConfig, extra: Sequence[str] = ()) -> tuple[Table, DataConfig]:
    """The table in long layout, and the roles with a wide table's implied names filled in."""
    if table.frame.empty:
        raise PanelweaveError("The table has no rows of data. Check the file, sheet or filter.")
    table = selected_rows(table, spec, extra)
    if paired := isinstance(spec.time, list):
        table, spec = join_year_and_part(table, spec)
    layout = "long" if paired else detect_layout(table, spec)
    if layout == "long":
        for role in "unit", "time", "outcome":
            if getattr(spec, role) is None:
                raise PanelweaveError(
                    f"`{role}` is not given; name its column. {suggest(role, table.names)} For a "
                    "table with one row or column per unit, set `layout` to wide."
                )
        table = table if table.typed else footers.trim_long(table, spec)
        check_fields(table)
        return table, spec
    if (blank := blank_rows(table.frame)).any() and not blank.all():
        table = table.without(blank)
    given, across = spec.layout, layout == "periods_across"
    key = key_column(table, spec.unit if across else spec.column("time"))
    if not table.typed and len(table.frame) > 1:
        table = footers.without_second_header(table, key)
    header = table.names[key] if table.names[key] != "index" else ""
    names = {
        "unit": spec.unit or (across and header) or "unit",
        "time": spec.time or (not across and header) or "time",
        "outcome": spec.outcome or "outcome",
    }
    spec = spec.model_copy(update=names)
    if given == "auto":
        text = f"The table is read as wide, with periods {'across' if across else 'down'}."
        table.notes.append(Note("layout_guessed", f"{text} Set `layout` to choose."))
    melt = _from_across if across else _from_down
    return melt(table, key, spec, extra), spec


def _stacked(table: Table, places: Sequence[int], spec: DataConfig) -> Any:
    """Some columns, one under the other."""
    columns = [table.at(place) for place in places]
    if spec.na_values and len({column.dtype for column in columns}) > 1:
        # Stacking widens 32-bit columns, after which their codes would no longer match.
        columns = [
            pd.Series(widened(column, spec)) if stored_type(column).kind == "f" else column
            for column in columns
        ]
    return pd.concat(columns, ignore_index=True)


def _melted(table: Table, columns: dict[str, Any], spec: DataConfig) -> Table:
    if len({header_key(name) for name in spec.columns("unit", "time", "outcome")}) < 3:
        raise PanelweaveError("`unit`, `time` and `outcome` need three different names.")
    check_fields(table)
    count, row = len(table.frame), table.row
    frame = pd.DataFrame(columns)
    return attrs.evolve(table, frame=frame, row=lambda place: row(place % count), typed=False)


def _left_out(table: Table, places: Sequence[int], why: str) -> None:
    if places:
        names = (repr(table.names[at]) if table.names[at] else f"number {at + 1}" for at in places)
        text = f"Left out {counted(len(places), 'column')} {why}: {listing(names)}."
        table.notes.append(Note("columns_left_out", text))


def _from_down(table: Table, key: int, spec: DataConfig, extra: Sequence[str]) -> Table:
    """Melt a table with a row per period. `key` is the column of periods."""
    if others := _other_columns(spec, extra):
        raise PanelweaveError(
            "A table with periods down and a column per unit holds one outcome, so it has no "
            f"{others[0]!r}. Give `treated` and `start`, or use a long table."
        )
    table = footers.trim_periods(table, key, spec)
    rest = [at for at, name in enumerate(table.names) if at > key or (name and at != key)]
    places = [at for at in rest if table.names[at] and any(map(looks_numeric, table.at(at)))]
    if not places:
        raise PanelweaveError("No column of the wide table holds numbers. Check `layout`.")
    _left_out(table, [at for at in rest if at not in places], "with no name or no numbers")
    columns = {
        str(spec.unit): objects([table.names[at] for at in places]).repeat(len(table.frame)),
        str(spec.time): _stacked(table, [key] * len(places), spec),
        spec.columns("outcome")[0]: _stacked(table, places, spec),
    }
    return _melted(table, columns, spec)


def _series(table: Table, stem: str, free: list[int]) -> dict[int, str]:
    """Columns such as sales_1970 for the stem `sales`, each with its period."""
    form = re.compile(rf"{re.escape(stem)}(?:[-_ .]+|(?=[0-9]))(.*[0-9].*)", re.IGNORECASE)
    return _alike({at: match[1] for at in free if (match := form.fullmatch(table.names[at]))})


def _alike(headers: dict[int, str]) -> dict[int, str]:
    """The headers that are written in the commonest way."""
    shapes = {at: shape(text) for at, text in headers.items()}
    usual = Counter(shapes.values()).most_common(1)
    return {at: text for at, text in headers.items() if shapes[at] == usual[0][0]}


def _period_headers(table: Table, free: list[int], spec: DataConfig) -> dict[int, str]:
    names = table.names
    if spec.time_order:
        listed = footers.listed_periods(spec)
        return {at: names[at] for at in free if fold(names[at]) in listed}
    headers = _alike({at: names[at] for at in free if timeliness([names[at]])})
    between = range(min(headers, default=0), max(headers, default=0))
    # An oddly written period among the others must be refused later, not passed over here.
    return headers | {at: names[at] for at in between if at in free and timeliness([names[at]])}


def _from_across(table: Table, key: int, spec: DataConfig, extra: Sequence[str]) -> Table:
    """Melt a table with a row per unit. `key` is the column of units."""
    outcome, roles = spec.columns("outcome")[0], _other_columns(spec, extra)
    fixed = {name: table.place(name, "data") for name in roles if table.matches(name)}
    free = [at for at in range(len(table.names)) if at != key and at not in fixed.values()]
    series = {name: _series(table, name, free) for name in roles if name not in fixed}
    if name := next((name for name, headers in series.items() if not headers), None):
        raise PanelweaveError(
            f"The wide table has no column {name!r}, nor one per period such as {name}_2020. "
            f"{suggest(name, table.names)}"
        )
    free = [at for at in free if not any(at in headers for headers in series.values())]
    periods = _series(table, outcome, free) or _period_headers(table, free, spec)
    if not periods:
        raise PanelweaveError(
            f"No column is named for a period: {listing(table.names)}. Check `layout`, or list "
            "the periods in `time_order`."
        )
    table = footers.trim_units(table, key, list(periods), spec)
    unused = [at for at in free if at not in periods and not is_blank(table.at(at)).all()]
    _left_out(table, [at for at in unused if at > min(periods)], "not named for a period")
    columns = {
        str(spec.unit): _stacked(table, [key] * len(periods), spec),
        str(spec.time): objects(list(periods.values())).repeat(len(table.frame)),
        outcome: _stacked(table, list(periods), spec),
    }
    for name, headers in series.items():
        places = {text: at for at, text in headers.items()}
        absent = [text for text in periods.values() if text not in places]
        if absent and name not in spec.columns("predictors"):
            raise PanelweaveError(
                f"{name!r} has no column for {listing(absent)}. Add one per period."
            )
        ordered = [places.get(text, min(headers)) for text in periods.values()]
        stacked = _stacked(table, ordered, spec)
        gaps = np.isin(list(periods.values()), absent).repeat(len(table.frame))
        columns[name] = stacked.mask(gaps) if absent else stacked
    if table.at(key).duplicated().any():
        # One of these may tell stacked series apart, and the refusal of their clash will name it.
        fixed |= {table.names[at]: at for at in unused if table.names[at] not in columns}
    columns |= {name: _stacked(table, [at] * len(periods), spec) for name, at in fixed.items()}
    return _melted(table, columns, spec)


def check_fields(table: Table) -> None:
    """Refuse rows of data with too many fields, and warn of those with too few."""
    if not table.misfits:
        return
    excess = table.frame.index.map(table.misfits).to_numpy(float)
    if (excess > 0).any():
        place = int((excess > 0).argmax())
        raise PanelweaveError(
            f"{table.row(place).capitalize()} has {counted(int(excess[place]), 'field')} more than "
            f"the header. Put quotes around values that hold {table.separator!r}, or name every "
            "column."
        )
    if short := np.flatnonzero(excess < 0).tolist():
        text = (
            f"The header has more fields than {counted(len(short), 'line')} (first "
            f"{table.row(short[0])}); their last columns are read as blank."
        )
        table.notes.append(Note("short_lines", text))
