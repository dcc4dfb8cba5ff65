"""Periods written as text with numbers in it: 2020Q1, Jan 2020, 2020-W05, 1999/00, wave 3."""

import datetime
import re
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.labels import label_text
from panelweave.data.calendars.dates import as_date, count_steps
from panelweave.data.calendars.months import MONTHS, WORD, full_years, month_names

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


def _numbered(texts: Sequence[str]) -> tuple[list[int], Style] | None:
    """The same words around one number."""
    split = [_DIGITS.split(text) for text in texts]
    if any(len(parts) != 3 for parts in split) or len({_words(p[::2]) for p in split}) > 1:
        return None
    minus = [parts[0].endswith(("-", "\u2212")) for parts in split]
    ticks = [int(parts[1]) for parts in split]
    # A hyphen that some labels lack is a minus sign, as in t-1, t0, t+1; in wave-1 it is not.
    if any(minus) and not all(minus):
        ticks = [-tick if sign else tick for tick, sign in zip(ticks, minus, strict=True)]
        if not any(parts[0].endswith("+") for parts in split) and 0 not in ticks:
            return None
    elif all(minus) and _words(split[0][:1]) in ((), ("t",)) and max(ticks) < 1000:
        return None
    if any(MONTHS.get(word) for word in _words(split[0][::2])) and max(ticks) < 100:
        ticks = ticks if max(ticks) - min(ticks) < 50 else []
    elif _words(split[0][::2]) in (("fy",), ("cy",)) and all(len(p[1]) == 2 for p in split):
        years = full_years(ticks)
        before, _, after = _escaped(split[0])
        return [years[tick] for tick in ticks], Style(f"{before}{{yy:02}}{after}")
    if not ticks or "ago" in _words(split[0][::2]):
        return None
    before, _, after = _escaped(split[int(np.argmax(ticks))])
    return ticks, Style(f"{before}{{y{_width([parts[1] for parts in split])}}}{after}")


def _seasonal(texts: Sequence[str]) -> tuple[list[int], Style] | None:
    """A year and a month, quarter, week or other part of it."""
    names = [[word for word in WORD.findall(text) if word.casefold() in MONTHS] for text in texts]
    named = all(len(months) == 1 for months in names)
    if named:
        texts = [
            text.replace(name, f"\0{MONTHS[name.casefold()]}\0")
            for text, (name,) in zip(texts, names, strict=True)
        ]
    split = [_DIGITS.split(text) for text in texts]
    if any(len(parts) != 5 for parts in split) or len({_words(p[::2]) for p in split}) > 1:
        return None
    markers = [word for word in _words(split[0][::2]) if word in PER_YEAR]
    per_year = 12 if named else PER_YEAR[markers[-1]] if markers else None
    at = _year_place(split, named, per_year)
    if at is None:
        return None
    years, parts = [int(p[at]) for p in split], [int(p[4 - at]) for p in split]
    pieces, short = _escaped(split[-1]), len(split[0][at]) == 2
    pieces[at] = "{yy:02}" if short else "{y}"
    certain = not short or not named or max(years) > 31 or min(years) == 0
    if short:
        years = list(map(full_years(years).__getitem__, years))
    if per_year is None and at == 1 and (span := _span(years, parts)) is not None:
        pieces[3] = "{e}" if parts[0] > 99 else "{ee:02}"
        return years, Style("".join(pieces), span=span)
    padded = all(len(p[4 - at]) == 2 for p in split)
    pieces[4 - at] = "{m}" if named else "{p:02}" if padded else "{p}"
    style = Style("".join(pieces).replace("\0", ""), per_year or 12)
    if named:
        style = attrs.evolve(style, names=month_names([name for (name,) in names]))
    if max(parts) > 400:
        return None
    ticks, style = tightest(years, parts, style, stated=per_year is not None)
    # Jan-20 may be the 20th of January, so it counts as a month only in an unbroken run.
    return (ticks, style) if certain or _length(ticks) == len(set(ticks)) else None


def _year_place(split: list[list[str]], named: bool, per_year: int | None) -> int | None:
    for at in 1, 3:
        if all(len(parts[at]) == 4 for parts in split):
            return at
    if named:
        at = 3 if split[0][0].endswith("\0") else 1
        return at if all(len(parts[at]) == 2 for parts in split) else None
    for at in (1, 3) if per_year in (2, 4) else ():
        if all(len(parts[at]) == 2 and len(parts[4 - at]) == 1 for parts in split):
            return at
    return None


def _span(years: list[int], ends: list[int]) -> int | None:
    """The common length of ranges such as 1999/00 or 1990-1994."""
    if min(ends) > 999:
        return max(ends) - max(years) if len(set(years)) == len(set(ends)) else None
    spans = {(end - year) % 100 for year, end in zip(years, ends, strict=True)}
    return min(spans) if len(years) > 1 and len(spans) == 1 and 0 < min(spans) < 10 else None


def _length(ticks: Sequence[int]) -> int:
    return int(count_steps(np.unique(ticks))[0][-1]) + 1


def tightest(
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
        try:
            readings.append((list(map(option.tick, years, parts, strict=True)), option))
        except ValueError:
            continue
    if not readings and low >= 1 and high == 53 and 52 in lengths:
        long = sorted({year for year, part in zip(years, parts, strict=True) if part == 53})
        option = attrs.evolve(style, per_year=52, long_years=tuple(long))
        return list(map(option.tick, years, parts, strict=True)), option
    if not readings:
        option = attrs.evolve(style, per_year=high - low + 1, first=low)
        return list(map(option.tick, years, parts, strict=True)), option
    return min(readings, key=lambda reading: _length(reading[0]))
