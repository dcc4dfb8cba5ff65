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
_LENGTHS = PER_YEAR | dict.fromkeys(MONTHS, 12)


def _number(label: Any) -> int | None:
    """The 3 of 3, Q3, M03 and March."""
    text = fold(label).rstrip(".")
    digits = re.fullmatch(r"\D{0,12}([0-9]{1,4})\D{0,12}", text)
    return int(digits[1]) if digits else MONTHS.get(text)


def _stated_length(words: list[str]) -> int | None:
    """Periods in a year, if one of the words says week, month or quarter."""
    return next((_LENGTHS[word] for word in words if word in _LENGTHS), None)


def join_year_and_part(table: Table, spec: DataConfig) -> tuple[Table, DataConfig]:
    """Add one column of periods such as 2024-W08, and make it the `time`."""
    names = spec.columns("time")
    if spec.layout not in ("auto", "long"):
        raise PanelweaveError("Two columns in `time` need a long table. Leave out `layout`.")
    coded = {name: encode(table.column(name, "time"), table.typed) for name in names}
    year_second = any((_number(label) or 0) > 999 for label in coded[names[1]][1].tolist())
    year_name, part_name = names[::-1] if year_second else names
    (year_codes, year_labels), (part_codes, part_labels) = coded[year_name], coded[part_name]
    years, parts = (list(map(_number, labels.tolist())) for labels in (year_labels, part_labels))
    highest = max(filter(None, parts), default=0)
    words = [*WORD.findall(fold(part_labels[0] if parts else "")), *name_words(part_name)]
    length = _stated_length(words) or (4 if highest <= 4 else 12 if highest <= 13 else 52)
    four_digits = full_years([year for year in years if year is not None and year < 100] or [0])

    blank = (year_codes < 0) | (part_codes < 0)
    rows, pairs = pd.factorize(np.where(blank, -1, year_codes * len(parts) + part_codes))
    periods = [""] * len(pairs)
    for place in np.flatnonzero(pairs >= 0).tolist():
        at_year, at_part = divmod(pairs[place], len(parts))
        year, part = years[at_year], parts[at_part]
        if year is None or part is None or part > length + (length > 4):
            raise PanelweaveError(
                f"time: {label_text(year_labels[at_year])!r} and "
                f"{label_text(part_labels[at_part])!r} in {table.first_row(rows)(place)} are not a "
                f"year and one of its {length} periods. Correct the row, or leave it out with "
                "`where`."
            )
        periods[place] = _FORMS[length].format(four_digits.get(year, year), part)
    if _stated_length(words) is None:
        text = f"{part_name!r} is read as periods such as {max(periods)}. If that is wrong, "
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
        text = (
            f"{name!r} jumps from {numbers[jumps[0]]} to {numbers[jumps[0] + 1]}. If the later "
            "numbers belong to the year before, the periods are in the wrong order: give a year "
            "column too in `time`, or list the periods in `time_order`."
        )
        table.notes.append(Note("periods_may_wrap", text))


def is_year_of(column: str, time: str) -> bool:
    """Whether, by their names, one column holds years and the other parts of a year."""
    return bool(YEAR_NAME.search(column) and _stated_length(name_words(time)))
