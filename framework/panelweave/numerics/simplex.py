"""The exact minimiser of `|w @ points|^2 + ridge |w|^2` over the simplex.

`points` is (n, m): each donor minus the target. No route forms an n x n matrix for large n.

- Few donors: one non-negative least-squares problem, whose normalised solution is the answer.
- Many donors and a real ridge: Newton's method on the dual, which has m unknowns.
- Many donors and a vanishing ridge: least squares on a small working pool finds the nearest
  point of the donors' hull. If many weightings reach it, the dual picks the most even one.

An answer that misses its duality gap is sought again on the working pool, which cannot diverge.
"""

import attrs
import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from panelweave.numerics.arrays import Flags, Floats, Index

# All are relative to the mean squared length of the points.
_SMALLEST_RIDGE = 1e-16
_TIE = 1e-10
_FAINT = 1e-8
_ACCEPTED_GAP = 1e-8

_FEW = 48
_LARGEST_POOL = 2000


@attrs.frozen(eq=False)
class Minimum:
    """A simplex program's (n,) weights, and a bound on the objective's excess over its minimum."""

    weights: Floats
    gap: float
    converged: bool


def minimise_on_simplex(points: Floats, ridge: float, start: Floats | None = None) -> Minimum:
    """Find the (n,) weights on the simplex that minimise `|w @ points|^2 + ridge |w|^2`.

    `points` is (n, m): each donor minus the target. `start` (n,) only speeds it up.
    """
    count, length = points.shape
    size = float(np.einsum("ij,ij->", points, points)) / count
    if count == 1 or size == 0.0:
        return Minimum(np.full(count, 1 / count), 0.0, True)
    ridge = max(ridge, _SMALLEST_RIDGE * size)
    few = count <= max(_FEW, length)
    if ridge <= _TIE * size:
        weights = _vanishing(points, ridge, size, few)
    elif few:
        weights, unique = _least_squares(points, ridge, size)
        if not unique and ridge <= _FAINT * size:
            weights = _with_ties_settled(points, weights, ridge, size)
    else:
        weights = _dual(points, ridge, size, start)
    gap, accepted = duality_gap(points, ridge, weights), _ACCEPTED_GAP * (size + ridge)
    if not gap <= accepted:
        other = _working_pool(points, ridge, size)
        if not gap <= (other_gap := duality_gap(points, ridge, other)):
            weights, gap = other, other_gap
    return Minimum(weights, gap, gap <= accepted)


def duality_gap(points: Floats, ridge: float, weights: Floats) -> float:
    """Bound how far (n,) `weights` leave the objective of `minimise_on_simplex` from its least."""
    slopes = points @ (weights @ points) + ridge * weights
    return max(2 * float(slopes @ weights - slopes.min()), 0.0)


def from_gram(gram: Floats, ridge: float, size: float) -> Floats | None:
    """The minimiser from `points @ points.T`, unless that is too ill-conditioned to trust."""
    system = gram / (size + ridge) + 1.0
    system.flat[:: len(gram) + 1] += ridge / (size + ridge)
    factor, failed = lapack.dpotrf(system.T, overwrite_a=True)
    if failed or factor.diagonal().min() <= 1e-3:
        return None
    target = lapack.dtrtrs(factor, np.ones((len(gram), 1)), trans=1)[0][:, 0]
    solution: Floats = nnls(factor, target, maxiter=30 * len(gram))[0]
    return solution / float(solution.sum())


def _least_squares(points: Floats, ridge: float, size: float) -> tuple[Floats, bool]:
    """The minimiser, and whether the points are independent enough to make it unique."""
    count, length = points.shape
    if count <= length and (quick := from_gram(points @ points.T, ridge, size)) is not None:
        return quick, True
    scale = (size + ridge) ** -0.5
    top = np.linalg.qr(points.T, mode="r") if length > 2 * count else points.T
    system = np.vstack([top * scale, np.eye(count) * (ridge**0.5 * scale), np.ones(count)])
    target = np.zeros(len(system))
    target[-1] = 1.0
    solution = nnls(system, target, maxiter=30 * count)[0]
    return solution / solution.sum(), False


def _with_ties_settled(points: Floats, weights: Floats, ridge: float, size: float) -> Floats:
    """Solve again on the support, less the residual that no weights there can change.

    Next to that residual, rounding would hide part of a faint ridge.
    """
    support, settled = weights > 0, np.zeros(len(points))
    nearest, edges = weights @ points, points[support] - points[support][0]
    _, lengths, directions = np.linalg.svd(edges, full_matrices=False)
    directions = directions[lengths > 1e-13 * size**0.5]
    residual = nearest - directions @ nearest @ directions
    settled[support] = _least_squares(points[support] - residual, ridge, size)[0]
    return settled


def _vanishing(points: Floats, ridge: float, size: float, few: bool) -> Floats:
    if few:
        weights, unique = _least_squares(points, ridge, size)
        if unique:
            return weights
    else:
        weights = _working_pool(points, _SMALLEST_RIDGE * size, size)
    nearest = weights @ points
    face = ((points @ nearest <= nearest @ nearest + _TIE * size) | (weights > 0)).nonzero()[0]
    tied = points if len(face) == len(points) else points[face]
    if len(face) <= points.shape[1] + 1 and _independent(tied, size):
        if few:
            return weights
    elif nearest @ nearest > _TIE**2 * size:
        # Rounding hides the ridge next to a large residual, which would leave ties to the order
        # of the donors. Seen from the nearest point the residual is zero, and the ridge decides.
        tied = tied - nearest
    weights = np.zeros(len(points))
    if len(face) <= max(_FEW, points.shape[1] + 1):
        weights[face] = _least_squares(tied, ridge, size)[0]
    else:
        weights[face] = _dual(tied, ridge, size, None)
    return weights


def _independent(points: Floats, size: float) -> bool:
    factor, failed = lapack.dpotrf(points @ points.T / size + 1.0)
    return not failed and bool(factor.diagonal().min() > 1e-4)


def _working_pool(points: Floats, ridge: float, size: float) -> Floats:
    """Solve on a few donors, swap in the best, repeat."""
    count, length = points.shape
    batch = min(max(length // 2, 16), 64, count)
    pool: Index = np.argpartition(np.einsum("ij,ij->i", points, points), batch - 1)[:batch]
    weights, lowest = np.zeros(count), np.inf
    while True:
        members = points[pool]
        pooled = _least_squares(members, ridge, size)[0]
        nearest = pooled @ members
        slopes, level = points @ nearest, float(nearest @ nearest + ridge * pooled @ pooled)
        slopes[pool] = np.inf
        best = np.argpartition(slopes, batch - 1)[:batch]
        best = best[slopes[best] < level - 1e-14 * size]
        if not len(best) or level >= lowest or len(pool) > _LARGEST_POOL:
            weights[pool] = pooled
            return weights
        pool, lowest = np.concatenate([pool[pooled > 0], best]), level


def _project(scores: Floats) -> Floats:
    """The nearest point of the simplex. The scores are shifted in place so the largest is zero."""
    scores -= scores.max()
    ordered = scores[scores > -1.0]
    ordered.sort()
    threshold = ((ordered[::-1].cumsum() - 1.0) / np.arange(1, len(ordered) + 1)).max()
    nearest: Floats = np.maximum(scores - threshold, 0.0)
    return nearest


def _dual(points: Floats, ridge: float, size: float, start: Floats | None) -> Floats:
    """Find u with `ridge u = w @ points`, where w projects `-points @ u` on the simplex.

    Newton's steps are only local when the ridge is small, so it is lowered in stages.
    """
    # A small ridge makes long steps, whose rounding further passes remove.
    stages = [ridge] * (1 if ridge > 1e-4 * size else 4)
    while stages[-1] < 1e-2 * size:
        stages.append(stages[-1] * 30)
    support = np.ones(len(points), bool) if start is None else start > 0
    multiplier = _solve(*_curvature(points, support, stages[-1]))
    scores: Floats = points @ -multiplier
    weights = _project(scores)
    for stage in reversed(stages):
        previous = weights
        weights, multiplier, scores = _newton(points, stage, weights, multiplier, scores)
        if stage < 1e-7 * size and np.abs(weights - previous).max() <= 1e-10 * weights.max():
            break
    return weights


def _newton(
    points: Floats, ridge: float, weights: Floats, multiplier: Floats, scores: Floats
) -> tuple[Floats, Floats, Floats]:
    """Scores are updated, never rebuilt: u grows as 1 / ridge, and rebuilding would round them."""
    for _ in range(100):
        support = weights > 0
        slope = ridge * multiplier - weights @ points
        step = _solve(_curvature(points, support, ridge)[0], slope)
        moves, descent = points @ step, float(slope @ step)
        if not descent > 1e-22:
            break
        # The search follows the dual's derivative along the step, which rises from -descent.
        low, high, fraction, rates = 0.0, 1.0, 1.0, [-descent, 0.0]
        for _ in range(40):
            trial = scores + fraction * moves
            proposed = _project(trial)
            if fraction == 1.0 and ((proposed > 0) == support).all():
                # The dual is quadratic while the support holds, so the full step was exact.
                return proposed, multiplier - step, trial
            rate = float((proposed - weights) @ moves + fraction * ridge * (step @ step)) - descent
            if rate <= 0.3 * descent and (fraction == 1.0 or rate >= -0.5 * descent):
                # Past the lowest point the dual may have risen above where the step began.
                curved = (proposed - weights) @ (trial - (proposed + weights) / 2)
                if (
                    rate <= 0
                    or curved + ridge * (step @ step) * fraction**2 / 2 < fraction * descent
                ):
                    break
            low, high = (low, fraction) if rate > 0 else (fraction, high)
            rates[int(rate > 0)] = rate
            fraction = low + (high - low) * min(max(rates[0] / (rates[0] - rates[1]), 0.1), 0.9)
        weights, multiplier, scores = proposed, multiplier - fraction * step, trial
    return weights, multiplier, scores


def _curvature(points: Floats, support: Flags, ridge: float) -> tuple[Floats, Floats]:
    """The ridge plus the scatter of the supporting points, and their mean."""
    rows, length = support.nonzero()[0], points.shape[1]
    scatter, total = np.zeros((length, length)), np.zeros(length)
    for first in range(0, len(rows), 8192):
        chunk = points.take(rows[first : first + 8192], axis=0)
        scatter += chunk.T @ chunk
        total += np.ones(len(chunk)) @ chunk
    centre = total / len(rows)
    floor = 1e-14 * scatter.trace()
    scatter -= total[:, None] * centre
    scatter.flat[:: length + 1] += max(ridge, floor)
    return scatter, centre


def _solve(matrix: Floats, vector: Floats) -> Floats:
    solution: Floats
    _, solution, failed = lapack.dposv(matrix, vector)
    return np.linalg.lstsq(matrix, vector)[0] if failed else solution
