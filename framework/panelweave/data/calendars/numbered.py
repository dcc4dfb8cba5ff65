"""Periods that are numbers: years, fractions of years, and dates packed into digits."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.data.calendars import dates
from panelweave.data.calendars.seasons import Style, ticks_of
from panelweave.numerics.arrays import Names


def number_calendar(keys: Names) -> Calendar:
    """The calendar of rising numbers."""
    return _coded_calendar(keys) or _plain_calendar(keys)


def _plain_calendar(keys: Names) -> Calendar:
    gaps, years = np.diff(keys.astype(float)), bool(keys[0] >= 1000 and keys[-1] < 3000)
    if max(-float(keys[0]), float(keys[-1])) >= 2**62:
        return Calendar(keys, np.arange(len(keys)))
    stride: float
    if keys.dtype.kind == "i" and not (len(gaps) and gaps.min() < gaps.max() < 1.15 * gaps.min()):
        steps, stride = dates.count_steps(keys)
        return Calendar(keys, steps, None, partial(evenly_spaced_label, int(keys[0]), stride))
    # Rounded fractions of a year, and months counted in days, are only nearly evenly spaced.
    usual = gaps[gaps < 1.5 * gaps.min()].mean() if len(gaps) and gaps.min() > 0 else 1.0
    steps = np.append(0, np.clip(np.rint(gaps / usual), 1, 2**32).cumsum()).astype(np.int64)
    stride = (float(keys[-1]) - float(keys[0])) / steps[-1] if len(gaps) else 1.0
    cycle = next((n for n in (2, 4, 12, 52) if years and abs(stride * n - 1) < 0.02), None)
    known = dict(zip(steps.tolist(), keys.tolist(), strict=True))
    digits = max(len(f"{key:.10f}".rstrip("0").partition(".")[2]) for key in keys[-100:])
    return Calendar(keys, steps, cycle, partial(_rounded, known, float(stride), digits or None))


def evenly_spaced_label(first: Any, stride: Any, step: int) -> Any:
    return first + stride * step


def _rounded(known: dict[int, float], stride: float, digits: int | None, step: int) -> float:
    return known[step] if step in known else round(known[0] + stride * step, digits)


def _coded_calendar(keys: Names) -> Calendar | None:
    """Dates packed into a number: 20201 and 2020.1 (quarters), 202001, 2020.01, 20200131."""
    whole = keys.dtype.kind == "i"
    if len(keys) < 2 or not (18_000 if whole else 1800) <= keys[0] <= keys[-1] < 22_000_000:
        return None
    if whole and keys[0] > 18_000_000:
        parsed = dates.parse_dates([str(key) for key in keys], None, [])
        inner = dates.date_calendar(dates.date_index(parsed[0])) if parsed else None
        return inner and attrs.evolve(inner, labels=keys, label_at=partial(_packed, inner.label_at))
    for base, most in (10, 4), (100, 53):
        scaled = keys if whole else keys * base
        years, parts = np.divmod(np.rint(scaled).astype(np.int64), base)
        if not (
            1800 <= years[0] <= years[-1] < 2200
            and 1 <= parts.min() <= parts.max() <= (most if whole else min(most, 12))
            and abs(scaled - np.rint(scaled)).max() <= 1e-6
        ):
            continue
        template = f"{{y}}{'' if whole else '.'}{{p:0{len(str(base)) - 1}}}"
        style = Style(template, 4 if base == 10 else 12)
        ticks, style = ticks_of(years.tolist(), parts.tolist(), style, stated=base == 10)
        return style.calendar(keys, np.array(ticks), int if whole else float)
    return None


def _packed(date_at: Any, step: int) -> int:
    return int(f"{date_at(step):%Y%m%d}")
