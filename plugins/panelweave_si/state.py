"""What a block's regression leaves for the analytic variances."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index


@attrs.frozen(eq=False)
class State:
    """The (donors, m) and (rows, m) features of a regression, and its weights.

    A patch of measured outcomes has no regression, and borrows `pooled` residual sums of squares
    and degrees of freedom from the others.
    """

    donors: Floats
    targets: Floats
    weights: pw.Weights | None
    pooled: tuple[Floats, float] | None = None

    @classmethod
    def measured(cls, others: Sequence[pw.Patch], rows: Index, units: int) -> "State":
        squares, counts, spent = np.zeros(units), np.zeros(units), []
        for patch in others:
            own, degrees = patch.state.residuals
            squares[patch.block.rows] += own
            counts[patch.block.rows] += 1
            spent.append(degrees)
        like = others[0].state.targets[:0]
        return cls(like, like, None, ((squares / counts.clip(1))[rows], float(np.mean(spent))))

    @functools.cached_property
    def residuals(self) -> tuple[Floats, float]:
        """Each row's residual sum of squares before the start, and the parameters spent on it."""
        if self.weights is None:
            assert self.pooled is not None
            return self.pooled
        errors = self.weights.apply(self.donors)
        errors -= self.targets
        return np.einsum("ij,ij->i", errors, errors), self.weights.degrees
