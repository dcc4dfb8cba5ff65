"""The refits of `mc_nnm`: Newton's method on the holes, from the first fit's factors."""

from collections.abc import Callable

import attrs
import numpy as np

from panelweave.toolkit import Flags, Floats, row_grams
from panelweave_baselines.nuclear import Filling
from panelweave_baselines.penalty import EXACTLY, with_effects

Map = Callable[[Floats], Floats]


@attrs.frozen(eq=False)
class Restart:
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
        holes, filling = ~seen[rows], Filling(residual, seen, True)
        predict = self._regression(holes)

        def inverse(slope: Floats) -> Floats:
            cells = np.zeros(holes.shape)
            cells[holes] = slope
            return slope + predict(cells)

        def newton(slope: Floats) -> Floats:
            return _conjugate_gradients(_curvature(filling, threshold), -slope, inverse)

        filling.matrix[~seen] = predict(residual[rows])
        if not filling.solve(threshold, EXACTLY, newton):
            return None
        centred, (_, squares, vectors) = filling.centred(), filling.last
        tall = centred.T if filling.wide else centred
        short = vectors[:, (kept := squares > threshold**2)]
        long = tall @ short * (1 - threshold / np.sqrt(squares[kept]))
        units, periods = units + filling.matrix.mean(axis=1), filling.matrix.mean(axis=0)
        left, right = (short, long) if filling.wide else (long, short)
        return with_effects(left, right, units, self.periods + periods - periods.mean())

    def _regression(self, holes: Flags) -> Map:
        """From rows that are zero at their holes, to the holes' fit with the basis held.

        That is a ridge regression for each row. It gives the start, and most of the curvature.
        """
        length = len(self.basis)
        design = np.column_stack(
            [self.basis * np.sqrt(1 - self.shares), np.full(length, length**-0.5)]
        )
        keys = [each.tobytes() for each in holes]
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        grams = row_grams(1.0 - holes[first], design) + np.diag(np.append(self.shares, 0.0))
        inverses = np.linalg.inv(grams)[kinds]
        return lambda cells: (np.vecdot(inverses, (cells @ design)[:, None]) @ design.T)[holes]


def _curvature(filling: Filling, threshold: float) -> Map:
    """How the residuals at the holes change with the holes.

    They are `X g(X'X)` with `g(x) = min(1, threshold / sqrt(x))`. In the eigenvectors' basis, a
    change of `X'X` is multiplied by the divided differences of g.
    """
    part, squares, vectors = filling.last
    first = squares.searchsorted(threshold**2, "right")
    values = np.sqrt(np.maximum(squares, threshold**2))
    kept, divided = values[first:], np.zeros((len(values), len(values)))
    divided[first:] = -threshold / (kept[:, None] * values * (kept[:, None] + values))
    divided[first:, :first] *= (kept[:, None] ** 2 - threshold**2) / (
        squares[first:, None] - squares[:first]
    )
    divided[:first, first:] = divided[first:, :first].T
    scores, centred = part @ vectors, vectors - vectors.mean(axis=0)

    def times(change: Floats) -> Floats:
        cells = np.zeros(scores.shape)
        cells.put(filling.places, change)
        cells = cells @ centred
        turn = scores.T @ cells
        cells = (cells - cells.sum(axis=0) / filling.height) * (threshold / values)
        moved: Floats = (cells + scores @ (divided * (turn + turn.T))) @ centred.T
        return moved.take(filling.places)

    return times


def _conjugate_gradients(times: Map, side: Floats, inverse: Map) -> Floats:
    """Solve to one part in a hundred. SciPy's `cg` would cost more than the products do."""
    found, rest, direction, last = 0 * side, side, 0 * side, 1.0
    for _ in range(30):
        guess = inverse(rest)
        direction, last = guess + (rest @ guess / last) * direction, float(rest @ guess)
        moved = times(direction)
        length = last / max(float(direction @ moved), 1e-12 * last)
        found, rest = found + length * direction, rest - length * moved
        if rest @ rest <= 1e-4 * (side @ side):
            break
    return found
