"""Rows that are not data: notes under the table, and totals."""

import re
from typing import Any

import numpy as np

from panelweave.core.notes import Note
from panelweave.data.calendars.periods import shape
from panelweave.data.spec import DataConfig
from panelweave.data.table import Series, Table, fold
from panelweave.data.values.labels import is_blank, search_text
from panelweave.data.values.numbers import MISSING, looks_numeric
from panelweave.numerics.arrays import Flags, Names

_MOST_FOOTER_ROWS = 200
_WORDS = "total|sum|mean|average|avg|median|gesamt|insgesamt|summe|mittelwert|moyenne|promedio"
_SUMMARY = re.compile(
    rf"(?:(?:grand|overall|national|weighted) |sub-? ?)?(?:{_WORDS}|totals)"
    r"(?: ?\(.*\)|,? (?:of|all|for|across) .*)?[:.]?",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"(min|max|minimum|maximum|std|stdev|n|count|rank|change|group)\b|[0-9]{4} ?- ?[0-9]{4}"
)


def is_summary(label: Any) -> bool:
    """Whether a label names a total. SUM and AVG in capitals may well be codes."""
    text = label.strip() if isinstance(label, str) else ""
    return bool(_SUMMARY.fullmatch(text)) and not (len(text) == 3 and text.isupper())


def summaries(labels: Names) -> Flags:
    """Mark the labels that name totals."""
    text = search_text(labels)
    if not any(word in text for word in _WORDS.split("|")):
        return np.zeros(len(labels), bool)
    return np.fromiter(map(is_summary, labels), bool, len(labels))


def _ending_at(table: Table, end: int) -> Table:
    footer = np.arange(len(table.frame)) >= end
    return table.without(footer, "notes or summary rows under the table")


def _last_block(table: Table) -> int:
    """The first of the rows after the last blank one near the end; the length if there is none."""
    count = len(table.frame)
    breaks = np.flatnonzero(np.diff(table.frame.index[-_MOST_FOOTER_ROWS:]) > 1)
    return max(count - _MOST_FOOTER_ROWS, 0) + int(breaks[-1]) + 1 if len(breaks) else count


def trim_long(table: Table, spec: DataConfig) -> Table:
    """Drop the last rows while they are about no unit, and lack a period or an outcome."""
    units, times = (table.column(spec.columns(role)[0], role) for role in ("unit", "time"))
    values = table.column(spec.columns("outcome")[0], "outcome")
    end = count = len(units)
    if count < 3:
        return table
    usual, block = shape(times.iloc[count // 3]), _last_block(table)
    while end > max(count - _MOST_FOOTER_ROWS, 2):
        unit, time, value = units.iloc[end - 1], times.iloc[end - 1], values.iloc[end - 1]
        timed = bool(fold(time)) and shape(time) == usual
        statistic = _STATISTIC.fullmatch(fold(unit)) and not spec.keep_summaries
        measured = looks_numeric(value) and not statistic
        if timed and measured and end <= block:
            break
        earlier = _first_row(unit, units.iloc[: end - 1])
        if earlier is not None and (timed or shape(times.iloc[earlier]) == usual):
            break
        if measured and _first_row(time, times.iloc[: end - 1]) is not None:
            break
        end -= 1
    return without_second_header(_ending_at(table, end), table.place(str(spec.unit), "unit"))


def without_second_header(table: Table, key: int) -> Table:
    """Drop a first row with no label and no number, such as one that gives units of measure."""
    cells = table.frame.iloc[0].tolist()
    if fold(cells[key]) or any(map(looks_numeric, cells)):
        return table
    return table.without(np.arange(len(table.frame)) == 0, "a second header row")


def _first_row(cell: Any, column: Series) -> int | None:
    """The first row that holds this label."""
    same = (column == cell).to_numpy(bool)
    return int(same.argmax()) if fold(cell) and same.any() else None


def listed_periods(spec: DataConfig) -> set[str]:
    """The folded labels of `time_order`, in which one entry may hold several."""
    entries = spec.time_order or ()
    return {fold(part) for entry in entries for part in (entry, *str(entry).split(","))}


def trim_periods(table: Table, key: int, spec: DataConfig) -> Table:
    """With a row per period, the table ends at the last label that is written like the first."""
    labels = table.at(key).tolist()
    if spec.time_order:
        listed = listed_periods(spec)
        like = [fold(label) in listed for label in labels]
    else:
        usual = shape(labels[len(labels) // 3])
        like = [True] * max(len(labels) - _MOST_FOOTER_ROWS, 0)
        like += [shape(label) == usual for label in labels[len(like) :]]
    return _ending_at(table, len(like) - like[::-1].index(True) if any(like) else len(like))


def trim_units(table: Table, key: int, places: list[int], spec: DataConfig) -> Table:
    """With a row per unit, the table ends before notes, or a last block of statistics."""
    labels, count = table.at(key), len(table.frame)

    def is_note(row: int) -> bool:
        cells = table.frame.iloc[row, places].tolist()
        spelt = any(fold(cell) in MISSING - {""} for cell in cells if isinstance(cell, str))
        return not (table.typed or spelt or any(map(looks_numeric, cells)))

    end = count
    while end > max(count - _MOST_FOOTER_ROWS, 1) and is_note(end - 1):
        end -= 1
    while end > 1 and is_blank(labels.iloc[end - 1 : end])[0] and not table.typed:
        end -= 1
    block = end if table.typed else _last_block(table.without(np.arange(count) >= end))
    last = labels.iloc[block:end].tolist()
    statistics = sum(bool(is_summary(label) or _STATISTIC.match(fold(label))) for label in last)
    if 2 * statistics > len(last) and not spec.keep_summaries:
        end = block
    elif last:
        text = f"The rows from {table.row(block)} ({last[0]!r}) follow a blank row, and are read"
        text += " as units. Remove them if they are summaries."
        table.notes.append(Note("rows_after_blank", text))
    return _ending_at(table, end)
