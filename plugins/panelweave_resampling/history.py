"""What each unit's outcomes before treatment say about it, whatever the method."""

import functools

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, content_order, ratio

_NEIGHBOURS = 7
_LEAST_NOISE = 0.05


def known_mean(cells: Floats, axis: int = -1) -> Floats:
    """The mean of the cells that are not NaN; NaN if there is none."""
    known = np.isfinite(cells)
    return ratio(np.sum(cells, axis, where=known), known.sum(axis))


def history_lengths(fit: pw.Fit) -> Index:
    """(treated,): the periods before each unit reacts, which end with its block's anchors."""
    pattern = fit.panel.pattern
    lengths = (pattern.adoption - pattern.labels.anticipation).clip(0)
    for patch in pw.opening_patches(fit.panel, fit.counterfactual):
        lengths[patch.block.rows] = patch.block.anchors[-1] + 1
    found: Index = np.minimum(lengths, pattern.adoption)[pattern.treated]
    return found


def recency(lengths: Index, periods: int) -> Floats:
    """(histories, periods): weights that put three quarters of their sum on the last quarter."""
    steps = np.arange(1.0, periods + 1)
    weights: Floats = steps**4 * (steps <= lengths[:, None])
    return weights


@attrs.frozen(eq=False)
class History:
    """Outcomes (N, T0) less covariates, and their changes less the median control's change."""

    outcomes: Floats
    changes: Floats
    controls: Index
    panel: pw.Panel

    @classmethod
    def of(cls, fit: pw.Fit, periods: int, controls: Index) -> "History":
        panel, columns = fit.panel, np.arange(periods)
        patch = next(iter(fit.counterfactual))
        outcomes = panel.y[:, :periods] - patch.explained(panel, np.arange(len(panel.y)), columns)
        changes = np.diff(outcomes, axis=1)
        ranked = np.sort(changes[controls], axis=0)
        counts = np.isfinite(ranked).sum(axis=0)
        changes -= ranked[[(counts - 1) // 2, counts // 2], columns[:-1]].mean(axis=0)
        return cls(outcomes, changes, controls, panel)

    @functools.cached_property
    def order(self) -> Index:
        return content_order(self.panel)

    @functools.cached_property
    def rounding(self) -> float:
        """A size below which a difference between outcomes means nothing."""
        size = np.max(np.abs(self.outcomes), where=np.isfinite(self.outcomes), initial=0.0)
        return 1e-11 * float(size) or 1e-150

    def own_noise(self, date: int) -> Floats:
        """(N,): the root mean square of each unit's changes before a date; NaN without any."""
        return np.sqrt(known_mean(self.changes[:, : max(date - 1, 0)] ** 2))

    def measure(self, date: int, rows: Index) -> tuple[Floats, Floats]:
        """Noise and level (N,) before a date, for the controls and `rows`.

        A short history says little about noise, so that of the units nearest in level is added.
        The level is the unit's mean outcome less the controls'.
        """
        pool = self.order[np.isin(self.order, np.append(self.controls, rows))]
        level, own = known_mean(self.outcomes[:, :date]), self.own_noise(date)
        level = np.nan_to_num(level - known_mean(level[self.controls]))
        # Rounding must not decide the order of units that share a level.
        step = 100 * self.rounding
        level = (level / step).round() * step
        pool = pool[np.argsort(level[pool], kind="stable")]
        width = min(_NEIGHBOURS, len(pool))
        starts = (np.arange(len(pool)) - width // 2).clip(0, len(pool) - width)
        near = known_mean(own[pool][starts[:, None] + np.arange(width)])
        noise = np.zeros(len(level))
        noise[pool] = near + np.where(np.isnan(own[pool]), near, own[pool])
        # Units that never moved may yet move, and would then look infinitely surprising.
        moving = noise[noise > self.rounding]
        typical = np.median(moving) if len(moving) else self.rounding
        return np.maximum(np.nan_to_num(noise, nan=typical), _LEAST_NOISE * typical), level


def noise_by_side(fit: pw.Fit) -> tuple[Floats, Floats]:
    """The own noise of each treated unit and of each control, over the usual history."""
    pattern = fit.panel.pattern
    dates = history_lengths(fit)
    date = int(np.median(dates))
    history = History.of(fit, date, pattern.controls)
    noise = np.maximum(history.own_noise(date), history.rounding)
    return noise[pattern.treated[dates >= date]], noise[pattern.controls]
