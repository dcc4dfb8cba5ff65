"""Periods written as text with numbers in it: 2020Q1, Jan 2020, 2020-W05, 1999/00, wave 3."""

import datetime
import re
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.labels import label_text
from panelweave.data.calendars.dates import as_date, count_steps, season
from panelweave.data.calendars.months import MONTHS, WORD, full_years, month_names
from panelweave.numerics.arrays import Index, Names

PER_YEAR = {
    **dict.fromkeys(("q", "qtr", "quarter", "quartal", "t", "trim", "trimestre"), 4),
    **dict.fromkeys(("w", "wk", "week", "kw", "cw", "woche", "semaine", "semana"), 52),
    **dict.fromkeys(("h", "half", "semester"), 2),
    **dict.fromkeys(("m", "month", "monat", "mois", "mes"), 12),
}
_DIGITS = re.compile("([0-9]+)")


@attrs.frozen
class Style:
    """How whole ticks of time are written, as a format string.

    In `template`, y is the year, p the part's number, m the month's name and e the year in which a
    range ends; yy and ee have two digits.

    A year has `per_year` ticks, numbered from `first`. With `iso`, ticks are ISO weeks. `span`
    is how far a range such as 1999/00 reaches. `long_years` have one tick more, as a fiscal year
    may have a 53rd week.
    """

    template: str
    per_year: int = 1
    first: int = 1
    iso: bool = False
    span: int = 0
    names: tuple[str, ...] = ()
    long_years: tuple[int, ...] = ()

    def tick(self, year: int, part: int) -> int:
        """The running number of a year's week, month or other part."""
        if self.iso:
            return datetime.date.fromisocalendar(year, part, 1).toordinal() // 7
        return year * self.per_year + bisect_left(self.long_years, year) + part - self.first

    def write(self, tick: int) -> str:
        """The label of a tick."""
        if self.iso:
            year, part, _ = datetime.date.fromordinal(tick * 7 + 1).isocalendar()
        else:
            year = tick // self.per_year
            while self.tick(year, self.first) > tick:
                year -= 1
            part = tick - self.tick(year, 0)
        name, end = self.names[part - 1] if self.names else "", year + self.span
        return self.template.format(y=year, yy=year % 100, p=part, m=name, e=end, ee=end % 100)

    def calendar(self, labels: Names, ticks: Index, kind: type) -> Calendar:
        """The calendar of labels at rising ticks. Further labels are of the type `kind`."""
        steps, stride = count_steps(ticks)
        label_at = partial(self._label_at, int(ticks[0]), stride, kind)
        return Calendar(labels, steps, season(self.per_year, stride), label_at)

    def _label_at(self, first: int, stride: int, kind: type, step: int) -> Any:
        return kind(self.write(first + stride * step))

    def key(self, label: Any, dayfirst: bool | None) -> float | None:
        """The tick of a user's word for a period: this style, another like it, or a date."""
        text = label_text(label)
        if self.per_year == 1:
            if re.fullmatch("-?[0-9]{1,15}", text):
                return int(text)
            like = read_styled([text, self.write(0), self.write(1)]) if not self.span else None
            return like[0][0] if like else None
        if (like := _seasonal([text])) and like[1].per_year == self.per_year:
            (tick,), other = like
            year, part = map(int, attrs.evolve(other, template="{y} {p}").write(tick).split())
            return self.tick(year, min(part, 52) if self.iso and not other.iso else part)
        if self.per_year in (2, 4, 12, 52) and (date := as_date(label, dayfirst)):
            if self.per_year == 52:
                return self.tick(*date.isocalendar()[:2])
            return self.tick(date.year, (date.month - 1) * self.per_year // 12 + 1)
        return None


def read_styled(texts: Sequence[str]) -> tuple[list[int], Style] | None:
    """Each label's tick, and their style, if they share one."""
    if any(len(text) > 80 or re.search("[0-9]{16}", text) for text in texts):
        return None
    return _seasonal(texts) or _numbered(texts)


def _escaped(pieces: Sequence[str]) -> list[str]:
    return [piece.replace("{", "{{").replace("}", "}}") for piece in pieces]


def _words(pieces: Sequence[str]) -> tuple[str, ...]:
    text = " ".join(pieces).casefold()
    return tuple(word for word in WORD.findall(text) if word not in ("st", "nd", "rd", "th"))


def _width(numbers: Sequence[str]) -> str:
    padded = [len(text) for text in numbers if len(text) > 1 and text[0] == "0"]
    return f":0{padded[0]}" if padded else ""


def _around_numbers(texts: Sequence[str], count: int) -> list[list[str]]:
    """Each label cut into words and numbers by turns, if all have the same words and `count`."""
    labels = [_DIGITS.split(text) for text in texts]
    alike = len({_words(pieces[::2]) for pieces in labels}) == 1
    return labels if alike and all(len(pieces) == 2 * count + 1 for pieces in labels) else []


def _numbered(texts: Sequence[str]) -> tuple[list[int], Style] | None:
    """The same words around one number."""
    if not (labels := _around_numbers(texts, 1)):
        return None
    prefixes, numbers, _ = zip(*labels, strict=True)
    ticks, words = list(map(int, numbers)), _words(labels[0][::2])
    minus = [prefix.endswith(("-", "\u2212")) for prefix in prefixes]
    # A hyphen that some labels lack is a minus sign, as in t-1, t0, t+1; in wave-1 it is not.
    if any(minus) and not all(minus):
        ticks = [-tick if sign else tick for tick, sign in zip(ticks, minus, strict=True)]
        if not any(prefix.endswith("+") for prefix in prefixes) and 0 not in ticks:
            return None
    elif all(minus) and _words(prefixes[:1]) in ((), ("t",)) and max(ticks) < 1000:
        return None
    # "3 days ago" counts backwards, and so may two-digit years beside a month's name.
    crosses_century = MONTHS.keys() & set(words) and min(ticks) + 50 <= max(ticks) < 100
    if "ago" in words or crosses_century:
        return None
    before, _, after = _escaped(labels[int(np.argmax(ticks))])
    if words in (("fy",), ("cy",)) and set(map(len, numbers)) == {2}:
        return list(map(full_years(ticks).__getitem__, ticks)), Style(f"{before}{{yy:02}}{after}")
    return ticks, Style(f"{before}{{y{_width(numbers)}}}{after}")


def _seasonal(texts: Sequence[str]) -> tuple[list[int], Style] | None:
    """A year and a month, quarter, week or other part of it."""
    names = [[word for word in WORD.findall(text) if word.casefold() in MONTHS] for text in texts]
    if named := all(len(months) == 1 for months in names):
        # A month's name becomes its number, between NULs that keep it apart from the year.
        texts = [
            text.replace(name, f"\0{MONTHS[name.casefold()]}\0")
            for text, (name,) in zip(texts, names, strict=True)
        ]
    if not (labels := _around_numbers(texts, 2)):
        return None
    markers = [word for word in _words(labels[0][::2]) if word in PER_YEAR]
    per_year = 12 if named else PER_YEAR[markers[-1]] if markers else None
    if (places := _year_and_part_places(labels, named, per_year)) is None:
        return None
    at_year, at_part = places
    years, parts = ([int(pieces[at]) for pieces in labels] for at in places)
    template, short = _escaped(labels[-1]), len(labels[0][at_year]) == 2
    template[at_year] = "{yy:02}" if short else "{y}"
    certain = not short or not named or max(years) > 31 or min(years) == 0
    if short:
        years = list(map(full_years(years).__getitem__, years))
    if per_year is None and at_year < at_part and (span := _span(years, parts)) is not None:
        template[at_part] = "{e}" if parts[0] > 99 else "{ee:02}"
        return years, Style("".join(template), span=span)
    if max(parts) > 400:
        return None
    padded = all(len(pieces[at_part]) == 2 for pieces in labels)
    template[at_part] = "{m}" if named else "{p:02}" if padded else "{p}"
    months = month_names([name for (name,) in names]) if named else ()
    style = Style("".join(template).replace("\0", ""), per_year or 12, names=months)
    ticks, style = ticks_of(years, parts, style, stated=per_year is not None)
    # Jan-20 may be the 20th of January, so it counts as a month only in an unbroken run.
    return (ticks, style) if certain or _length(ticks) == len(set(ticks)) else None


def _year_and_part_places(
    labels: list[list[str]], named: bool, per_year: int | None
) -> tuple[int, int] | None:
    """Which of a label's pieces is the year, and which the part, by their numbers of digits."""
    digits = {at: {len(pieces[at]) for pieces in labels} for at in (1, 3)}
    orders = [(1, 3), (3, 1)]
    fitting = [(year, part) for year, part in orders if digits[year] == {4}]
    for year, part in orders:
        beside_month = named and year == (3 if labels[0][0].endswith("\0") else 1)
        if digits[year] == {2} and (beside_month or (per_year in (2, 4) and digits[part] == {1})):
            fitting.append((year, part))
    return fitting[0] if fitting else None


def _span(years: list[int], ends: list[int]) -> int | None:
    """The common length of ranges such as 1999/00 or 1990-1994."""
    if min(ends) > 999:
        return max(ends) - max(years) if len(set(years)) == len(set(ends)) else None
    spans = {(end - year) % 100 for year, end in zip(years, ends, strict=True)}
    return min(spans) if len(years) > 1 and len(spans) == 1 and 0 < min(spans) < 10 else None


def _length(ticks: Sequence[int]) -> int:
    return int(count_steps(np.unique(ticks))[0][-1]) + 1


def ticks_of(
    years: list[int], parts: list[int], style: Style, stated: bool
) -> tuple[list[int], Style]:
    """Ticks under the length of year that fits the parts and leaves the fewest gaps."""
    low, high = min(parts), max(parts)
    lengths = [style.per_year] if stated else [12, 4, 2, 13, 52]
    options = [attrs.evolve(style, per_year=n) for n in lengths if 1 <= low <= high <= n]
    if 52 in lengths and (stated or high > 13):
        options.insert(0, attrs.evolve(style, per_year=52, iso=True))
    readings = []
    for option in options:
        with suppress(ValueError):  # a week that the ISO year does not have
            readings.append((list(map(option.tick, years, parts, strict=True)), option))
    if readings:
        return min(readings, key=lambda reading: _length(reading[0]))
    if low >= 1 and high == 53 and 52 in lengths:
        long = sorted({year for year, part in zip(years, parts, strict=True) if part == 53})
        option = attrs.evolve(style, per_year=52, long_years=tuple(long))
    else:
        option = attrs.evolve(style, per_year=high - low + 1, first=low)
    return list(map(option.tick, years, parts, strict=True)), option
