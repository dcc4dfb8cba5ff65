"""The refits of `mc_nnm`: Newton's method on the holes, from the first fit's factors."""

from collections.abc import Callable

import attrs
import numpy as np

from panelweave.toolkit import Flags, Floats, row_grams
from panelweave_baselines.nuclear_norm import NuclearNormFit
from panelweave_baselines.penalty import TOLERANCE, with_effects

Map = Callable[[Floats], Floats]
_FLAT = 1e-8


@attrs.frozen(eq=False)
class WarmStart:
    """A fit's (T, r) right vectors and (T,) period effects.

    `shares` (r,) says how much of each singular value the penalty took.
    """

    basis: Floats
    shares: Floats
    periods: Floats

    def solve(self, y: Floats, seen: Flags, threshold: float) -> tuple[Floats, Floats] | None:
        """A resample's left and right factors, with the effects; None if they do not converge."""
        residual = np.where(seen, y - self.periods, 0.0)
        units = residual.sum(axis=1) / seen.sum(axis=1)
        residual -= units[:, None] * seen
        rows = np.flatnonzero(~seen.all(axis=1))
        holes, fit = ~seen[rows], NuclearNormFit(residual, seen, True)
        predict = self._regression(holes)

        def inverse(slope: Floats) -> Floats:
            cells = np.zeros(holes.shape)
            cells[holes] = slope
            return slope + predict(cells)

        def newton(slope: Floats) -> Floats:
            return _conjugate_gradients(_curvature(fit, threshold), -slope, inverse)

        fit.holes = predict(residual[rows])
        if not fit.solve(threshold, TOLERANCE, newton):
            return None
        centred, squares, vectors = fit.centred(), fit.squares, fit.vectors
        tall = centred.T if fit.wide else centred
        short = vectors[:, (kept := squares > threshold**2)]
        long = tall @ short * (1 - threshold / np.sqrt(squares[kept]))
        filled = fit.matrix
        units, periods = units + filled.mean(axis=1), filled.mean(axis=0)
        left, right = (short, long) if fit.wide else (long, short)
        return with_effects(left, right, units, self.periods + periods - periods.mean())

    def _regression(self, holes: Flags) -> Map:
        """From rows that are zero at their holes, to the holes' fit with the basis held.

        That is a ridge regression for each row. It gives the start, and most of the curvature.
        """
        length = len(self.basis)
        design = np.column_stack(
            [self.basis * np.sqrt(1 - self.shares), np.full(length, length**-0.5)]
        )
        keys = [row.tobytes() for row in holes]
        _, first, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
        grams = row_grams(1.0 - holes[first], design) + np.diag(np.append(self.shares, 0.0))
        inverses = np.linalg.inv(grams)[pattern_of]
        return lambda cells: (np.vecdot(inverses, (cells @ design)[:, None]) @ design.T)[holes]


def _curvature(fit: NuclearNormFit, threshold: float) -> Map:
    """How the residuals at the holes change with the holes.

    They are `X g(X'X)` with `g(x) = min(1, threshold / sqrt(x))`. In the eigenvectors' basis, a
    change of `X'X` is multiplied by the divided differences of g.
    """
    squares, vectors = fit.squares, fit.vectors
    first = squares.searchsorted(threshold**2, "right")
    values = np.sqrt(np.maximum(squares, threshold**2))
    kept, divided = values[first:], np.zeros((len(values), len(values)))
    divided[first:] = -threshold / (kept[:, None] * values * (kept[:, None] + values))
    divided[first:, :first] *= (kept[:, None] ** 2 - threshold**2) / (
        squares[first:, None] - squares[:first]
    )
    divided[:first, first:] = divided[first:, :first].T
    centred = vectors - vectors.mean(axis=0)
    scores = fit.scores(centred)

    def times(change: Floats) -> Floats:
        cells = np.zeros(scores.shape)
        cells.put(fit.places, change)
        cells = cells @ centred
        turn = scores.T @ cells
        cells = (cells - cells.sum(axis=0) / fit.height) * (threshold / values)
        moved: Floats = (cells + scores @ (divided * (turn + turn.T))) @ centred.T
        return moved.take(fit.places)

    return times


def _conjugate_gradients(times: Map, right_side: Floats, precondition: Map) -> Floats:
    """Solve to one part in a hundred. SciPy's `cg` would cost more than the products do.

    Degenerate data leave directions in which the objective is flat, and Newton's step endless.
    The search then ends with the descent that it has.
    """
    solution, residual, direction, product = 0 * right_side, right_side, 0 * right_side, 1.0
    for _ in range(30):
        preconditioned = precondition(residual)
        previous, product = product, float(residual @ preconditioned)
        direction = preconditioned + product / previous * direction
        moved = times(direction)
        if not (curvature := float(direction @ moved)) > _FLAT * product > 0:
            return solution if solution.any() else direction
        length = product / curvature
        solution, residual = solution + length * direction, residual - length * moved
        if residual @ residual <= 1e-4 * (right_side @ right_side):
            break
    return solution
