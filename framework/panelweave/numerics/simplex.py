"""The exact minimiser of `|w @ points|^2 + ridge |w|^2` over the simplex.

`points` is (n, m): each donor minus the target. No route forms an n x n matrix for large n.

- Few donors: one non-negative least-squares problem, whose normalised solution is the answer.
- Many donors and a real ridge: Newton's method on the dual, which has m unknowns.
- Many donors and a vanishing ridge: least squares on a small working pool finds the nearest
  point of the donors' hull. If many weightings reach it, the dual picks the most even one.
"""

import attrs
import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from panelweave.numerics.arrays import Floats, Index

# All are relative to the mean squared length of the points.
_SMALLEST_RIDGE = 1e-16
_VANISHING_RIDGE = 1e-8
_TIE = 1e-10
_ACCEPTED_GAP = 1e-8

_FEW = 48


@attrs.frozen(eq=False)
class Minimum:
    """The weights, and the duality gap: a bound on the objective's excess over its minimum."""

    weights: Floats
    gap: float
    converged: bool


def minimise_on_simplex(points: Floats, ridge: float, start: Floats | None = None) -> Minimum:
    """Solve the program. `start` only speeds it up."""
    count, length = points.shape
    size = float(np.einsum("ij,ij->", points, points)) / count
    if count == 1 or size == 0.0:
        return Minimum(np.full(count, 1 / count), 0.0, True)
    ridge = max(ridge, _SMALLEST_RIDGE * size)
    few = count <= max(_FEW, length)
    if ridge <= _VANISHING_RIDGE * size:
        weights = _vanishing(points, ridge, size, few)
    elif few:
        weights = _least_squares(points, ridge, size)[0]
    else:
        weights = _dual(points, ridge, size, start)
    gap = duality_gap(points, ridge, weights)
    if gap > _ACCEPTED_GAP * (size + ridge) and not few:
        pooled = _working_pool(points, ridge, size, limit=2000)
        if (better := duality_gap(points, ridge, pooled)) < gap:
            weights, gap = pooled, better
    return Minimum(weights, gap, gap <= _ACCEPTED_GAP * (size + ridge))


def duality_gap(points: Floats, ridge: float, weights: Floats) -> float:
    """How much lower the objective could be, at most."""
    slopes = points @ (weights @ points) + ridge * weights
    return max(2 * float(slopes @ weights - slopes.min()), 0.0)


def _least_squares(points: Floats, ridge: float, size: float) -> tuple[Floats, bool]:
    """The minimiser, and whether the points are independent enough to make it unique."""
    count, length = points.shape
    scale = (size + ridge) ** -0.5
    if count <= length:
        gram = points @ points.T * scale**2 + 1.0
        gram.flat[:: count + 1] += ridge * scale**2
        factor, failed = lapack.dpotrf(gram)
        # Forming the Gram matrix squares the condition number, so it serves only when that is low.
        if not failed and factor.diagonal().min() > 1e-3:
            target = lapack.dtrtrs(factor, np.ones(count), trans=1)[0]
            solution = nnls(factor, target, maxiter=30 * count)[0]
            return solution / solution.sum(), True
    top = np.linalg.qr(points.T, mode="r") if length > 2 * count else points.T
    system = np.vstack([top * scale, np.eye(count) * (ridge**0.5 * scale), np.ones(count)])
    target = np.zeros(len(system))
    target[-1] = 1.0
    solution = nnls(system, target, maxiter=30 * count)[0]
    return solution / solution.sum(), False


def _vanishing(points: Floats, ridge: float, size: float, few: bool) -> Floats:
    if few:
        weights, unique = _least_squares(points, ridge, size)
        if unique:
            return weights
    else:
        weights = _working_pool(points, ridge, size, limit=None)
    nearest = weights @ points
    slopes = points @ nearest
    face = ((slopes <= nearest @ nearest + _TIE * size + 2 * ridge) | (weights > 0)).nonzero()[0]
    # Rounding hides the ridge next to a large residual, which would leave ties to the order of
    # the donors. Seen from the nearest point the residual is zero, and the ridge decides.
    tied = points if len(face) == len(points) else points[face]
    if len(face) <= points.shape[1] and _independent(tied, size):
        return weights
    weights = np.zeros(len(points))
    if len(face) <= _FEW:
        weights[face] = _least_squares(tied - nearest, ridge, size)[0]
    else:
        inside = nearest @ nearest <= _TIE * size
        weights[face] = _dual(tied if inside else tied - nearest, ridge, size, None)
    return weights


def _independent(points: Floats, size: float) -> bool:
    factor, failed = lapack.dpotrf(points @ points.T / size + 1.0)
    return not failed and bool(factor.diagonal().min() > 1e-4)


def _working_pool(points: Floats, ridge: float, size: float, limit: int | None) -> Floats:
    """Solve on a few donors, swap in those that would help most, and repeat.

    Without a `limit` on the pool, stop once the fit is perfect: the dual takes over from there.
    """
    count, length = points.shape
    batch = min(max(length // 2, 16), 64, count)
    pool: Index = np.argpartition(np.einsum("ij,ij->i", points, points), batch - 1)[:batch]
    weights = np.zeros(count)
    for _ in range(1000):
        members = points[pool]
        found = _least_squares(members, ridge, size)[0]
        weights[:] = 0.0
        weights[pool] = found
        nearest = found @ members
        slopes = points @ nearest
        slopes[pool] = np.inf
        best = np.argpartition(slopes, batch - 1)[:batch]
        level = nearest @ nearest + (0.0 if limit is None else ridge * (found @ found))
        best = best[slopes[best] < level - 1e-15 * size]
        full = nearest @ nearest <= _TIE**2 * size if limit is None else len(pool) > limit
        if full or not len(best) or (limit is None and (found > 0).sum() > length + 1):
            break
        pool = np.concatenate([pool[found > 0], best])
    return weights


def project_on_simplex(values: Floats) -> Floats:
    """The nearest point of the simplex."""
    shifted = values - values.max()
    ordered = np.sort(shifted[shifted > -1.0])[::-1]
    threshold = ((ordered.cumsum() - 1.0) / np.arange(1, len(ordered) + 1)).max()
    nearest: Floats = np.maximum(shifted - threshold, 0.0)
    return nearest


def _dual(points: Floats, ridge: float, size: float, start: Floats | None) -> Floats:
    """Lower the ridge in stages when it is small, since Newton's steps are then only local."""
    if start is not None and ridge > 1e-4 * size:
        weights, _, done = _newton(points, ridge, None, start)
        if done:
            return weights
    stages = [ridge]
    while stages[-1] < 1e-3 * size:
        stages.append(stages[-1] * 30)
    multiplier, weights = None, np.full(len(points), 1 / len(points))
    for stage in reversed(stages):
        previous = weights
        weights, multiplier, _ = _newton(points, stage, multiplier, weights)
        if stage < 1e-7 * size and np.abs(weights - previous).max() <= 1e-9 * weights.max():
            break
    return weights


def _newton(
    points: Floats, ridge: float, multiplier: Floats | None, start: Floats
) -> tuple[Floats, Floats, bool]:
    """Find u with `ridge u = w @ points`, where w projects `-points @ u` on the simplex."""

    def evaluate(u: Floats) -> tuple[Floats, float]:
        scores = points @ -u
        w = project_on_simplex(scores)
        return w, float(w @ scores - (w @ w - ridge * (u @ u)) / 2)

    if multiplier is None:
        hessian, centre = _curvature(points, start > 0, ridge)
        multiplier = _solve(hessian, centre)
    weights, value = evaluate(multiplier)
    for _ in range(100):
        support = weights > 0
        slope = ridge * multiplier - weights @ points
        step = _solve(_curvature(points, support, ridge)[0], slope)
        descent, fraction = float(slope @ step), 1.0
        while True:
            trial = multiplier - fraction * step
            weights, lower = evaluate(trial)
            if fraction == 1.0 and np.array_equal(weights > 0, support):
                # The dual is quadratic while the support holds, so the full step was exact.
                return weights, trial, True
            if lower <= value - 1e-4 * fraction * descent + 1e-14 * abs(value) or fraction < 1e-9:
                break
            fraction /= 2
        multiplier, value = trial, lower
        if fraction < 1e-9 or descent <= 1e-22 * abs(value):
            break
    return weights, multiplier, False


def _curvature(points: Floats, support: Floats | np.ndarray, ridge: float) -> tuple[Floats, Floats]:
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
