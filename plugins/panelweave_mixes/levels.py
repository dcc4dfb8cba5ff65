"""Each unit's level before treatment, which `relative` divides its outcomes by."""

from typing import Literal

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, ratio, rectangle

_PATH_ROUNDS = 25
_POWERS = np.linspace(1, 0, 11)
_LEAN_TO_PROPORTION = 1.5
"""Counts grow in proportion, though their noise grows more slowly than their level."""


@attrs.frozen(eq=False)
class LevelRule:
    """How levels are measured. Refits keep it, so a unit has one level in every resample.

    All units share one `window` of periods, which ends before anyone is treated. Levels from
    different periods would differ by the common growth between them. For a unit with holes, the
    common `path` (K, T) allows for that growth. `least` (K,) stands in for a level of zero.
    Outcomes are divided by the level to this `power`.
    """

    window: Index
    path: Floats
    least: Floats
    power: float = 1.0

    @classmethod
    def of(cls, panel: pw.Panel, share: float, power: float | Literal["auto"]) -> LevelRule:
        """The rule whose window is the last `share` of the periods before the first adoption."""
        end = history_length(panel)
        window = np.arange(end - max(round(share * end), 1), end)
        path = np.ones((len(panel.outcomes), panel.pattern.periods))
        if not panel.complete:
            path = _common_path(panel)
        path = ratio(path, path[:, window].mean(axis=1, keepdims=True))
        rule = cls(window, np.nan_to_num(path, nan=1.0), np.ones(len(path)))
        levels = rule.measured(panel)
        least = levels.min(axis=1, where=levels > 0, initial=np.inf)
        if power == "auto":
            power = min(_LEAN_TO_PROPORTION * _likeliest_power(panel, levels[0], window), 1.0)
        return attrs.evolve(rule, least=np.where(np.isfinite(least), least, 1.0), power=power)

    def suits(self, panel: pw.Panel) -> bool:
        """False in a refit on other periods, or with an earlier start."""
        same_length = self.path.shape[1] == panel.pattern.periods
        return same_length and bool(self.window[-1] < history_length(panel))

    def measured(self, panel: pw.Panel) -> Floats:
        """(K, N): the levels. A unit with nothing in the window is measured on all its history."""
        usable = before_treatment(panel)
        levels = self._mean(panel, usable, self.window)
        if not (levels > 0).all():
            levels = np.where(levels > 0, levels, self._mean(panel, usable, self._history()))
        if np.isnan(levels).any():
            whole = self._mean(panel, usable, np.arange(panel.pattern.periods))
            levels = np.where(np.isnan(levels), whole, levels)
        return levels

    def _history(self) -> Index:
        return np.arange(self.window[-1] + 1)

    def _mean(self, panel: pw.Panel, usable: Flags, columns: Index) -> Floats:
        seen = usable[:, :, columns]
        totals = panel.outcomes[:, :, columns].sum(axis=2, where=seen)
        return ratio(totals, np.einsum("knt,kt->kn", seen, self.path[:, columns]))


def history_length(panel: pw.Panel) -> int:
    """How many periods pass before any layer is treated. Units treated throughout do not count."""
    treated = (panel.pattern.arms != 0).any(axis=0)
    starts = treated.argmax(axis=1)
    return int(starts.min(where=starts > 0, initial=panel.pattern.periods))


def before_treatment(panel: pw.Panel) -> Flags:
    """(K, N, T): the observed cells before a unit's treatment.

    For a unit that starts out treated, they are its untreated cells.
    """
    treated = panel.pattern.arms != 0
    later = np.logical_or.accumulate(treated, axis=2) & ~treated[:, :, :1]
    usable: Flags = np.isfinite(panel.outcomes) & ~(treated | later)
    return usable


def _likeliest_power(panel: pw.Panel, levels: Floats, window: Index) -> float:
    """The p under which untreated units' later changes, over level^p, are most alike.

    It maximises the normal likelihood of `change = level^p (period effect + noise)`. Where no
    period follows the window, the changes within it serve.
    """
    later = np.arange(window[-1] + 1, panel.pattern.periods)
    columns = later if len(later) else window
    rows = ((levels > 0) & panel.pattern.eligible).nonzero()[0]
    seen = rectangle(before_treatment(panel)[0], rows, columns)
    changes = np.where(seen, rectangle(panel.y, rows, columns) - levels[rows, None], 0.0)
    if seen.sum(axis=0).max(initial=0) < 3:
        return 1.0
    # Sizes with a geometric mean of one make the likelihoods of all powers comparable.
    logs = np.log(levels[rows])
    sizes = np.exp(logs - np.average(logs, weights=seen.sum(axis=1)))[:, None]
    squares = []
    for power in _POWERS:
        scaled = changes / sizes**power
        squares.append(np.sum((scaled - scaled.sum(axis=0) / seen.sum(axis=0).clip(1)) ** 2 * seen))
    return float(_POWERS[np.argmax(np.array(squares) <= min(squares) * (1 + 1e-9))])


def _common_path(panel: pw.Panel) -> Floats:
    """(K, T): the period factors of the model level x factor, by iterative proportional fitting."""
    usable = before_treatment(panel)
    values, seen = np.where(usable, panel.outcomes, 0.0), usable * 1.0
    by_unit, by_period = values.sum(axis=2), values.sum(axis=1)
    path = np.ones(by_period.shape)
    for _ in range(_PATH_ROUNDS):
        levels = np.nan_to_num(ratio(by_unit, np.matvec(seen, path)))
        path = np.nan_to_num(ratio(by_period, np.vecmat(levels, seen)))
    return path
