"""Least squares on the observed cells of a matrix, with a penalty on the nuclear norm.

Soft-impute fills the holes from the fit and shrinks the singular values, again and again. That is
gradient descent on a smooth function of the holes alone, the Huber loss of the filled matrix's
singular values, so quasi-Newton steps reach the same optimum in far fewer decompositions.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from panelweave.toolkit import Flags, Floats, leading_eigenpairs

_MOST_STEPS = 500
_MEMORY = 10


class NuclearNormFit:
    """A matrix whose holes are filled with the fit. Each `solve` starts where the last ended.

    With `effects`, row and column effects go unpenalised. `most` caps the rank. `holes` are the
    current values, in the order of `matrix[~observed]`; the matrix that is given is overwritten.

    The work is done with the long side first, and on the rows with holes alone: the holes are
    `part.take(places)`. `squares` and `vectors` are the eigenpairs of the whole Gram matrix at
    the last step.
    """

    squares: Floats
    vectors: Floats

    def __init__(
        self, matrix: Floats, observed: Flags, effects: bool = False, most: int | None = None
    ) -> None:
        self._matrix, self.observed, self.effects, self.most = matrix, observed, effects, most
        self.wide, self.holes = len(matrix) < matrix.shape[1], matrix[~observed]
        tall = matrix.T if self.wide else matrix
        holed = ~observed.all(axis=0 if self.wide else 1)
        places = (~observed[:, holed] if self.wide else ~observed[holed]).nonzero()
        self._part, self.height, others = np.ascontiguousarray(tall[holed]), len(tall), tall[~holed]
        self.places = np.ravel_multi_index(places[::-1] if self.wide else places, self._part.shape)
        self._other_gram, self._other_sum = others.T @ others, np.ones(len(others)) @ others

    @property
    def matrix(self) -> Floats:
        """The matrix with its holes filled."""
        self._matrix[~self.observed] = self.holes
        return self._matrix

    def solve(
        self, threshold: float, tolerance: float, newton: Callable[[Floats], Floats] | None = None
    ) -> bool:
        """Minimise `|observed residuals|^2 / 2 + threshold |L|_*`; say whether it converged.

        It has when the holes are within `tolerance * threshold` of the fit, in Euclidean norm.
        `newton` gives a step for the holes from their slope, in place of the quasi-Newton one.
        """
        loss, slope = self._shrink(self.holes, threshold)
        # The Gram matrix blurs the loss by this much, which must not veto the last small steps.
        slack = 1e-13 * (self._other_gram.trace() + np.vdot(self._part, self._part)) + 1e-9 * loss
        history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        for _ in range(_MOST_STEPS):
            if slope @ slope <= (tolerance * threshold) ** 2:
                break
            start, step = self.holes, newton(slope) if newton else _quasi_newton(slope, history)
            if not np.isfinite(step @ step):
                break
            for _ in range(30):
                self.holes = start + step
                lower, following = self._shrink(self.holes, threshold)
                if lower <= loss + 1e-4 * (step @ slope) + slack:
                    break
                step *= 0.3
            if (curvature := float(step @ (change := following - slope))) > 0:
                history.append((step, change, curvature))
            loss, slope = lower, following
        return bool(slope @ slope <= (tolerance * threshold) ** 2)

    def centred(self) -> Floats:
        """The part of the filled matrix that is penalised."""
        matrix = self.matrix
        if not self.effects:
            return matrix
        height, width = matrix.shape
        centred: Floats = matrix - np.full(height, 1 / height) @ matrix
        centred -= centred @ np.full((width, 1), 1 / width)
        return centred

    def scores(self, directions: Floats) -> Floats:
        """The rows with holes, less any column effects, along some (m, k) directions."""
        scores: Floats = self._part @ directions - self._means @ directions
        return scores

    def _shrink(self, holes: Floats, threshold: float) -> tuple[float, Floats]:
        """The objective with these values at the holes counted as observed, and their residuals."""
        part = self._part
        part.reshape(-1)[self.places] = holes
        gram = self._other_gram + part.T @ part
        even = np.full(len(gram), self.effects / len(gram))
        self._means = (self._other_sum + np.ones(len(part)) @ part) * (self.effects / self.height)
        gram -= self.height * self._means[:, None] * self._means
        shifts = gram @ even - even @ gram @ even / 2
        gram -= shifts + shifts[:, None]
        self.squares, self.vectors = squares, vectors = self._eigenpairs(gram)
        first = int(squares.searchsorted(threshold**2, "right"))
        if self.most is not None:
            first = max(first, len(squares) - self.most)
        strengths, kept = np.sqrt(squares[first:]), vectors[:, first:]
        # The effects join the factors, so that one thin product gives the whole fit.
        directions = [(kept - even @ kept) * (1 - threshold / strengths), even, 0 * even]
        left = self.scores(np.column_stack(directions))
        left[:, -1] = 1.0
        fitted = left @ np.column_stack([kept, np.ones(len(gram)), self._means]).T
        loss = (gram.trace() - squares[first:].sum()) / 2
        loss += threshold * (strengths - threshold / 2).sum()
        return float(loss), holes - fitted.take(self.places)

    def _eigenpairs(self, gram: Floats) -> tuple[Floats, Floats]:
        """Ascending. With a low cap on the rank of a large matrix, only the leading ones."""
        if self.most and len(gram) >= 8 * self.most + 24:
            (squares,), (vectors,) = leading_eigenpairs(gram[None], self.most)
            if np.isfinite(squares[0]):
                return squares[::-1], vectors[:, ::-1]
        squares, vectors = np.linalg.eigh(gram)
        return squares, vectors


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
