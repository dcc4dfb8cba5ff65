"""What counts as one step of time when periods are regular but not evenly spaced.

A shop that never opens on Sundays has a week of six steps, and a retail month is one step whether
it has four weeks or five. Event time, anticipation and forecasts all count these steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.data.calendars.dates import count_steps, season
from panelweave.numerics.arrays import Index

_WEEKS_IN_MONTH = 13 / 3


def recounted(calendar: Calendar) -> Calendar:
    """The calendar with steps from zero, of the largest size that its periods allow."""
    if calendar.label_at is None:
        return Calendar(calendar.labels, calendar.steps - calendar.steps[0])
    steps, stride = count_steps(calendar.steps)
    if stride > 1 or calendar.steps[0]:
        cycle = calendar.cycle and season(calendar.cycle, stride)
        calendar = _with_steps(calendar, steps, cycle, 1, stride)
    return _open_days(calendar) or _retail_months(calendar) or calendar


def _open_days(calendar: Calendar) -> Calendar | None:
    """Daily data without the weekdays that it never has, if that cannot be chance."""
    if (week := calendar.cycle or 0) not in (5, 7):
        return None
    weeks, weekdays = np.divmod(calendar.steps, week)
    present = np.bincount(weekdays, minlength=week) > 0
    days = int(present.sum())
    steps = weeks * days + (present.cumsum() - 1)[weekdays]
    if days == week or calendar.steps[-1] < week + np.flatnonzero(~present)[-1]:
        return None  # every weekday occurs, or one was skipped only once
    dense = len(steps) >= min(0.75 * (steps[-1] + 1), 50)
    return _with_steps(calendar, steps, days, days, week) if dense else None


def _retail_months(calendar: Calendar) -> Calendar | None:
    """Months of 4, 4 and 5 weeks, or other blocks of whole weeks with a leap week now and then."""
    weeks = np.diff(calendar.steps)
    if len(weeks) < 2 or weeks.min() < 4:
        return None
    if calendar.cycle != 52:
        # Plain numbers are taken for weeks only if every three gaps make a quarter.
        quarters = np.convolve(weeks, [1, 1, 1], "valid")
        if len(weeks) < 5 or not np.isin(quarters, (13, 14)).all():
            return None
    thirteen_a_year = len(weeks) > 5 and (weeks % 4 == 0).mean() > 0.8
    months = weeks / (4 if thirteen_a_year else _WEEKS_IN_MONTH)
    if abs(months - np.rint(months)).max() > 0.4:
        return None
    steps, stride = count_steps(np.append(0, np.rint(months).cumsum()).astype(np.int64))
    if thirteen_a_year:
        return _with_steps(calendar, steps, season(13, stride), 1, 4 * stride)
    return _with_steps(calendar, steps, season(12, stride), 3, 13 * stride)


def _with_steps(
    calendar: Calendar, steps: Index, cycle: int | None, new: int, old: int
) -> Calendar:
    """The same periods at other `steps`, of which every `new` span `old` of the former ones."""
    assert calendar.label_at is not None
    label_at = partial(_label_at, calendar.label_at, calendar.steps, steps, new, old)
    return Calendar(calendar.labels, steps, cycle, label_at)


def _label_at(
    label_at: Callable[[int], Any], former: Index, steps: Index, new: int, old: int, step: int
) -> Any:
    """Count on from the nearest period that has the same place in the repeating pattern."""
    nearest = np.lexsort((abs(step - steps), (step - steps) % new > 0))[0]
    return label_at(int(former[nearest] + round((step - steps[nearest]) * old / new)))
