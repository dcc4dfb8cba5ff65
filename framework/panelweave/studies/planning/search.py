"""Finds the sets whose path the other units track best, without fitting the method."""

import itertools
import math
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Floats, Index
from panelweave.studies.planning.constraints import Constraints

_RIDGE = 2.0
"""In variances of the typical unit. It favours sets that even weights on many donors can track."""

_RARELY = 0.05
_NO_DONOR = 1e5
_MOST_TO_LIST = 1_000
_MOST_CANDIDATES = 2_000
_WALKERS, _MOVES = 12, 24


def in_percent(panel: Panel) -> bool:
    """Whether errors are judged against the units' levels. Those in logs already are."""
    return panel.labels.transform is None and bool((panel.y < 0).mean() < _RARELY)


@attrs.frozen(eq=False)
class Tracking:
    """The error of a set's mean path under ridge weights on all other groups, summing to one.

    With P the inverse of the paths' covariance plus the ridge, the set S with weights u has the
    squared error u' inv(P[S, S]) u, less its own ridge. P is `diag(1 / ridge) - factor factor'`.
    `paths` are the groups' departures from the common path. Errors are judged against `levels`,
    and arms should have equal `sizes`.
    """

    factor: Floats
    ridge: Floats
    weights: Floats
    levels: Floats
    paths: Floats
    sizes: Floats

    @classmethod
    def of(cls, panel: Panel, constraints: Constraints, periods: int) -> Self:
        """From the first `periods` of the history alone. Later ones count for more."""
        rows, starts = constraints.groups.rows, constraints.groups.starts
        y, weights = panel.y[rows, :periods], panel.weights[rows].clip(1e-12)
        known = np.isfinite(y)
        recency = known * np.arange(1.0, periods + 1)
        recency /= recency.sum(axis=1, keepdims=True).clip(1)

        def mean(cells: Floats) -> Floats:
            return np.asarray(np.nansum(cells * recency, axis=1, keepdims=True))

        paths = y - mean(y)
        paths -= np.nansum(paths, axis=0) / known.sum(axis=0).clip(1)
        paths = np.nan_to_num(paths - mean(paths)) * np.sqrt(recency)
        levels = mean(y)[:, 0] if in_percent(panel) else np.ones(len(y))
        mass = np.add.reduceat(weights, starts)
        paths = np.add.reduceat(weights[:, None] * paths, starts) / mass[:, None]
        variances = (paths**2).sum(axis=1)
        paths /= np.sqrt(np.median(variances) or variances.max() or 1.0)
        donor = np.logical_or.reduceat(panel.pattern.eligible[rows] & known.any(axis=1), starts)
        ridge = _RIDGE * np.where(donor, 1.0, _NO_DONOR)
        # A large shock to every unit cancels only under weights that sum to one.
        largest = float(np.abs(paths).sum(axis=1).max())
        shock = np.full(len(paths), 100 * (1 + largest))
        left, values, _ = np.linalg.svd(
            np.column_stack([paths, shock]) / np.sqrt(ridge)[:, None], full_matrices=False
        )
        factor = left * values / np.hypot(1, values) / np.sqrt(ridge)[:, None]
        amounts = levels if panel.labels.transform is None else mean(panel.labels.amounts(y))[:, 0]
        levels, sizes = np.add.reduceat(weights * [levels, amounts], starts, axis=1)
        return cls(factor, ridge, mass, levels, paths, sizes)

    def among(self, groups: Index) -> Callable[[Index], Floats]:
        """The errors of (sets, size) of these groups, over their level, up to a common scale."""
        factor, places = self.factor[groups], np.zeros(len(self.ridge), np.intp)
        precision = np.diag(1 / self.ridge[groups]) - factor @ factor.T
        places[groups] = np.arange(len(groups))

        def errors(sets: Index) -> Floats:
            at, weights = places[sets], self.weights[sets]
            solved = np.linalg.solve(precision[at[:, :, None], at[:, None, :]], weights[:, :, None])
            squares = (weights * (solved[:, :, 0] - self.ridge[sets] * weights)).sum(axis=1)
            levels: Floats = self.levels[sets].sum(axis=1).clip(1e-150)
            return np.asarray(np.sqrt(squares.clip(1e-12)) / levels)

        return errors

    def steadiest(self, groups: Index, most: int) -> Index:
        """The groups that are tracked best when each is treated alone."""
        ridge = self.ridge[groups]
        squares = 1 / (1 / ridge - (self.factor[groups] ** 2).sum(axis=1)) - ridge
        errors = np.sqrt(squares.clip(0)) * (self.weights / self.levels.clip(1e-150))[groups]
        steadiest: Index = groups[np.argsort(errors, kind="stable")[:most]]
        return steadiest

    def candidates(self, constraints: Constraints, first: Index) -> Index:
        """The free groups to search among, with those of the allowed set `first`."""
        steadiest = self.steadiest(constraints.free, _MOST_CANDIDATES)
        return np.union1d(steadiest, first[len(constraints.forced) :])


def best_sets(
    tracking: Tracking, constraints: Constraints, first: Index, most: int, rng: np.random.Generator
) -> tuple[Index, Floats]:
    """Up to `most` allowed sets of the size of `first`, best first, and their tracking errors."""
    forced, wanted = constraints.forced, len(first) - len(constraints.forced)
    free = tracking.candidates(constraints, first)
    errors = tracking.among(np.append(forced, free))
    if math.comb(len(free), wanted) <= _MOST_TO_LIST:
        sets = np.array([[*forced, *others] for others in itertools.combinations(free, wanted)])
        sets = sets[constraints.allow(sets)]
    else:
        sets = np.unique(_walk(errors, constraints, first, free, most, rng), axis=0)
    scores = errors(sets)
    order = np.argsort(scores, kind="stable")[:most]
    return sets[order], scores[order]


def _walk(
    errors: Callable[[Index], Floats],
    constraints: Constraints,
    first: Index,
    free: Index,
    most: int,
    rng: np.random.Generator,
) -> Index:
    """The better sets met by walkers that swap one or two members whenever that helps."""
    size, fixed = len(first), len(constraints.forced)
    scatter, steps = min(size - fixed + 2, 20), min(25 * (size - fixed) + len(free) // 8, 300)
    sets, scores = np.tile(first, (_WALKERS, 1)), np.full(_WALKERS, np.inf)
    met = [np.sort(first)[None]]
    every, walkers = np.arange(_WALKERS * _MOVES), np.arange(_WALKERS)
    for step in range(scatter + steps):
        moves = sets.repeat(_MOVES, axis=0)
        # Under a tight cap, a dear member may come in only as a cheap one does.
        for some in (every, every[::4]):
            moves[some, rng.integers(fixed, size, len(some))] = rng.choice(free, len(some))
        ordered = np.sort(moves)
        valid = constraints.allow(moves) & (np.diff(ordered) > 0).all(axis=1)
        move_scores = np.full(len(moves), np.inf)
        move_scores[valid] = errors(ordered[valid])
        met.append(ordered[valid][np.unique(move_scores[valid], return_index=True)[1][:most]])
        if step < scatter:
            move_scores[valid], scores[:] = rng.random(valid.sum()), np.inf
        best = walkers * _MOVES + move_scores.reshape(_WALKERS, -1).argmin(axis=1)
        better = move_scores[best] < scores
        sets[better] = moves[best[better]]
        scores = errors(sets)
    return np.concatenate(met)
