"""Many simplex programs that differ in how often each donor, or observation, counts.

All take their steps together: solve with the support held, let the signs pick the next support,
and stop when it repeats, which is the condition for a minimum. The answers are exact minimisers,
with NaN for any program that is ill-conditioned, tied or slow to settle, which is left to the
careful solver. A matrix may be shared, or have a first axis over the B programs.
"""

import numpy as np

from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.pivoting import TIE, Grams, likely_support, pivot
from panelweave.numerics.stacks import (
    first,
    outer_sums,
    padded,
    recounted_grams,
    scatters,
    solve_definite,
    some,
    sparse_outer_sums,
    times,
)

_REAL_RIDGE = 1e-5
"""Relative to the mean squared length of the points."""

_SMALL_POOL = 64
_MOST_GRAM_ENTRIES = 20_000_000


def recount_donors(
    donors: Floats,
    targets: Floats,
    counts: Floats,
    ridge: float,
    guess: Flags,
    scatter: Floats | None = None,
) -> Floats:
    """Solve B simplex programs that hold (B, n) copies of the donors, for (B, m) targets.

    `donors` is (n, m) or (B, n, m), and `guess` marks those likely to have weight, and their
    `scatters` save time if they are at hand. It returns each donor's total weight, (B, n), with
    NaN for the programs that it leaves unsolved.
    """
    count, length = donors.shape[-2:]
    centre, extended = first(donors).mean(axis=0), np.empty((*donors.shape[:-1], length + 1))
    extended[..., -1] = 1.0
    donors, targets = np.subtract(donors, centre, out=extended[..., :-1]), targets - centre
    size = float(np.einsum("ij,ij->", first(donors), first(donors))) / count
    faint = ridge <= _REAL_RIDGE * size
    if count <= length:
        found = np.full(counts.shape, np.nan)
    elif scatter is None:
        support = (counts > 0) & (guess | faint)
        support |= (counts > 0) & ~support.any(axis=1, keepdims=True)
        systems = recounted_grams(extended, counts * support)
        found = _dual(extended, targets, counts, ridge, size, support, systems)
    else:
        totals = times(counts, extended)
        systems = (totals / totals[:, -1:])[:, :, None] * totals[:, None]
        systems[:, :-1, :-1] += scatter
        found = _dual(extended, targets, counts, ridge, size, counts > 0, systems)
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
    found = np.ones((len(counts), count)) * (True if guess is None else guess)
    found[~found.any(axis=1)] = 1.0
    ridges = sizes * penalty**2
    if intercept and scatter is not None:
        return _from_grams(scatter, ridges, found > 0)
    points = points - intercept * first(points).mean(axis=0)
    # Of many donors, only a pool around the guess is solved for, and grown until none is missed.
    pool, open_ = found.any(axis=0) | (count <= _SMALL_POOL), np.arange(len(counts))
    while len(open_) and len(open_) * pool.sum() ** 2 <= _MOST_GRAM_ENTRIES:
        own, copies, weights = some(points, open_), counts[open_], found[open_]
        grams = (
            scatters(own[..., pool], copies) if intercept else outer_sums(copies, own[..., pool])
        )
        weights[:, pool] = _from_grams(grams, ridges[open_], weights[:, pool] > 0)
        weights[np.isnan(weights).any(axis=1)] = np.nan
        found[open_], errors = weights, times(weights, own.mT)
        errors -= intercept * np.vecdot(errors, copies)[:, None] / sizes[open_]
        slopes = times(errors * copies, own) + ridges[open_] * weights
        levels = np.vecdot(slopes, weights) + TIE * np.einsum("bii->b", grams) / pool.sum()
        missed = (slopes <= levels[:, None]) & ~pool
        pool, open_ = pool | missed.any(axis=0), open_[missed.any(axis=1)]
    found[open_] = np.nan
    return found


def _from_grams(grams: Floats, ridges: Floats, support: Flags) -> Floats:
    zeros = np.zeros(support.shape)
    return pivot(Grams(grams, zeros, zeros + ridges, support.shape[1]), zeros == 0, support)


def _dual(
    donors: Floats,
    targets: Floats,
    counts: Floats,
    ridge: float,
    size: float,
    support: Flags,
    systems: Floats,
) -> Floats:
    """For more donors than observations. `donors` has a last column of ones.

    The weight of a donor is its row times m + 1 unknowns, or zero if that is negative. `systems`
    are the Gram matrices of the first `support`, and are overwritten.
    """
    (total, count), length = counts.shape, targets.shape[1]
    sides, allowed = np.column_stack([targets, np.ones(total)]), counts > 0
    systems[:, range(length), range(length)] += max(ridge, 1e-14 * size * count)
    answers, open_ = np.full(sides.shape, np.nan), np.arange(total)
    for _ in range(15):
        unknowns = solve_definite(systems, sides[open_])
        following = (times(unknowns, some(donors, open_).mT) > 0) & allowed[open_]
        sound = following.any(axis=1)
        if ridge <= _REAL_RIDGE * size:
            # The unknowns of a target outside the donors' hull grow until rounding spoils them.
            sound &= np.linalg.norm(unknowns[:, :-1], axis=1) * size**0.5 * count < 1e3
        changed = following != support
        done = sound & ~changed.any(axis=1)
        answers[open_[done]] = unknowns[done]
        if not len(going := np.flatnonzero(sound & ~done)):
            break
        open_, support, systems = open_[going], following[going], some(systems, going)
        places, real = padded(changed[going])
        signs = np.where(np.take_along_axis(support, places, 1), 1.0, -1.0) * real
        systems += sparse_outer_sums(
            signs * counts[open_[:, None], places], places, some(donors, open_)
        )
    weights = times(answers, donors.mT)
    np.maximum(weights, 0.0, out=weights)
    weights *= counts
    return weights
