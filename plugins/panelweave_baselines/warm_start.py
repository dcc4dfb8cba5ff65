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
        ridge, counts = np.diag(np.append(self.shares, 0.0)), holes.sum(axis=1)
        few = counts <= design.shape[1] / 2
        by_holes = _solver_by_holes(holes[few], design, ridge)
        by_factors = _solver_by_factors(holes[~few], design, ridge)
        of_few = few.repeat(counts)

        def predict(cells: Floats) -> Floats:
            moments, fitted = cells @ design, np.empty(len(of_few))
            fitted[of_few], fitted[~of_few] = by_holes(moments[few]), by_factors(moments[~few])
            return fitted

        return predict


def _solver_by_factors(holes: Flags, design: Floats, ridge: Floats) -> Map:
    """From the rows' (n, r) moments to their fit at the holes, with an r x r inverse for each."""
    keys = [row.tobytes() for row in holes]
    _, first, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
    inverses = np.linalg.inv(row_grams(1.0 - holes[first], design) + ridge)[pattern_of]
    return lambda moments: (np.vecdot(inverses, moments[:, None]) @ design.T)[holes]


def _solver_by_holes(holes: Flags, design: Floats, ridge: Floats) -> Map:
    """The same by Woodbury's identity, with inverses only as wide as a row has holes."""
    smoother = np.linalg.solve(design.T @ design + ridge, design.T)
    columns, counts = holes.nonzero()[1], holes.sum(axis=1)
    starts, groups = counts.cumsum() - counts, []
    for count in np.unique(counts).tolist():
        places = starts[counts == count, None] + np.arange(count)
        leverages = design[columns[places]] @ smoother.T[columns[places]].mT
        groups.append((places, np.linalg.inv(np.eye(count) - leverages)))

    def solve(moments: Floats) -> Floats:
        fitted: Floats = (moments @ smoother)[holes]
        for places, inverses in groups:
            fitted[places] = np.vecdot(inverses, fitted[places][:, None])
        return fitted

    return solve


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
