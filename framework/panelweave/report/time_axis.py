"""Periods on a horizontal axis, whether they are numbers, dates or words."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
lazy from matplotlib.axes import Axes
lazy from matplotlib.dates import date2num

from panelweave.numerics.arrays import Floats, Index
from panelweave.report.style import Colour, plain_label


class TimeAxis:
    """The horizontal positions `x` of periods that are given in time order.

    Numbers and dates keep their own scale, so a gap in the calendar shows as one. Other labels,
    and codes such as 202412 that are not evenly spaced, are placed at 0, 1, 2 and so on, as any
    periods are if `counted`. `step` is the usual distance between two periods.
    """

    def __init__(self, periods: Iterable[Any], *, counted: bool = False) -> None:
        self._labels = list(dict.fromkeys(periods))
        self._numeric, self.x = False, np.arange(len(self._labels), dtype=float)
        if not counted:
            self._use_own_scale()
        self.step = float(np.median(np.diff(self.x))) if len(self.x) > 1 else 1.0
        self._places = dict(zip(self._labels, self.x, strict=True))

    def _use_own_scale(self) -> None:
        if numeric := all(isinstance(label, int | float | np.number) for label in self._labels):
            x = np.array(self._labels, float)
        elif all(isinstance(label, datetime.date) for label in self._labels):
            local = [
                date.replace(tzinfo=None) if isinstance(date, datetime.datetime) else date
                for date in self._labels
            ]
            x = np.asarray(date2num(local))  # type: ignore[no-untyped-call]
        else:
            return
        steps = np.diff(x)
        if len(steps) and steps.min() > 0 and steps.mean() <= 2 * np.median(steps):
            self._numeric, self.x = numeric, x

    def gaps(self, x: Floats) -> Index:
        """The places in `x` that follow a gap in the calendar. A long weekend is none."""
        return (np.diff(x) > 4.5 * self.step).nonzero()[0] + 1

    def at(self, periods: Iterable[Any]) -> Floats:
        """The positions of some periods."""
        return np.array([self._places[period] for period in periods])

    def broken(self, periods: Iterable[Any], *series: Any) -> list[Floats]:
        """Positions and values with NaN in each gap of the calendar, so that no line crosses it."""
        x = self.at(periods)
        return [*np.insert(np.array([x, *series], float), self.gaps(x), np.nan, axis=1)]

    def line(self, axes: Axes, periods: Iterable[Any], values: Any, **style: Any) -> None:
        """Draw a line, with a dot for any value that has no neighbour to be joined to."""
        x, y = self.broken(periods, values)
        known = np.pad(np.isfinite(y), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        dots = {"marker": "o", "ms": 3, "markevery": alone.tolist()} if alone.any() else {}
        axes.plot(x, y, **{**dots, **style})

    def mark_start(
        self, axes: Axes, period: Any, label: str = "treatment starts", dashes: str = ":"
    ) -> None:
        """Draw a vertical line just before a period."""
        x = self._places[period] - self.step / 2
        axes.axvline(x, color=Colour.GREY, linewidth=1, linestyle=dashes, label=label, zorder=1)

    def label_axis(self, axes: Axes, inches: float) -> None:
        """Set the limits, and ticks that do not collide on an axis about `inches` long."""
        axes.set_xlim(self.x[0] - 0.7 * self.step, self.x[-1] + 0.7 * self.step)
        longest = max(len(plain_label(label, 25)) for label in self._labels)
        count = max(int((inches - 0.6) / (0.2 + 0.075 * longest)), 2)
        if self._numeric:
            whole = bool((self.x % 1 == 0).all())
            axes.locator_params("x", nbins=min(count + 1, 9), integer=whole, steps=[1, 2, 5])
            axes.ticklabel_format(axis="x", style="plain", useOffset=False)
        else:
            shown = slice(None, None, -(-len(self.x) // min(count, 8)))
            names = [plain_label(label, 25) for label in self._labels[shown]]
            axes.set_xticks(self.x[shown], names)
