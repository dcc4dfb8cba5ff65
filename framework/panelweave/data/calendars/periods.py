"""Period labels put in time order by their value, never as text."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.calendars import dates
from panelweave.data.calendars.months import MONTHS, WORD
from panelweave.data.calendars.numbered import evenly_spaced_label, number_calendar
from panelweave.data.calendars.seasons import Style, read_styled
from panelweave.data.calendars.spacing import recounted
from panelweave.data.calendars.timeline import NUMBER, Timeline, as_number, date_key
from panelweave.data.spec import DataConfig
from panelweave.data.table import Series, fold
from panelweave.data.values.labels import find, lookup, objects
from panelweave.numerics.arrays import Index, Names

_YEAR_DOT_PART = re.compile(r"[0-9]{4}\.(0?[1-9]|[1-5][0-9])|(0[0-9]|1[012])\.[0-9]{4}")


def order_periods(
    labels: Names, spec: DataConfig, notes: list[str], row: Callable[[int], str], column: Series
) -> tuple[Index, Timeline]:
    """The column of each distinct label, and the timeline. `row` says where a label stands."""
    ranks, timeline = _ordered(labels, spec, notes, row, column)
    return ranks, attrs.evolve(timeline, calendar=recounted(timeline.calendar))


def _ordered(
    labels: Names, spec: DataConfig, notes: list[str], row: Callable[[int], str], column: Series
) -> tuple[Index, Timeline]:
    """Try each kind of label in turn, the least ambiguous first."""
    if spec.time_order:
        return _as_listed(labels, spec.time_order, row)
    if labels.dtype.kind in "if":
        if not np.isfinite(labels).all():
            where = row(int(np.isfinite(labels).argmin()))
            raise PanelweaveError(f"The time {spec.time!r} is infinite in {where}. Correct it.")
        return _numeric(labels)
    items, texts = labels.tolist(), [label_text(label) for label in labels]
    if all(isinstance(label, datetime.date) for label in items):
        plain = not any(isinstance(label, datetime.datetime) for label in items)
        return _dated(items, spec.dayfirst, plain)
    if all(isinstance(label, pd.Period | datetime.timedelta) for label in items):
        return _pandas_periods(items, spec.dayfirst)
    if (numbers := _numbers(texts, spec)) is not None:
        return _numeric(numbers)
    if parsed := dates.parse_dates(texts, spec.dayfirst, notes):
        return _dated(*parsed, plain=False)
    if styled := read_styled(texts):
        return _styled(labels, *styled, spec.dayfirst)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return _as_listed(labels, column.dtype.categories.tolist(), row)
    months = [MONTHS.get(fold(text).rstrip("."), -99) for text in texts]
    if min(months) > 0 and max(months) - min(months) == len(months) - 1:
        if len(months) == 12:
            text = "The months have no year, and are read from January to December."
            notes.append(
                Note("period_guessed", f"{text} Give `time_order` if they start elsewhere.")
            )
        return _as_listed(labels, [labels[at] for at in np.argsort(months)], row)
    if len(labels) == 1:
        return _as_listed(labels, items, row)
    raise _no_order(texts, str(spec.time), row)


def without_gaps(timeline: Timeline) -> tuple[Index, Timeline]:
    """The old periods' columns, and the timeline with every period from the first to the last."""
    calendar, steps = timeline.calendar, timeline.calendar.steps
    if steps[-1] == len(steps) - 1:
        return steps, timeline
    if steps[-1] > 20 * len(steps):
        raise PanelweaveError(
            f"absent: only {len(steps):,} of the {steps[-1] + 1:,} periods from "
            f"{label_text(calendar.labels[0])} to {label_text(calendar.labels[-1])} have any row. "
            "Check that `time` is no finer than the periods, and holds no stray date."
        )
    every = np.arange(steps[-1] + 1)
    name = calendar.label_at or timeline.listed.__getitem__
    labels = objects(list(map(name, every.tolist())))
    labels[steps] = calendar.labels
    labels = labels.astype(calendar.labels.dtype) if calendar.label_at else labels
    keys = labels if labels.dtype != object else np.interp(every, steps, timeline.keys)
    if isinstance(labels[0], datetime.date) and timeline.key_of:  # months differ in length
        keys = np.array(list(map(timeline.key_of, labels)))
    calendar = attrs.evolve(calendar, labels=labels, steps=every)
    return steps, attrs.evolve(timeline, calendar=calendar, keys=keys)


def shape(label: Any) -> str:
    """What a label looks like once its digits and words are blanked out."""
    text = fold(label)
    if NUMBER.fullmatch(text):
        return "9"
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text)
    return "date" if dates.is_date(text) else WORD.sub("a", re.sub(r"[0-9]+", "9", text))


def _no_order(texts: list[str], name: str, row: Callable[[int], str]) -> PanelweaveError:
    shapes = [shape(text) for text in texts]
    ((usual, count),) = Counter(shapes).most_common(1)
    if len(texts) / 2 < count < len(texts) and usual != "a":
        odd = next(place for place, own in enumerate(shapes) if own != usual)
        return PanelweaveError(
            f"The time {name!r} is {texts[odd][:60]!r} in {row(odd)}, which is not a period like "
            f"{texts[shapes.index(usual)]!r}. Correct or remove the row, or list all the periods "
            "in `time_order`."
        )
    return PanelweaveError(
        f"The periods in {name!r} have no clear order: {listing(text[:40] for text in texts)}. "
        "List them, earliest first, in `time_order`, or use numbers or dates."
    )


def _as_listed(
    labels: Names, order: Sequence[Any], row: Callable[[int], str]
) -> tuple[Index, Timeline]:
    if len(order) == 1 and len(labels) > 1:
        order = [part.strip() for part in label_text(order[0]).split(",")]
    if twice := [text for text, count in Counter(map(label_text, order)).items() if count > 1]:
        raise PanelweaveError(f"time_order: {listing(twice)} is listed twice. List each once.")
    places = lookup(order)
    ticks = [find(label, places) for label in labels.tolist()]
    if None in ticks:
        odd = ticks.index(None)
        raise PanelweaveError(
            f"time_order: the period {label_text(labels[odd])!r} in {row(odd)} is not listed. "
            "List every period, earliest first."
        )
    keys, first, ranks = np.unique(np.array(ticks), return_index=True, return_inverse=True)
    calendar = Calendar(labels[first], keys - keys[0])
    return ranks, Timeline(calendar, keys, partial(find, places=places), listed=order[keys[0] :])


def _numbers(texts: list[str], spec: DataConfig) -> Names | None:
    """Labels that are numbers, unless reading them so would lose a zero that matters."""
    grouped = "." if spec.decimal == "," else ","
    thousands = re.compile(rf"[1-9][0-9]{{0,2}}([{grouped}\s'][0-9]{{3}}){{0,4}}")
    if all(map(thousands.fullmatch, texts)):
        return np.array([int(re.sub("[^0-9]", "", text)) for text in texts])
    values = [as_number(text) for text in texts]
    if None in values or all(text.isdigit() for text in texts):
        return None
    if all(map(_YEAR_DOT_PART.fullmatch, texts)):
        # 2020.1 and 2020.10 are different months, and 01.2020 is no fraction.
        month_first = all(len(text) == 7 and text[2] == "." for text in texts)
        parts = {text[5:] for text in texts}
        unpadded = 1 in map(len, parts) and any(part.endswith("0") for part in parts)
        if month_first or unpadded or len(set(values)) < len(values):
            return None
    numbers = np.array(values, float)
    whole = (numbers == numbers.round()).all() and abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _numeric(labels: Names) -> tuple[Index, Timeline]:
    keys, ranks = np.unique(labels, return_inverse=True)
    if keys.dtype.kind == "f" and 1000 < keys[0] <= keys[-1] < 3000:
        parts = {str(key)[5:] for key in keys.tolist()}
        early, late = set("23456789"), {"11", "12"}
        if parts <= {"1", *early, *late} and parts & early and parts & late:
            raise PanelweaveError(
                "The periods look like months written year.month, but as numbers 2020.1 is both "
                "January and October, and 2020.11 comes before 2020.2. Keep the column as text, "
                "write the months as 2020-01, or list them in `time_order`."
            )
    return ranks, Timeline(number_calendar(keys), keys)


def _dated(items: Sequence[Any], dayfirst: bool | None, plain: bool) -> tuple[Index, Timeline]:
    try:
        index = dates.date_index(items)
        keys, first, ranks = np.unique(
            dates.instants(index), return_index=True, return_inverse=True
        )
        calendar = dates.date_calendar(index[first], plain)
    except pd.errors.OutOfBoundsDatetime, OverflowError, NotImplementedError:
        raise PanelweaveError("Some periods are dates out of range. Number the periods.") from None
    key_of = partial(date_key, dayfirst=dayfirst, zone=index.tz)
    return ranks, Timeline(calendar, keys, key_of, dayfirst)


def _styled(
    labels: Names, ticks: list[int], style: Style, dayfirst: bool | None
) -> tuple[Index, Timeline]:
    keys, first, ranks = np.unique(ticks, return_index=True, return_inverse=True)
    calendar = style.calendar(labels[first], keys, str)
    return ranks, Timeline(calendar, keys, partial(style.key, dayfirst=dayfirst))


def _pandas_periods(items: list[Any], dayfirst: bool | None) -> tuple[Index, Timeline]:
    """pandas periods and durations, which arrive sorted."""
    index: Any = pd.Index(items)
    if index.dtype == object:
        raise PanelweaveError("The periods mix frequencies. Convert them to one.")
    ranks = np.arange(len(items))
    if isinstance(index, pd.TimedeltaIndex):
        steps, stride = dates.count_steps(index.to_numpy().view(np.int64))
        move = pd.Timedelta(stride, index.unit)
        calendar = Calendar(
            objects(items), steps, None, partial(evenly_spaced_label, items[0], move)
        )
        return ranks, Timeline(calendar, steps, None)
    _, starts = _dated(index.start_time.tolist(), dayfirst, plain=False)
    label_at = partial(_period_at, starts.calendar.label_at, index.freq)
    calendar = attrs.evolve(starts.calendar, labels=objects(items), label_at=label_at)
    return ranks, attrs.evolve(starts, calendar=calendar)


def _period_at(date_at: Any, frequency: Any, step: int) -> Any:
    return pd.Period(date_at(step), frequency)
