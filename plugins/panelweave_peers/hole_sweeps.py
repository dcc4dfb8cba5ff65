"""The sweeps that fill the controls' holes from their factors, and how they are hurried along."""

from collections.abc import Callable

import attrs
import numpy as np

from panelweave.toolkit import Floats, Index, leading_eigenpairs
from panelweave_peers.regression import FixedEffects

_MOST_SWEEPS = 1000


def fixed_point(
    sweep: Callable[[Floats], Floats],
    point: Floats,
    tolerance: float,
    *,
    metric: Callable[[Floats], Floats] = lambda step: step,
    run_ahead: bool = True,
) -> tuple[Floats, bool]:
    """The first point that a sweep moves by less than `tolerance`, and whether there was one.

    The squared length of a step is its inner product with `metric(step)`.
    """
    last, run = point, 0
    for _ in range(_MOST_SWEEPS):
        updated = sweep(point)
        step, progress = updated - point, updated - last
        if np.vdot(measured := metric(step), step) <= tolerance**2:
            return point, True
        # Plain sweeps creep, so run ahead of them for as long as they keep a direction.
        run = run + 1 if run_ahead and np.vdot(measured, progress) > 0 else 0
        progress *= run / (run + 3)
        last, point = updated, np.add(progress, updated, out=progress)
    return point, False


@attrs.frozen(eq=False)
class HoleSweeps:
    """Sweeps of the truncated SVD, on the holes' values alone, for a matrix that is not wide.

    `matrix` holds the residuals from unit and period `effects`, and the last values of the holes
    at `rows` and `columns`. What is decomposed is that matrix centred both ways, but the centring
    is done on its Gram matrix.
    """

    matrix: Floats
    rows: Index
    columns: Index
    effects: FixedEffects
    rank: int

    def _totals(self, holes: Floats) -> tuple[Floats, Floats]:
        units, periods = self.matrix.shape
        return np.bincount(self.rows, holes, units), np.bincount(self.columns, holes, periods)

    def metric(self, change: Floats) -> Floats:
        """What a change to the holes comes to there, once the matrix is centred."""
        (units, periods), (by_unit, by_period) = self.matrix.shape, self._totals(change)
        by_period -= by_period.mean()
        means: Floats = by_unit[self.rows] / periods + by_period[self.columns] / units
        return change - means

    def sweep(self, holes: Floats) -> Floats:
        """The factors' values at the holes, less the effects that the seen cells give them."""
        matrix, rows, columns = self.matrix, self.rows, self.columns
        matrix[rows, columns] = holes
        means = self._totals(holes)[1] / len(matrix)
        gram = matrix.T @ matrix - len(matrix) * np.outer(means, means)
        gram -= gram.mean(axis=0)
        gram -= gram.mean(axis=1, keepdims=True)
        right = leading_eigenpairs(gram[None], self.rank)[1][0]
        left = matrix @ right - means @ right
        fitted: Floats = np.einsum("ir,ir->i", left.take(rows, axis=0), right.take(columns, axis=0))
        unit_effects, period_effects = self.effects.solve(*self._totals(fitted))
        fitted += unit_effects[rows] + period_effects[columns]
        return fitted

    def centred(self, holes: Floats) -> Floats:
        """The matrix to decompose."""
        self.matrix[self.rows, self.columns] = holes
        centred: Floats = self.matrix - self.matrix.mean(axis=0)
        centred -= centred.mean(axis=1, keepdims=True)
        return centred
