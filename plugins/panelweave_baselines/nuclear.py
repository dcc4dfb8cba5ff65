"""Least squares on the observed cells of a matrix, with a penalty on the nuclear norm.

Soft-impute fills the holes from the fit and shrinks the singular values, again and again. That is
gradient descent on a smooth function of the holes alone, the Huber loss of the filled matrix's
singular values, so quasi-Newton steps reach the same optimum in far fewer decompositions.
"""

from collections import deque
from collections.abc import Callable

import attrs
import numpy as np

from panelweave.toolkit import Flags, Floats

_MOST_STEPS = 500
_MEMORY = 10


def _own_copy(matrix: Floats) -> Floats:
    return np.array(matrix, float, order="C")


@attrs.define(eq=False)
class Filling:
    """A matrix whose holes hold the current fit. Each `solve` starts where the last one ended.

    With `effects`, row and column effects go unpenalised. `most` caps the rank. `last` is the
    penalised part, long side first, with the eigenvalues and vectors of its Gram matrix.
    """

    matrix: Floats = attrs.field(converter=_own_copy)
    observed: Flags
    effects: bool = False
    most: int | None = None
    last: tuple[Floats, Floats, Floats] = attrs.field(init=False)

    def solve(
        self, threshold: float, tolerance: float, newton: Callable[[Floats], Floats] | None = None
    ) -> bool:
        """Minimise `|observed residuals|^2 / 2 + threshold |L|_*`; say whether it converged.

        It has when the holes are within `tolerance * threshold` of the fit, in Euclidean norm.
        `newton` gives a step for the holes from their slope, in place of the quasi-Newton one.
        """
        holes, cells = np.flatnonzero(~self.observed), self.matrix.reshape(-1)
        loss, residual = self._shrink(threshold)
        slope = residual.take(holes)
        # The Gram matrix blurs the loss by this much, which must not veto the last small steps.
        slack = 1e-13 * float(cells @ cells) + 1e-9 * loss
        history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        for _ in range(_MOST_STEPS):
            if slope @ slope <= (tolerance * threshold) ** 2:
                return True
            start, step = cells[holes], newton(slope) if newton else _quasi_newton(slope, history)
            for _ in range(30):
                cells[holes] = start + step
                lower, residual = self._shrink(threshold)
                if lower <= loss + 1e-4 * (step @ slope) + slack:
                    break
                step *= 0.3
            change = residual.take(holes) - slope
            if (curvature := float(step @ change)) > 0:
                history.append((step, change, curvature))
            loss, slope = lower, slope + change
        return False

    def centred(self) -> Floats:
        """The part of the filled matrix that is penalised."""
        if not self.effects:
            return self.matrix
        height, width = self.matrix.shape
        centred: Floats = self.matrix - np.full(height, 1 / height) @ self.matrix
        centred -= centred @ np.full((width, 1), 1 / width)
        return centred

    def _shrink(self, threshold: float) -> tuple[float, Floats]:
        """The objective with the holes counted as observed, and the residuals."""
        centred = self.centred()
        wide = centred.shape[0] < centred.shape[1]
        tall = centred.T if wide else centred
        squares, vectors = np.linalg.eigh(tall.T @ tall)
        self.last = tall, squares, vectors
        first = int(squares.searchsorted(threshold**2, "right"))
        if self.most is not None:
            first = max(first, len(squares) - self.most)
        values, kept = np.sqrt(squares[first:]), vectors[:, first:]
        residual = tall - (tall @ kept * (1 - threshold / values)) @ kept.T
        loss = np.vdot(residual, residual) / 2 + threshold * (values - threshold).sum()
        return float(loss), residual.T if wide else residual


def _quasi_newton(slope: Floats, history: deque[tuple[Floats, Floats, float]]) -> Floats:
    """The limited-memory BFGS step; with no history, soft-impute's own."""
    direction, shares = -slope, []
    for step, change, curvature in reversed(history):
        shares.append(step @ direction / curvature)
        direction -= shares[-1] * change
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / (change @ change)
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / curvature) * step
    return direction
