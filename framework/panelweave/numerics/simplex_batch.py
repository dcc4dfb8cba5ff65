"""Many simplex programs that differ in how often each donor, or observation, counts.

All take their steps together: solve with the support held, let the signs pick the next support,
and stop when it repeats, which is the condition for a minimum. The answers are exact minimisers,
with NaN for any program that is ill-conditioned, tied or slow to settle, which is left to the
careful solver. A matrix may be shared, or have a first axis over the B programs.
"""

import numpy as np

from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.pivoting import TIE, Grams, likely_support, pivot
from panelweave.numerics.stacks import first, outer_sums, solve_definite, some, times

_REAL_RIDGE = 1e-5
"""Relative to the mean squared length of the points."""

_SMALL_POOL = 64
_MOST_GRAM_ENTRIES = 20_000_000


def recount_donors(
    donors: Floats, targets: Floats, counts: Floats, ridge: float, guess: Flags
) -> Floats:
    """Solve B simplex programs that hold (B, n) copies of the donors, for (B, m) targets.

    `donors` is (n, m) or (B, n, m), and `guess` marks those likely to have weight. It returns each
    donor's total weight, (B, n), with NaN for the programs that it leaves unsolved.
    """
    count, length = donors.shape[-2:]
    centre, extended = first(donors).mean(axis=0), np.empty((*donors.shape[:-1], length + 1))
    extended[..., -1] = 1.0
    donors, targets = np.subtract(donors, centre, out=extended[..., :-1]), targets - centre
    size = float(np.einsum("ij,ij->", first(donors), first(donors))) / count
    faint, found = ridge <= _REAL_RIDGE * size, np.full(counts.shape, np.nan)
    if count > length:
        support = (counts > 0) & (guess | faint)
        support |= (counts > 0) & ~support.any(axis=1, keepdims=True)
        found = _dual(extended, targets, counts, ridge, size, support)
    rest = np.isnan(found[:, 0]).nonzero()[0]
    if len(rest) and count**2 * (len(rest) if donors.ndim == 3 else 1) <= _MOST_GRAM_ENTRIES:
        donors, targets, allowed = some(donors, rest), targets[rest], counts[rest] > 0
        shifts = times(targets, donors.mT) - np.vecdot(targets, targets)[:, None] / 2
        rank = length + 1 if faint else count
        grams = Grams(donors @ donors.mT, shifts, ridge / counts[rest].clip(1), rank)
        sample = first(donors) - (middle := first(donors).mean(axis=0))
        support = likely_support(sample, targets - middle, allowed, 0.0 if faint else ridge)
        found[rest] = pivot(grams, allowed, support)
    return found


def recount_observations(
    points: Floats, counts: Floats, penalty: float, intercept: bool, guess: Flags | None = None
) -> Floats:
    """Solve B simplex programs that hold (B, m) copies of the observations.

    `points`, the gaps between donors and target, is (m, n) or (B, m, n), and `guess` marks donors
    likely to have weight. It returns (B, n) weights, with NaN for the programs left unsolved.
    """
    if intercept:
        points = points - first(points).mean(axis=0)
    count, sizes = points.shape[-1], counts.sum(axis=1, keepdims=True)
    means, ridges = times(counts, points) * (intercept / sizes), sizes * penalty**2
    found = np.ones((len(counts), count)) * (True if guess is None else guess)
    found[~found.any(axis=1)] = 1.0
    # Of many donors, only a pool around the guess is solved for, and grown until none is missed.
    pool, open_ = found.any(axis=0) | (count <= _SMALL_POOL), np.arange(len(counts))
    while len(open_):
        if len(open_) * pool.sum() ** 2 > _MOST_GRAM_ENTRIES:
            found[open_] = np.nan
            break
        own, copies, centres = some(points, open_), counts[open_], means[open_]
        base = _recounted_grams(own if pool.all() else own[..., pool], copies)
        base -= (sizes[open_] * centres[:, pool])[:, :, None] * centres[:, None, pool]
        start, weights = found[open_][:, pool] > 0, np.zeros((len(open_), count))
        grams = Grams(base, 0.0 * start, ridges[open_] * np.ones(start.shape), count)
        weights[:, pool] = pivot(grams, np.ones_like(start), start)
        weights[np.isnan(weights).any(axis=1)] = np.nan
        found[open_] = weights
        if pool.all():
            break
        errors = times(weights, own.mT) - np.vecdot(weights, centres)[:, None]
        slopes = times(errors * copies, own) + ridges[open_] * weights
        missed = (slopes <= np.vecdot(slopes, weights)[:, None] + TIE * grams.sizes()) & ~pool
        pool, open_ = pool | missed.any(axis=0), open_[missed.any(axis=1)]
    return found


def _recounted_grams(rows: Floats, counts: Floats) -> Floats:
    """`outer_sums`, as an update of one Gram matrix for rows that mostly count once or never."""
    usual = 2 * np.count_nonzero(counts, axis=0) > len(counts)
    if rows.ndim == 3 and (counts == usual).mean() < 7 / 8:
        return outer_sums(counts, rows)
    grams, kept = outer_sums(counts - usual, rows), rows if usual.all() else rows[..., usual, :]
    grams += kept.mT @ kept
    return grams


def _dual(
    donors: Floats, targets: Floats, counts: Floats, ridge: float, size: float, support: Flags
) -> Floats:
    """For more donors than observations. `donors` has a last column of ones.

    The weight of a donor is its row times m + 1 unknowns, or zero if that is negative.
    """
    length, found = targets.shape[1], np.full(counts.shape, np.nan)
    active, open_ = counts * support, np.arange(len(counts))
    count = counts.shape[1]
    grams, sides = (
        _recounted_grams(donors, active),
        np.column_stack([targets, np.ones(len(counts))]),
    )
    grams[:, range(length), range(length)] += max(ridge, 1e-14 * size * count)
    for _ in range(15):
        unknowns, own = solve_definite(grams, sides[open_]), some(donors, open_)
        weights = times(unknowns, own.mT)
        following = counts[open_] * (weights > 0)
        done, sound = (following == active).all(axis=1), following.sum(axis=1) > 0
        if ridge <= _REAL_RIDGE * size:
            # The unknowns of a target outside the donors' hull grow until rounding spoils them.
            sound &= np.linalg.norm(unknowns[:, :-1], axis=1) * size**0.5 * count < 1e3
        found[open_[done & sound]] = weights[done & sound] * active[done & sound]
        if not len(going := (~done & sound).nonzero()[0]):
            break
        grams += outer_sums((following - active) * sound[:, None], own)
        open_, active, grams = open_[going], following[going], some(grams, going)
    return found
