"""Dates: read from text with one order for the whole column, and counted in calendar steps."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.calendars.months import MONTHS, full_years
from panelweave.data.values.labels import objects
from panelweave.numerics.arrays import Index

_PART = r"([0-9]{1,4}(?![0-9])|[^\W\d_]{3,10}(?![^\W\d_]))(?:st|nd|rd|th|er)?"
_GAP = r"(?:[-/., 年月]| de | of ){0,3}"
_DATE = re.compile(
    r"(?:(?:week (?:of|[a-z]+ing)|w/[ce]) )?"
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?{_PART}{_GAP}{_PART}{_GAP}{_PART}[.日]?"
    r"(?:(?:t|,? |:)([0-9]{1,2})[:.]([0-9]{2})(?:[:.]([0-9]{2})(?:[.,]([0-9]{1,9}))?)?"
    r" ?([ap]m)? ?(z|utc|gmt|[-+][0-9]{2}(?::?[0-9]{2})?)?)?"
)
_ISO = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:.*)?)?")
_WEEKDAY = re.compile("[0-9]{4}-W[0-9]{2}-[1-7]")
_DAY_FIRST = {"dmy": True, "mdy": False}
_DAY = 86_400_000_000  # microseconds


def _parts(text: str) -> tuple[str, ...]:
    """A date's three fields as they are written, then those of its time and zone; or nothing."""
    text = re.sub(r"^([0-9]{4})([0-9]{2})([0-9]{2})\b", r"\1-\2-\3", " ".join(text.split()))
    with suppress(ValueError):
        text = str(datetime.date.fromisoformat(text)) if _WEEKDAY.fullmatch(text) else text
    match = _DATE.fullmatch(text.casefold())
    if match and all(part.isdigit() or part in MONTHS for part in match.groups()[:3]):
        return match.groups("")
    return ()


def _ymd(parts: tuple[str, ...], order: str) -> tuple[str, str, str]:
    one, two, three = parts[:3]
    if len(one) == 4 and one.isdigit():
        order = "ymd"
    elif not one.isdigit():
        order = "mdy"
    elif not two.isdigit() and order == "mdy":
        order = "dmy"
    return {"ymd": (one, two, three), "dmy": (three, two, one), "mdy": (three, one, two)}[order]


def _build(fields: list[tuple[str, ...]], order: str) -> list[datetime.datetime] | None:
    """The dates under one order of day, month and year; None if any is impossible."""
    days = [_ymd(parts, order) for parts in fields]
    try:
        short = [int(year) for year, _, _ in days if len(year) == 2]
        century = full_years(short) if short else {}
        if any(len(year) not in (2, 4) for year, _, _ in days):
            return None
        return [
            _stamp(century.get(int(year), int(year)), MONTHS.get(month) or int(month), int(day), at)
            for (year, month, day), at in zip(days, fields, strict=True)
        ]
    except ValueError:
        return None


def _stamp(year: int, month: int, day: int, parts: tuple[str, ...]) -> datetime.datetime:
    hour, minute, second, fraction = (part or "00" for part in parts[3:7])
    half, offset = parts[7:]
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    clock = f"{hours:02}:{minute}:{second}.{fraction}{'Z' if offset.isalpha() else offset}"
    return datetime.datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{clock}")


def is_date(text: str) -> bool:
    parts = _parts(text)
    return bool(parts) and any(_build([parts], order) for order in ("dmy", "mdy", "ymd"))


def parse_dates(
    texts: Sequence[str], dayfirst: bool | None, notes: list[str]
) -> tuple[list[datetime.datetime], bool | None] | None:
    """The dates, and whether they turned out to be day first; None unless all are dates."""
    if all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):
            return list(map(datetime.datetime.fromisoformat, texts)), dayfirst
    fields = list(takewhile(bool, map(_parts, texts)))
    if len(fields) < len(texts):
        return None
    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = {order: dates for order in orders if (dates := _build(fields, order))}
    year_first = not readings or all(re.match("[0-9]{2}-[0-9]{2}-", text) for text in texts)
    if dayfirst is None and year_first and (dates := _build(fields, "ymd")):
        readings["ymd"] = dates
    if not readings:
        if all(map(is_date, texts)):
            odd = [
                next(text for text in texts if not _build([_parts(text)], order))
                for order in orders
            ]
            raise PanelweaveError(
                f"The dates fit no one order of day and month: see {' and '.join(map(repr, odd))}. "
                "Check `dayfirst`, or write them all as year-month-day."
            )
        return None
    first, *others = readings.values()
    if all(dates == first for dates in others):
        return first, dayfirst if others else _DAY_FIRST.get(next(iter(readings)))
    text = next(
        text for text, *dates in zip(texts, first, *others, strict=True) if len(set(dates)) > 1
    )
    even = [order for order, dates in readings.items() if _evenly_spaced(dates)]
    if len(even) != 1:
        raise PanelweaveError(
            f"Dates such as {text!r} could be day first or month first. Set `dayfirst` to true or "
            "false, or write them as year-month-day."
        )
    guess = (
        f"{text!r} is read as {readings[even[0]][texts.index(text)]:%Y-%m-%d}, since only that "
        "order spaces the periods evenly. Set `dayfirst` if that is wrong."
    )
    notes.append(Note("date_order_guessed", guess))
    return readings[even[0]], _DAY_FIRST.get(even[0])


def _evenly_spaced(dates: list[datetime.datetime]) -> bool:
    steps = date_calendar(date_index(dates).unique().sort_values()).steps
    return int(steps[-1]) == len(steps) - 1


def date_index(dates: Sequence[Any]) -> pd.DatetimeIndex:
    """Dates on one clock: their own zone if they share it, else local time or UTC."""
    clocks = {getattr(date, "tzinfo", None) for date in dates}
    # pytz has one object for each offset of a zone.
    zones = {getattr(clock, "zone", None) or clock for clock in clocks}
    if len(zones) > 1:
        if None in zones:
            raise PanelweaveError("Some periods have a time zone and others none. Use one form.")
        if len({date.time() for date in dates}) > 1:
            return pd.DatetimeIndex(pd.to_datetime(list(dates), utc=True))
        dates = [date.replace(tzinfo=None) for date in dates]
    return pd.DatetimeIndex(list(dates))


def instants(index: pd.DatetimeIndex) -> Index:
    """Microseconds since 1970."""
    return (index.tz_convert(None) if index.tz else index).to_numpy("M8[us]").view(np.int64)


def as_date(label: Any, dayfirst: bool | None) -> datetime.datetime | None:
    """One date from a user's word for it. A year, or a year and month, stands for its first day."""
    text = label_text(label)
    if short := re.fullmatch("([12][0-9]{3})(-[0-9]{2})?", text):
        text = f"{short[1]}{short[2] or '-01'}-01"
    parsed = parse_dates([text], dayfirst, [])
    return parsed[0][0] if parsed else None


def count_steps(ticks: Index) -> tuple[Index, int]:
    """Rising whole numbers as steps of the largest stride that fits them all."""
    stride = int(np.gcd.reduce(np.diff(ticks))) or 1
    return (ticks - ticks[0]) // stride, stride


def season(length: int, stride: int) -> int | None:
    """Steps in a season of `length` ticks, if it is a whole number of two or more."""
    return length // stride if length % stride == 0 and length > stride else None


def date_calendar(index: pd.DatetimeIndex, plain: bool = False) -> Calendar:
    """The calendar of rising dates. With `plain`, labels are dates without a time of day."""
    steps, cycle, move = _frequency(index)
    labels = objects(list(index.date) if plain else index.tolist())
    return Calendar(labels, steps, cycle, partial(_date_at, labels, steps, move))


def _frequency(index: pd.DatetimeIndex) -> tuple[Index, int | None, Any]:
    """Steps, season, and the offset of one step."""
    wall, ticks = index.tz_localize(None), instants(index)
    gaps = np.diff(ticks)
    if not len(gaps):
        return np.zeros(1, np.int64), 7, pd.DateOffset(days=1)
    if gaps.min() < _DAY * 20 // 24:
        steps, stride = count_steps(np.cumsum(np.append(0, np.maximum(gaps, 1))))
        return steps, season(_DAY, stride), pd.Timedelta(microseconds=stride)
    # Rounding absorbs the hour that daylight saving moves a daily timestamp by.
    days = instants(wall)[0] // _DAY + np.append(0, np.rint(gaps / _DAY).cumsum()).astype(np.int64)
    shortest = np.diff(days).min()
    steps, stride = count_steps(days)
    months = (wall.year * 12 + wall.month).to_numpy(np.int64)
    weekly = stride in (7, 14, 21, 28) and len(days) > 2 and wall.day.nunique() > 1
    if shortest >= 25 and np.diff(months).all() and not weekly:
        steps, stride = count_steps(months)
        anchors: Any = pd.offsets.MonthEnd, pd.offsets.BMonthEnd, pd.offsets.BMonthBegin
        fitting = [kind for kind in anchors if all(map(kind().is_on_offset, wall))]
        same_day = wall.day.nunique() == 1 and not wall.is_month_end.all()
        move = fitting[0](stride) if fitting and not same_day else pd.DateOffset(months=stride)
        return steps, season(12, stride), move
    if set(np.diff(days)) <= {13, 14, 15, 16, 17} and wall.day.isin([1, 16]).all():
        return np.arange(len(days)), 24, pd.offsets.SemiMonthBegin(day_of_month=16)
    if stride == 1 and len(days) > 5 and (wall.day_of_week < 5).all() and shortest == 1:
        dates = days.astype("M8[D]")
        counts = np.busday_count(dates[0], dates).astype(np.int64)
        if np.diff(counts).all():
            return counts, 5, pd.offsets.BDay()
    if stride < 7 and shortest >= 4 and np.median(np.diff(days)) == 7:
        # Weekly, with a few dates moved by holidays.
        steps, stride = np.append(0, np.rint(np.diff(days) / 7).cumsum()).astype(np.int64), 7
    return steps, {1: 7, 7: 52, 14: 26, 28: 13}.get(stride), pd.DateOffset(days=stride)


def _date_at(labels: Any, steps: Index, move: Any, step: int) -> Any:
    at = max(int(np.searchsorted(steps, step, "right")) - 1, 0)
    if steps[at] == step:
        return labels[at]
    date = pd.Timestamp(labels[at]) + move * int(step - steps[at])
    return date if isinstance(labels[at], datetime.datetime) else date.date()
