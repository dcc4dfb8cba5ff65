"""Each unit's level before treatment, which `relative` divides its outcomes by."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, ratio

_PATH_ROUNDS = 25


@attrs.frozen(eq=False)
class LevelRule:
    """How levels are measured. Refits keep it, so a unit has one level in every resample.

    All units share one `window` of periods, which ends before anyone is treated. Levels from
    different periods would differ by the common growth between them. For a unit with holes, the
    common `path` (K, T) allows for that growth. `least` (K,) stands in for a level of zero.
    """

    window: Index
    path: Floats
    least: Floats

    @classmethod
    def of(cls, panel: pw.Panel, share: float) -> LevelRule:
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
        return attrs.evolve(rule, least=np.where(np.isfinite(least), least, 1.0))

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
