"""What each unit's outcomes before treatment say about it, whatever the method."""

import functools

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import (
    Floats,
    Index,
    content_order,
    known_mean,
    root_mean_square,
    unit_changes,
)

_NEIGHBOURS = 7
_LEAST_NOISE = 0.05
CLEARLY = 3.3
"""Standard errors: a chance of one in a thousand, which takes at least twelve units."""


def history_lengths(fit: pw.Fit) -> Index:
    """(treated,): the periods before each unit reacts, which end with its block's anchors."""
    pattern = fit.panel.pattern
    lengths = (pattern.adoption - pattern.labels.anticipation).clip(0)
    for patch in pw.opening_patches(fit.panel, fit.counterfactual):
        lengths[patch.block.rows] = patch.block.anchors[-1] + 1
    of_treated: Index = np.minimum(lengths, pattern.adoption)[pattern.treated]
    return of_treated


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
    def of(cls, fit: pw.Fit, periods: int, controls: Index) -> History:
        panel, patch = fit.panel, next(iter(fit.counterfactual))
        outcomes = panel.y[:, :periods]
        if patch.coefficients is not None:
            outcomes = outcomes - patch.explained(panel, *map(np.arange, outcomes.shape))
        return cls(outcomes, unit_changes(outcomes, controls), controls, panel)

    @functools.cached_property
    def rounding(self) -> float:
        """A size below which a difference between outcomes means nothing."""
        size = max(abs(end.reduce(self.outcomes, None, initial=0.0)) for end in (np.fmin, np.fmax))
        return 1e-11 * float(size or 1.0)

    def own_noise(self, date: int) -> Floats:
        """(N,): the root mean square of each unit's changes before a date; NaN without any."""
        return root_mean_square(self.changes[:, : max(date - 1, 0)])

    def level(self, date: int) -> Floats:
        """(N,): each unit's mean outcome before a date, less the controls'."""
        means = known_mean(self.outcomes[:, :date])
        return np.nan_to_num(means - known_mean(means[self.controls]))

    def noise_and_size(self, date: int, rows: Index) -> tuple[Floats, Floats]:
        """Noise and size (N,) before a date, for the controls and `rows`.

        A short history says little about a unit's noise, so that of like units is added. Where
        noise clearly goes with level, as in counts and sales, they are the nearest in level, and
        the size is the level. Elsewhere levels play no part, and the size is zero.
        """
        wanted, order = np.zeros(len(self.outcomes), bool), content_order(self.panel)
        wanted[self.controls] = wanted[rows] = True
        pool = order[wanted[order]]
        level, own = self.level(date), self.own_noise(date)
        seen = pool[np.isfinite(own[pool])]
        alike = np.full(len(level), np.median(own[seen]) if len(seen) else 0.0)
        # Rounding must not decide the order of units that are level, or equally quiet.
        levels, noises = ((values[seen] / (100 * self.rounding)).round() for values in (level, own))
        if goes_with_level := abs(rank_score(levels, noises)) > CLEARLY:
            seen = seen[np.argsort(levels, kind="stable")]
            starts = (np.arange(len(seen)) - _NEIGHBOURS // 2).clip(0, len(seen) - _NEIGHBOURS)
            alike[seen] = own[seen][starts[:, None] + np.arange(_NEIGHBOURS)].mean(axis=1)
        noise = alike + np.where(np.isnan(own), alike, own)
        # Units that never moved may yet move, and would then look infinitely surprising.
        moving = noise[pool][noise[pool] > self.rounding]
        noise = noise.clip(_LEAST_NOISE * np.median(moving) if len(moving) else self.rounding)
        # A unit whose level dwarfs its noise shows that its errors do not follow its level.
        limit = noise * np.abs(level / noise)[self.controls].max() * goes_with_level
        return noise, level.clip(-limit, limit)


def rank_score(one: Floats, other: Floats) -> float:
    """Spearman's correlation, in standard errors from none."""

    def ranks(values: Floats) -> Floats:
        twice, order = np.empty(len(values)), values.argsort()
        ordered = values[order]
        twice[order] = ordered.searchsorted(ordered) + ordered.searchsorted(ordered, "right")
        return twice - len(values)

    one, other = ranks(one), ranks(other)
    spread = np.linalg.norm(one) * np.linalg.norm(other)
    return float(one @ other / spread * np.sqrt(len(one) - 1)) if spread else 0.0
