"""Many simplex programs that differ in how often each donor, or observation, counts.

All take their steps together: solve with the support held, let the signs pick the next support,
and stop when it repeats, which is the condition for a minimum. The answers are exact minimisers,
with NaN for any program that is ill-conditioned, tied or slow to settle, which is left to the
solver of single programs. A matrix may be shared, or have a first axis over the B programs.
"""

import attrs
import numpy as np

from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.numerics.budget import CELLS_AT_ONCE, in_batches
from panelweave.numerics.pivoting import TIE, Grams, likely_support, pivot
from panelweave.numerics.stacks import (
    first,
    padded,
    recounted_grams,
    rows_at,
    scatters,
    solve_definite,
    some,
    times,
)

_REAL_RIDGE = 1e-5
"""Relative to the mean squared length of the points."""

_SMALL_POOL = 64
_MANY_PER_OBSERVATION = 8
_MOST_GRAM_ENTRIES = 5 * CELLS_AT_ONCE


@attrs.frozen(eq=False)
class _Donors:
    """(n, m) or (B, n, m) `rows`, seen less their `centre` and, with an intercept, their levels.

    A stack is large, so it is centred only where it is read.
    """

    rows: Floats
    centre: Floats
    intercept: bool

    def centred(self, rows: Floats) -> Floats:
        return _level(rows - self.centre, self.intercept)

    def extended(self, rows: Floats) -> Floats:
        """Centred, and with a last column of ones."""
        return np.concatenate([self.centred(rows), np.ones((*rows.shape[:-1], 1))], axis=-1)

    def times(self, unknowns: Floats, chosen: Index) -> Floats:
        """(chosen, n): the extended rows times some of the (B, m + 1) unknowns."""
        slopes = _level(unknowns[:, :-1].copy(), self.intercept)
        if self.rows.ndim == 2 or 3 * len(chosen) < len(slopes):
            products = times(slopes[chosen], some(self.rows, chosen).mT)
        else:
            products = times(slopes, self.rows.mT).take(chosen, axis=0)
        products += (unknowns[:, -1] - slopes @ self.centre)[chosen, None]
        return products


def _level(rows: Floats, intercept: bool) -> Floats:
    if intercept:
        rows -= rows @ np.full((rows.shape[-1], 1), 1 / rows.shape[-1])
    return rows


def recount_donors(
    donors: Floats,
    targets: Floats,
    counts: Floats,
    ridge: float,
    guess: Flags,
    intercept: bool = False,
    scatter: Floats | None = None,
) -> Floats:
    """Solve B simplex programs that hold (B, n) copies of the donors, for (B, m) targets.

    `donors` is (n, m) or (B, n, m), `guess` marks those likely to have weight, and their
    `scatters` save time if they are at hand. It returns each donor's total weight, (B, n), with
    NaN for the programs that it leaves unsolved.
    """
    (count, length), pool = (
        donors.shape[-2:],
        _Donors(donors, first(donors).mean(axis=0), intercept),
    )
    sample = pool.centred(first(donors))
    size = float(np.vdot(sample, sample)) / count
    faint, support = ridge <= _REAL_RIDGE * size, counts > 0
    if count <= length:
        weights = np.full(counts.shape, np.nan)
    else:
        if scatter is None:
            likely = support & (guess | faint)
            support = likely | (support & ~likely.any(axis=1, keepdims=True))
            systems = recounted_grams(pool.extended(donors), counts * support)
        else:
            heads = counts.sum(axis=1, keepdims=True)
            means = pool.extended(times(counts, donors) / heads)
            systems = (heads * means)[:, :, None] * means[:, None]
            systems[:, :-1, :-1] += scatter
        np.einsum("bii->bi", systems)[:, :-1] += max(ridge, 1e-14 * size * count)
        weights = _dual(pool, pool.extended(targets), counts, faint, size, support, systems)
    rest = np.isnan(weights[:, 0]).nonzero()[0]
    # Without a ridge no support is much larger than the observations, however many the donors.
    factored = faint and count > _MANY_PER_OBSERVATION * length
    entries = count**2 * (len(rest) if donors.ndim == 3 else 1)
    if len(rest) and (factored or entries <= _MOST_GRAM_ENTRIES):
        donors, targets = pool.centred(some(donors, rest)), pool.centred(targets[rest])
        shifts = times(targets, donors.mT) - np.vecdot(targets, targets)[:, None] / 2
        rank, allowed = length + 1 if faint else count, counts[rest] > 0
        base = donors if factored else donors @ donors.mT
        grams = Grams(base, shifts, ridge / counts[rest].clip(1), rank, factored)
        support = likely_support(sample, targets, allowed, 0.0 if faint else ridge)
        weights[rest] = pivot(grams, allowed, support)
    return weights


def recount_observations(
    points: Floats,
    counts: Floats,
    penalty: float,
    intercept: bool,
    guess: Flags | None = None,
    scatter: Floats | None = None,
) -> Floats:
    """Solve B simplex programs that hold (B, m) copies of the observations.

    `points`, the gaps between donors and target, is (m, n) or (B, m, n). `guess` marks donors
    likely to have weight, and with an intercept the points' `scatters` save time if they are at
    hand. It returns (B, n) weights, with NaN for the programs that it leaves unsolved.
    """
    count, sizes = points.shape[-1], counts.sum(axis=1, keepdims=True)
    solutions = np.ones((len(counts), count)) * (True if guess is None else guess)
    solutions[~solutions.any(axis=1)] = 1.0
    ridges = sizes * penalty**2
    if intercept and scatter is not None:
        return _from_grams(scatter, ridges, solutions > 0)
    points = points - intercept * first(points).mean(axis=0)
    if guess is not None and points.ndim == 2 and guess.ndim == 1 and guess.sum() > len(points) + 1:
        return _without_observations(points.T, counts, ridges[:, 0], intercept, guess)
    # Of many donors, only a pool around the guess is solved for, and grown until none is missed.
    pool, active = solutions.any(axis=0) | (count <= _SMALL_POOL), np.arange(len(counts))
    while len(active) and len(active) * pool.sum() ** 2 <= _MOST_GRAM_ENTRIES:
        gaps, copies, weights = some(points, active), counts[active], solutions[active]
        grams = (scatters if intercept else recounted_grams)(gaps[..., pool], copies)
        weights[:, pool] = _from_grams(grams, ridges[active], weights[:, pool] > 0)
        weights[np.isnan(weights).any(axis=1)] = np.nan
        solutions[active] = weights
        if pool.all():
            return solutions
        errors = times(weights, gaps.mT)
        errors -= intercept * np.vecdot(errors, copies)[:, None] / sizes[active]
        slopes = times(errors * copies, gaps) + ridges[active] * weights
        levels = np.vecdot(slopes, weights) + TIE * np.einsum("bii->b", grams) / pool.sum()
        missed = (slopes <= levels[:, None]) & ~pool
        pool, active = pool | missed.any(axis=0), active[missed.any(axis=1)]
    solutions[active] = np.nan
    return solutions


def _without_observations(
    points: Floats, counts: Floats, ridges: Floats, intercept: bool, guess: Flags
) -> Floats:
    """`recount_observations` by the dual, where more of the (n, m) points have weight than m.

    An observation that counts c times has a ridge of 1 / c on its unknown, and one that is left
    out has none. With an intercept, the unknowns sum to zero.
    """
    (count, length), total = points.shape, len(counts)
    pool = _Donors(points, points.mean(axis=0), False)
    rows, origin = pool.extended(points), pool.extended(np.zeros((1, length)))
    size = float(np.vdot(rows[:, :-1], rows[:, :-1])) / count
    gram, weights = rows[guess].T @ rows[guess], np.empty((total, count))
    for batch in in_batches(total, max(count, 3 * length**2)):
        kept = np.pad(counts[batch] > 0, ((0, 0), (0, 1)))
        projectors = np.eye(length + 1) * kept[:, None]
        projectors -= intercept * kept[..., None] * (kept / kept.sum(axis=1)[:, None])[:, None]
        projectors[:, -1, -1] = 1.0
        floored = np.maximum(ridges[batch], 1e-14 * size * count)
        systems = np.tile(gram, (len(kept), 1, 1))
        np.einsum("bii->bi", systems)[:, :-1] += floored[:, None] / counts[batch].clip(1)
        copies, faint = np.ones((len(kept), count)), ridges.min() <= _REAL_RIDGE * size
        targets, support = origin.repeat(len(kept), axis=0), np.tile(guess, (len(kept), 1))
        weights[batch] = _dual(pool, targets, copies, faint, size, support, systems, projectors)
    return weights


def _from_grams(grams: Floats, ridges: Floats, support: Flags) -> Floats:
    zeros = np.zeros(support.shape)
    return pivot(Grams(grams, zeros, zeros + ridges, support.shape[1]), zeros == 0, support)


def _dual(
    donors: _Donors,
    targets: Floats,
    counts: Floats,
    faint: bool,
    size: float,
    support: Flags,
    systems: Floats,
    projectors: Floats | None = None,
) -> Floats:
    """For more donors than observations, with the (B, m + 1) targets extended like them.

    The weight of a donor is its row times m + 1 unknowns, or zero if that is negative. `systems`
    are the Gram matrices of the first `support` with the ridge, which may be `faint`, and are
    overwritten. `projectors` (B, m + 1, m + 1) confine the unknowns to subspaces.
    """
    (total, count), allowed = counts.shape, counts > 0
    unknowns, solved, active = np.zeros(targets.shape), np.zeros(total, bool), np.arange(total)
    # In a small batch, picking out the rows that change costs more than it saves.
    few = donors.rows.ndim == 2 and total * donors.rows.size < 50_000
    small = donors.extended(donors.rows) if few else None
    for _ in range(15):
        if projectors is None:
            unknowns[active] = solve_definite(systems, targets[active])
        else:
            onto = projectors[active]
            confined = onto @ systems @ onto + size * count * (np.eye(onto.shape[1]) - onto)
            unknowns[active] = solve_definite(confined, times(targets[active], onto))
        following = (donors.times(unknowns, active) > 0) & allowed[active]
        sound = following.any(axis=1)
        if faint:
            # The unknowns of a target outside the donors' hull grow until rounding spoils them.
            sound &= np.linalg.norm(unknowns[active, :-1], axis=1) * size**0.5 * count < 1e3
        changed = following != support
        solved[active] = done = sound & ~changed.any(axis=1)
        if not len(going := np.flatnonzero(sound & ~done)):
            break
        active, support, systems = active[going], following[going], some(systems, going)
        if small is None:
            places, real = padded(changed[going])
            at, rows = (
                (np.arange(len(going))[:, None], places),
                rows_at(donors.rows, active, places),
            )
            copies = counts[active[:, None], places] * np.where(support[at], real, -1 * real)
            rows = donors.extended(rows)
        else:
            copies, rows = counts[active] * changed[going] * (2 * support - 1), small
        systems += (rows * copies[..., None]).mT @ rows
    unknowns[~solved] = np.nan
    weights = donors.times(unknowns, np.arange(total))
    np.maximum(weights, 0.0, out=weights)
    weights *= counts
    return weights
