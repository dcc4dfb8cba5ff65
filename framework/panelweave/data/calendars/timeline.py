"""Where a period that the user names, such as `start`, falls among those of the data."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.data.calendars.dates import as_date, instants
from panelweave.data.calendars.seasons import read_styled
from panelweave.data.values.labels import find, lookup
from panelweave.numerics.arrays import Index, Names

NUMBER = re.compile(r"[-+]?[0-9]{1,18}([.,][0-9]+)?([eE][-+]?[0-9]{1,2})?")
_YEAR = "(?:1[6-9]|2[0-2])[0-9]{2}"
_YEAR_OR_MONTH = re.compile(f"{_YEAR}(-[0-9]{{2}})?")


def as_number(label: Any) -> float | None:
    text = label_text(label).strip()
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else None


@attrs.frozen(eq=False)
class Timeline:
    """A calendar, and rising `keys` among which `key_of` places a label that is not in it.

    `listed` names every step, if the user gave the order.
    """

    calendar: Calendar
    keys: Names
    key_of: Callable[[Any], float | None] | None = as_number
    dayfirst: bool | None = None
    listed: Sequence[Any] = ()

    @cached_property
    def _places(self) -> dict[Any, int]:
        return lookup(self.calendar.labels.tolist())

    def locate(self, label: Any) -> tuple[int, bool] | None:
        """The first column at or after a label, and whether it is that very period."""
        if (place := find(label, self._places)) is not None:
            return place, True
        if self.key_of is None or (key := self.key_of(label)) is None:
            return None
        place = int(np.searchsorted(self.keys, key))
        return place, place < len(self.keys) and bool(self.keys[place] == key)

    def last(self, label: Any) -> int | None:
        """The last column up to the end of a label, so that 2020-03 takes in all of March."""
        place = self.locate(label)
        # A date may be the label of its own midnight, and still mean the whole day.
        if isinstance(self.calendar.labels[0], datetime.date) or find(label, self._places) is None:
            first, length = _named_interval(label, self.dayfirst) or (None, None)
            if length is not None:
                place = self.locate(first + length - pd.Timedelta(microseconds=1)) or place
        return None if place is None else place[0] - (not place[1])

    def extent(self) -> str:
        """The periods, for a message."""
        first, last = map(label_text, self.calendar.labels[[0, -1]])
        return f"the periods, which run from {first} to {last}"

    def between(self, span: Sequence[Any], role: str) -> Index:
        """The columns from a first label to a last, of which there must be one."""
        first, last = self.locate(span[0]), self.last(span[1])
        if first is None or last is None:
            odd = span[first is not None]
            raise PanelweaveError(f"{role}: {odd!r} is not one of {self.extent()}. Correct it.")
        if last < first[0]:
            raise PanelweaveError(
                f"{role}: {span[0]} to {span[1]} holds none of {self.extent()}. Give the first "
                "period, then the last."
            )
        return np.arange(first[0], last + 1)

    def during(self, columns: Index) -> Timeline:
        """The timeline of some of the periods."""
        return attrs.evolve(self, calendar=self.calendar.take(columns), keys=self.keys[columns])

    def steps_ahead(self, label: Any, most: int) -> float:
        """How many steps after the last period a later label falls; infinite if over `most`."""
        key_of = self.key_of
        if key_of is None or (key := key_of(label)) is None:
            return np.inf
        if self.calendar.label_at is None:
            return float(key - self.keys[-1])
        future = enumerate(map(key_of, self.calendar.future(most)), 1)
        return next((step for step, own in future if own is not None and own >= key), np.inf)


def _named_interval(label: Any, dayfirst: bool | None) -> tuple[Any, Any] | None:
    """The first moment of a named stretch of time, and its length; None for a time of day."""
    text = label_text(label).strip()
    if week := re.fullmatch(f"({_YEAR})w([0-9]{{1,2}})", text):
        # Stata's weeks count from 1 January, and the 52nd takes the rest of the year.
        first = pd.Timestamp(week[1]) + pd.Timedelta(weeks=(number := int(week[2])) - 1)
        length = pd.offsets.YearBegin() if number == 52 else pd.DateOffset(weeks=1)
        return (first, length) if 1 <= number <= 52 else None
    if date := as_date(text, dayfirst):
        if short := _YEAR_OR_MONTH.fullmatch(text):
            return date, pd.DateOffset(months=1 if short[1] else 12)
        timed = date.time() != datetime.time() or ":" in text
        return date, None if timed else pd.DateOffset(days=1)
    stated = re.search(f"(?<![0-9]){_YEAR}(?![0-9])", text) and not NUMBER.fullmatch(text)
    if not stated or not (styled := read_styled([text])):
        return None
    (tick,), style = styled
    if style.iso and re.search("(?i)w", text):
        return datetime.datetime.fromordinal(tick * 7 + 1), pd.DateOffset(weeks=1)
    if style.per_year not in (2, 4, 12) or style.first != 1:
        return None
    (year, part), months = divmod(tick, style.per_year), 12 // style.per_year
    return datetime.datetime(year, part * months + 1, 1), pd.DateOffset(months=months)


def date_key(label: Any, dayfirst: bool | None, zone: Any) -> float | None:
    """Microseconds since 1970, at the first moment of a date, week, month, quarter or year."""
    if (named := _named_interval(label, dayfirst)) is None:
        return None
    stamp = pd.Timestamp(named[0])
    if zone is None or stamp.tz is None:
        stamp = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return int(instants(pd.DatetimeIndex([stamp]))[0])
