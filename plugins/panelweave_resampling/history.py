"""What each unit's outcomes before treatment say about it, whatever the method."""

import functools

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, content_order, ratio

_NEIGHBOURS = 7
_LEAST_NOISE = 0.05
_CELLS_AT_ONCE = 200_000
CLEARLY = 3.3
"""Standard errors: a chance of one in a thousand, which takes at least twelve units."""


def known_mean(cells: Floats, axis: int = -1) -> Floats:
    """The mean of the cells that are not NaN; NaN if there is none."""
    known = np.isfinite(cells)
    return ratio(np.sum(cells, axis, where=known), known.sum(axis))


def root_mean_square(cells: Floats, weights: Floats | None = None) -> Floats:
    """(rows,): over the known cells of each row, without copying a complete array."""
    known, weights = np.isfinite(cells), np.ones(cells.shape[1]) if weights is None else weights
    cells = cells if known.all() else np.where(known, cells, 0.0)
    squares = np.einsum("ij,ij,j->i", cells, cells, weights)
    return np.sqrt(ratio(squares, np.einsum("ij,j->i", known, weights)))


def column_runs(cells: Floats) -> list[slice]:
    """Runs of columns that are small enough to copy."""
    width = max(_CELLS_AT_ONCE // len(cells), 8)
    return [slice(first, first + width) for first in range(0, cells.shape[1], width)]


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
        panel, patch = fit.panel, next(iter(fit.counterfactual))
        outcomes = panel.y[:, :periods]
        if patch.coefficients is not None:
            outcomes = outcomes - patch.explained(panel, *map(np.arange, outcomes.shape))
        changes = np.diff(outcomes, axis=1)
        for some in column_runs(changes):
            ranked = np.sort(changes[controls, some], axis=0)
            counts = np.isfinite(ranked).sum(axis=0, keepdims=True)
            middle = np.vstack([(counts - 1) // 2, counts // 2])
            changes[:, some] -= np.take_along_axis(ranked, middle, 0).mean(axis=0)
        return cls(outcomes, changes, controls, panel)

    @functools.cached_property
    def order(self) -> Index:
        return content_order(self.panel)

    @functools.cached_property
    def rounding(self) -> float:
        """A size below which a difference between outcomes means nothing."""
        size = max(abs(end.reduce(self.outcomes, None, initial=0.0)) for end in (np.fmin, np.fmax))
        return 1e-11 * float(size) or 1e-150

    def own_noise(self, date: int) -> Floats:
        """(N,): the root mean square of each unit's changes before a date; NaN without any."""
        return root_mean_square(self.changes[:, : max(date - 1, 0)])

    def level(self, date: int) -> Floats:
        """(N,): each unit's mean outcome before a date, less the controls'."""
        means = known_mean(self.outcomes[:, :date])
        return np.nan_to_num(means - known_mean(means[self.controls]))

    def measure(self, date: int, rows: Index) -> tuple[Floats, Floats]:
        """Noise and reach (N,) before a date, for the controls and `rows`.

        A short history says little about a unit's noise, so that of like units is added. Where
        noise clearly goes with level, as in counts and sales, they are the nearest in level, and
        the reach is the level. Elsewhere levels play no part, and the reach is zero.
        """
        pool = self.order[np.isin(self.order, np.append(self.controls, rows))]
        level, own = self.level(date), self.own_noise(date)
        seen = pool[np.isfinite(own[pool])]
        alike = np.full(len(level), np.median(own[seen]) if len(seen) else 0.0)
        # Rounding must not decide the order of units that are level, or equally quiet.
        levels, noises = ((each[seen] / (100 * self.rounding)).round() for each in (level, own))
        if sized := abs(rank_score(levels, noises)) > CLEARLY:
            seen = seen[np.argsort(levels, kind="stable")]
            starts = (np.arange(len(seen)) - _NEIGHBOURS // 2).clip(0, len(seen) - _NEIGHBOURS)
            alike[seen] = own[seen][starts[:, None] + np.arange(_NEIGHBOURS)].mean(axis=1)
        noise = alike + np.where(np.isnan(own), alike, own)
        # Units that never moved may yet move, and would then look infinitely surprising.
        moving = noise[pool][noise[pool] > self.rounding]
        noise = noise.clip(_LEAST_NOISE * np.median(moving) if len(moving) else self.rounding)
        # A unit whose level dwarfs its noise shows that its errors do not follow its level.
        limit = noise * np.abs(level / noise)[self.controls].max() * sized
        return noise, level.clip(-limit, limit)


def rank_score(one: Floats, other: Floats) -> float:
    """Spearman's correlation, in standard errors from none."""

    def ranks(values: Floats) -> Floats:
        ordered = np.sort(values)
        twice = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
        return twice - float(len(values))

    one, other = ranks(one), ranks(other)
    spread = np.linalg.norm(one) * np.linalg.norm(other)
    return float(one @ other / spread * np.sqrt(len(one) - 1)) if spread else 0.0
