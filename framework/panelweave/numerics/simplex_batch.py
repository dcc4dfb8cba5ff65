"""Many simplex programs that differ only in how often each donor, or observation, counts.

A Gram matrix is built once and updated for each. Both routines return exact minimisers, with NaN
for any program too ill-conditioned or too slow to settle, which is left to the careful solver.
"""

import numpy as np
from scipy.linalg import lapack

from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.simplex import from_gram


def _add_outer(gram: Floats, vectors: Floats, change: Floats) -> None:
    at = change.nonzero()[0]
    moved = vectors.take(at, axis=0)
    gram += (moved.T * change[at]) @ moved


def recount_donors(
    donors: Floats, targets: Floats, counts: Floats, ridge: float, guess: Flags
) -> Floats:
    """(B, n): each donor's total weight, for (n, m) donors, (B, m) targets and (B, n) copies.

    A primal-dual active set: solve with the support held, let the weights' signs pick the next
    support, and stop when it repeats, which is the condition for a minimum.
    """
    centre = donors.mean(axis=0)
    donors, targets = donors - centre, targets - centre
    found = np.full(counts.shape, np.nan)
    if ridge <= 1e-5 * np.vdot(donors, donors) / len(donors):
        return found
    first = donors[guess].T @ donors[guess] + ridge * np.eye(donors.shape[1])
    grams, held = np.tile(first, (len(counts), 1, 1)), np.tile(guess * 1.0, (len(counts), 1))
    open_, active = np.arange(len(counts)), counts * guess
    empty = ~active.any(axis=1)
    active[empty] = counts[empty]
    for _ in range(15):
        sizes, totals = active.sum(axis=1, keepdims=True), active @ donors
        means = totals / sizes
        multipliers, changes = means - targets[open_], active - held
        for row, program in enumerate(open_):
            _add_outer(grams[program], donors, changes[row])
            scatter = grams[program] - totals[row, :, None] * means[row]
            multipliers[row] = lapack.dposv(scatter.T, multipliers[row], overwrite_a=True)[1]
        weights = multipliers @ -donors.T
        weights += 1 / sizes + np.einsum("ij,ij->i", means, multipliers)[:, None]
        following = counts[open_] * (weights > 0)
        done = (following == active).all(axis=1)
        found[open_[done]] = weights[done] * active[done]
        open_, held, active = open_[~done], active[~done], following[~done]
        if not len(open_):
            break
    return found


def recount_observations(points: Floats, counts: Floats, penalty: float, intercept: bool) -> Floats:
    """(B, n) weights, for (m, n) gaps between donors and target, and (B, m) copies of each row."""
    if intercept:
        points = points - points.mean(axis=0)
    whole, found = points.T @ points, np.full((len(counts), points.shape[1]), np.nan)
    sizes, totals = counts.sum(axis=1), counts @ points * intercept
    for program, change in enumerate(counts - 1):
        gram = whole - totals[program, :, None] * (totals[program] / sizes[program])
        _add_outer(gram, points, change)
        size = float(gram.trace()) / len(gram)
        if size > 1e-6 * whole.trace() / len(gram):
            weights = from_gram(gram, sizes[program] * penalty**2, size)
            found[program] = np.nan if weights is None else weights
    return found
