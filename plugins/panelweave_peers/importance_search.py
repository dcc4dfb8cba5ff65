"""Finds the predictors' importance whose weights fit the outcome best.

Take the donors' gaps to the target, (n, P), as points. For importance v, the weights give the
point r of their convex hull that is nearest to zero in the v-weighted norm, and `u = v * r` is
normal to the hull there. The fit is flat or jagged in v, so the search moves among normals instead.

Scaled to `gaps @ u >= 1`, a normal is a *vertex* when P conditions hold with equality: k donors
lie on its face, and it is zero for all but k predictors. Some importance then reaches any weights
on those donors whose r has the signs of u, so the best of them solves a small convex program.
Neighbouring vertices differ in one condition, as in the simplex method, and the search always
tries the neighbours of the best vertex that it has not left yet.
"""

import heapq
from collections.abc import Iterator

import attrs
import numpy as np
from scipy.optimize import nnls

from panelweave.toolkit import Floats, Index, minimise_on_simplex

_LEAST_IMPORTANCE = 1e-8
"""Relative to the largest."""
_CONSTRAINT_WEIGHT = 1e3
_MOST_PATIENCE = 3000


@attrs.frozen(eq=False)
class Gaps:
    """Each donor less the target, in standardised `predictors` (n, P) and `outcomes` (n, m)."""

    predictors: Floats
    outcomes: Floats

    def error(self, weights: Floats) -> float:
        """The outcome's squared error under (n,) weights."""
        residual = weights @ self.outcomes
        return float(residual @ residual)

    def nearest(self, importance: Floats) -> Floats:
        """(n,): weights on the simplex that minimise the predictors' weighted squared gap."""
        scaled = self.predictors * np.sqrt(importance / importance.max())
        weights = _solve(np.vstack([scaled.T, np.ones(len(scaled))]))[0]
        return weights / float(weights.sum())

    def weights(self, importance: Floats) -> Floats:
        """As `nearest`. Where many weights match equally well, those that fit the outcome best."""
        weights, used = self.nearest(importance), self.predictors[:, importance > 0]
        gap = weights @ used
        normal = importance[importance > 0] * gap
        on_face = (used @ normal <= (1 + 1e-6) * (gap @ normal)) | _is_exact(gap) | (weights > 0)
        if on_face.sum() > np.count_nonzero(weights):
            points = np.hstack([10 * _CONSTRAINT_WEIGHT * (used - gap), self.outcomes])
            weights[on_face] = minimise_on_simplex(points[on_face], 0.0).weights
        return weights


@attrs.frozen(eq=False)
class _Vertex:
    """A `normal` (P,), with the k `donors` on its face and the k `predictors` where it is not zero.

    `weights` (k,) are the best that it allows. `error` includes a penalty if it allows none.
    """

    normal: Floats
    donors: Index
    predictors: Index
    weights: Floats
    error: float


class _Normals:
    """The vertices of a problem. Each is named by the set of P conditions that hold at it.

    Condition j < n puts donor j on the face, and condition n + p sets predictor p to zero.
    """

    def __init__(self, gaps: Gaps) -> None:
        self.gaps, (self.count, self.width) = gaps, gaps.predictors.shape
        self.conditions = np.vstack([gaps.predictors, np.eye(self.width)])
        # Slightly uneven levels keep more than P conditions from meeting in one vertex.
        levels = 1 + 1e-7 * np.random.default_rng(0).random(self.count)
        self.levels = np.append(levels, np.zeros(self.width))

    def vertex(self, held: frozenset[int], normal: Floats) -> _Vertex:
        donors = np.array(sorted(j for j in held if j < self.count))
        predictors = np.array([p for p in range(self.width) if self.count + p not in held])
        size, length = len(donors), self.gaps.outcomes.shape[1]
        # The unknowns are the weights and, for each sign, a slack that may not be negative.
        system = np.zeros((length + size + 1, 2 * size))
        signs = np.copysign(_CONSTRAINT_WEIGHT, normal[predictors])
        system[:length, :size] = self.gaps.outcomes[donors].T
        system[length:-1, :size] = (self.gaps.predictors[donors[:, None], predictors] * signs).T
        system[length:-1, size:].flat[:: size + 1] = -1.0
        system[-1, :size] = 1.0
        solution, error = _solve(system)
        # Rounding must not decide between vertices that allow the same weights.
        return _Vertex(normal, donors, predictors, solution[:size], round(error, 10))

    def near(self, importance: Floats) -> tuple[frozenset[int], Floats]:
        """A vertex that allows the weights of this importance."""
        weights = self.gaps.nearest(importance)
        gap = weights @ self.gaps.predictors
        normal = importance * gap / (importance @ gap**2)
        held = weights.nonzero()[0].tolist()[: self.width]
        while len(held) < self.width:
            direction = np.linalg.svd(self.conditions[held])[2][-1]
            steps = self._steps(held, normal, direction[:, None])[:, 0]
            held.append(int(np.abs(steps).argmin()))
            normal = normal + steps[held[-1]] * direction
        return frozenset(held), normal

    def neighbours(self, held: frozenset[int]) -> Iterator[tuple[frozenset[int], Floats]]:
        """Release one condition, and follow the edge until another holds."""
        rows = np.array(sorted(held))
        edges = np.linalg.inv(self.conditions[rows])
        normal, zeros = edges @ self.levels[rows], rows >= self.count
        # A donor can leave the face to one side only, but a zero can take either sign.
        edges, released = np.hstack([edges, -edges[:, zeros]]), np.append(rows, rows[zeros])
        steps = self._steps(rows.tolist(), normal, edges)
        steps[steps <= 0] = np.inf
        reached, lengths = steps.argmin(axis=0), steps.min(axis=0)
        for edge in np.isfinite(lengths).nonzero()[0].tolist():
            following = held - {int(released[edge])} | {int(reached[edge])}
            yield following, normal + lengths[edge] * edges[:, edge]

    def _steps(self, held: list[int], normal: Floats, directions: Floats) -> Floats:
        """(n + P, d): the steps along (P, d) directions at which other conditions come to hold."""
        rates, slack = self.conditions @ directions, self.levels - self.conditions @ normal
        crosses = np.abs(rates) > 1e-9 * np.abs(directions).max(axis=0)
        crosses[held] = False
        steps = np.full(rates.shape, np.inf)
        np.divide(slack[:, None], rates, out=steps, where=crosses)
        return steps


def fitted_importance(gaps: Gaps) -> Floats:
    """(P,): the importance with the least outcome error that the search finds."""
    equal = np.ones(gaps.predictors.shape[1])
    if _is_exact(gaps.nearest(equal) @ gaps.predictors):
        return equal
    candidates = [equal, *_importances(gaps, _best_vertex(gaps))]
    errors = np.array([gaps.error(gaps.nearest(importance)) for importance in candidates])
    # The candidates grow ever more uneven, so the first that is as good as any is taken.
    return candidates[int(np.argmax(errors <= errors.min() * (1 + 1e-7) + 1e-14))]


def _best_vertex(gaps: Gaps) -> _Vertex:
    """Start from equal importance and from each predictor alone, and stop when gains dry up."""
    normals, width = _Normals(gaps), gaps.predictors.shape[1]
    # No importance can beat the weights that are fitted to the outcome directly.
    floor = _solve(np.vstack([gaps.outcomes.T, np.ones(normals.count)]))[1] + 1e-10
    patience = min(max(width**3, 100), _MOST_PATIENCE)
    tried: dict[frozenset[int], _Vertex] = {}
    queue: list[tuple[float, int, frozenset[int]]] = []
    best, last_gain = None, 0
    fresh = map(normals.near, [np.ones(width), *(np.eye(width) + 1e-3)])
    while True:
        for held, normal in fresh:
            if held not in tried:
                tried[held] = vertex = normals.vertex(held, normal)
                heapq.heappush(queue, (vertex.error, -len(tried), held))
                if best is None or vertex.error < best.error:
                    best, last_gain = vertex, len(tried)
        assert best is not None
        if not queue or best.error <= floor or len(tried) > min(last_gain, 9 * patience) + patience:
            return best
        fresh = normals.neighbours(heapq.heappop(queue)[2])  # type: ignore[assignment]


def _importances(gaps: Gaps, vertex: _Vertex) -> Iterator[Floats]:
    """Importances whose weights approach a vertex's, as its zero predictors get less and less."""
    face, active = gaps.predictors[vertex.donors], vertex.predictors
    gap = vertex.weights @ face / vertex.weights.sum()
    for least in np.logspace(0, -7, 15) * np.abs(vertex.normal).max():
        normal, importance = least * gap, np.full(len(gap), least)
        normal[active] = 0.0
        tilted = np.linalg.solve(face[:, active], 1 - face @ normal)
        importance[active] = np.abs(tilted).clip(1e-100) / np.abs(gap[active]).clip(1e-100)
        yield np.minimum(importance, importance.min() / _LEAST_IMPORTANCE)


def _solve(system: Floats) -> tuple[Floats, float]:
    """The non-negative x that best makes the last row one and the others zero, and its error.

    With ones in the last row, x is a multiple of the best weights on the simplex.
    """
    target = np.zeros(len(system))
    target[-1] = 1.0
    solution, error = nnls(system, target, maxiter=100 * system.shape[1])
    return solution, float(error)


def _is_exact(gap: Floats) -> bool:
    return bool(np.abs(gap).max() < 1e-7)
