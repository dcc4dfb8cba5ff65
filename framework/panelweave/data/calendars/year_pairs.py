"""Periods kept in two columns: a year, and a week, month or quarter within it."""

import re
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.calendars.months import MONTHS, WORD, full_years
from panelweave.data.calendars.seasons import PER_YEAR
from panelweave.data.spec import DataConfig
from panelweave.data.table import YEAR_NAME, Table, fold, name_words
from panelweave.data.values.labels import encode, objects
from panelweave.numerics.arrays import Index, Names

_FORMS = {2: "{}-H{}", 4: "{}-Q{}", 12: "{}-{:02}", 52: "{}-W{:02}"}


def _number(label: Any) -> int | None:
    """The 3 of 3, Q3, M03 and March."""
    text = fold(label).rstrip(".")
    digits = re.fullmatch(r"\D{0,12}([0-9]{1,4})\D{0,12}", text)
    return int(digits[1]) if digits else MONTHS.get(text)


def _stated_length(words: list[str]) -> int | None:
    """Periods in a year, if one of the words says week, month or quarter."""
    return next((12 if w in MONTHS else PER_YEAR[w] for w in words if w in _STATING), None)


_STATING = PER_YEAR.keys() | MONTHS.keys()


def join_year_and_part(table: Table, spec: DataConfig) -> tuple[Table, DataConfig]:
    """Add one column of periods such as 2024-W08, and make it the `time`."""
    names = spec.columns("time")
    if spec.layout not in ("auto", "long"):
        raise PanelweaveError("Two columns in `time` need a long table. Leave out `layout`.")
    coded = [encode(table.column(name, "time"), table.typed) for name in names]
    numbers = [[_number(label) for label in labels.tolist()] for _, labels in coded]
    year = int(max(filter(None, numbers[1]), default=0) > 999)
    parts, part_labels = numbers[1 - year], coded[1 - year][1].tolist()
    highest = max(filter(None, parts), default=0)
    words = [*WORD.findall(fold(part_labels[0] if parts else "")), *name_words(names[1 - year])]
    length = _stated_length(words) or (4 if highest <= 4 else 12 if highest <= 13 else 52)
    years = full_years([n for n in numbers[year] if n is not None and n < 100] or [0])

    # Codes are shifted by one, so that zero is a blank.
    rows, pairs = pd.factorize((coded[year][0] + 1) * (len(parts) + 1) + coded[1 - year][0] + 1)
    periods = []
    for place, pair in enumerate(pairs.tolist()):
        at_year, at_part = (code - 1 for code in divmod(pair, len(parts) + 1))
        if min(at_year, at_part) < 0:
            periods.append("")
            continue
        whole, part = numbers[year][at_year], parts[at_part]
        if whole is None or part is None or part > length + (length > 4):
            row = table.row(int((rows == place).argmax()))
            raise PanelweaveError(
                f"time: {label_text(coded[year][1][at_year])!r} and "
                f"{label_text(part_labels[at_part])!r} in {row} are not a year and one of its "
                f"{length} periods. Correct the row, or leave it out with `where`."
            )
        periods.append(_FORMS[length].format(years.get(whole, whole), part))
    if _stated_length(words) is None:
        text = f"{names[1 - year]!r} is read as periods such as {max(periods)}. If that is wrong, "
        table.notes.append(Note("period_guessed", text + "name it week, month or quarter."))
    frame, joined = table.frame.copy(deep=False), " and ".join(names)
    frame[joined] = objects(periods)[rows]
    return attrs.evolve(table, frame=frame), spec.model_copy(update={"time": joined})


def check_wrap(table: Table, columns: Index, periods: Names, spec: DataConfig) -> None:
    """Refuse weeks or months that run through a new year and so were put in the wrong order.

    `columns` gives each row's place among the `periods`.
    """
    name = str(spec.time)
    if len(periods) > 366 or spec.time_order or (_number(periods[-1]) or 999) > 366:
        return
    for place, other in enumerate(table.names):
        named = YEAR_NAME.search(other)
        if not (named or re.fullmatch("(19|20)[0-9]{2}", fold(table.at(place).iloc[0]))):
            continue
        codes, years = encode(table.at(place), table.typed)
        if len(years) != 2 or not (named or _number(years[1]) == (_number(years[0]) or 0) + 1):
            continue
        if columns[codes == 1].max() < (first := columns[codes == 0].min()):
            raise PanelweaveError(
                f"The time {name!r} starts again in a new year: {other!r} shows that "
                f"{label_text(periods[first])} comes before {label_text(periods[0])}. Give both "
                f'columns, as `time = ["{other}", "{name}"]`, or list the periods in `time_order`.'
            )
    numbers, length = [_number(label) or 0 for label in periods], _stated_length(name_words(name))
    jumps = np.flatnonzero(np.diff(numbers) > 2)
    if length and len(jumps) == 1 and numbers[0] == 1 and length <= numbers[-1] <= length + 1:
        table.notes.append(
            Note(
                "periods_may_wrap",
                f"{name!r} jumps from {numbers[jumps[0]]} to {numbers[jumps[0] + 1]}. If the later "
                "numbers belong to the year before, the periods are in the wrong order: give a "
                "year column too in `time`, or list the periods in `time_order`.",
            )
        )


def is_year_of(column: str, time: str) -> bool:
    """Whether, by their names, one column holds years and the other parts of a year."""
    return bool(YEAR_NAME.search(column) and _stated_length(name_words(time)))
