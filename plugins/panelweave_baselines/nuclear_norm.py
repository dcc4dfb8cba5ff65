"""Least squares on the observed cells of a matrix, with a penalty on the nuclear norm.

Soft-impute fills the holes from the fit and shrinks the singular values, again and again. That is
gradient descent on a smooth function of the holes alone, the Huber loss of the filled matrix's
singular values, so quasi-Newton steps reach the same optimum in far fewer decompositions.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from panelweave.toolkit import Flags, Floats

_MOST_STEPS = 500
_MEMORY = 10


class NuclearNormFit:
    """A matrix whose holes are overwritten with the fit. Each `solve` starts where the last ended.

    With `effects`, row and column effects go unpenalised. `most` caps the rank.

    The work is done with the long side first, and on the rows with holes alone: the holes are
    `part.take(places)`. `last` is that part, centred, with the whole Gram matrix's eigenvalues and
    vectors at the last step.
    """

    last: tuple[Floats, Floats, Floats]

    def __init__(
        self, matrix: Floats, observed: Flags, effects: bool = False, most: int | None = None
    ) -> None:
        self.matrix, self.observed, self.effects, self.most = matrix, observed, effects, most
        self.wide = len(matrix) < matrix.shape[1]
        tall = self._tall = matrix.T if self.wide else matrix
        self._rows = np.flatnonzero(~observed.all(axis=0 if self.wide else 1))
        # The holes come in the order of `matrix[~observed]`.
        holes = (~observed[:, self._rows] if self.wide else ~observed[self._rows]).nonzero()
        self._part, self.height = np.ascontiguousarray(tall[self._rows]), len(tall)
        self.places = np.ravel_multi_index(holes[::-1] if self.wide else holes, self._part.shape)
        self._other_gram = tall.T @ tall - self._part.T @ self._part
        self._other_sum = np.ones(len(tall)) @ tall - self._part.sum(axis=0)

    def solve(
        self, threshold: float, tolerance: float, newton: Callable[[Floats], Floats] | None = None
    ) -> bool:
        """Minimise `|observed residuals|^2 / 2 + threshold |L|_*`; say whether it converged.

        It has when the holes are within `tolerance * threshold` of the fit, in Euclidean norm.
        `newton` gives a step for the holes from their slope, in place of the quasi-Newton one.
        """
        values = self._tall[self._rows].take(self.places)
        loss, slope = self._shrink(values, threshold)
        # The Gram matrix blurs the loss by this much, which must not veto the last small steps.
        slack = 1e-13 * (self._other_gram.trace() + np.vdot(self._part, self._part)) + 1e-9 * loss
        history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        for _ in range(_MOST_STEPS):
            if slope @ slope <= (tolerance * threshold) ** 2:
                break
            start, step = values, newton(slope) if newton else _quasi_newton(slope, history)
            for _ in range(30):
                lower, following = self._shrink(values := start + step, threshold)
                if lower <= loss + 1e-4 * (step @ slope) + slack:
                    break
                step *= 0.3
            if (curvature := float(step @ (change := following - slope))) > 0:
                history.append((step, change, curvature))
            loss, slope = lower, following
        self._tall[self._rows] = self._part
        return bool(slope @ slope <= (tolerance * threshold) ** 2)

    def centred(self) -> Floats:
        """The part of the filled matrix that is penalised."""
        if not self.effects:
            return self.matrix
        height, width = self.matrix.shape
        centred: Floats = self.matrix - np.full(height, 1 / height) @ self.matrix
        centred -= centred @ np.full((width, 1), 1 / width)
        return centred

    def _shrink(self, values: Floats, threshold: float) -> tuple[float, Floats]:
        """The objective with these values at the holes counted as observed, and their residuals."""
        part = self._part
        part.put(self.places, values)
        gram = self._other_gram + part.T @ part
        if self.effects:
            means = (self._other_sum + np.ones(len(part)) @ part) / self.height
            even = np.full(len(gram), 1 / len(gram))
            gram -= self.height * means[:, None] * means
            shifts = gram @ even - even @ gram @ even / 2
            gram -= shifts + shifts[:, None]
            part = part - means
            part -= (part @ even)[:, None]
        squares, vectors = np.linalg.eigh(gram)
        self.last = part, squares, vectors
        first = int(squares.searchsorted(threshold**2, "right"))
        if self.most is not None:
            first = max(first, len(squares) - self.most)
        strengths, kept = np.sqrt(squares[first:]), vectors[:, first:]
        fitted = (part @ kept * (1 - threshold / strengths)) @ kept.T
        loss = squares[:first].sum() / 2 + threshold * (strengths - threshold / 2).sum()
        return float(loss), part.take(self.places) - fitted.take(self.places)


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
