"""What a block's regression leaves for the analytic variances."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats

_CELLS_AT_ONCE = 200_000


@attrs.frozen(eq=False)
class State:
    """Every unit's (N, m) `features`, and the weights that regress a block's rows on its donors.

    A patch of measured outcomes has no regression, and borrows `pooled` residual sums of squares
    and degrees of freedom from the others.
    """

    features: Floats
    block: pw.Block
    weights: pw.Weights | None
    pooled: tuple[Floats, float] | None = None

    @property
    def donors(self) -> Floats:
        """(donors, m)."""
        return self.features[self.block.donors]

    @property
    def targets(self) -> Floats:
        """(rows, m)."""
        return rows_of(self.features, self.block)

    @classmethod
    def measured(cls, others: Sequence[pw.Patch], block: pw.Block, units: int) -> "State":
        squares, counts, spent = np.zeros(units), np.zeros(units), []
        for patch in others:
            own, degrees = patch.state.residuals
            squares[patch.block.rows] += own
            counts[patch.block.rows] += 1
            spent.append(degrees)
        pooled = (squares / counts.clip(1))[block.rows], float(np.mean(spent))
        return cls(others[0].state.features, block, None, pooled)

    @functools.cached_property
    def residuals(self) -> tuple[Floats, float]:
        """Each row's residual sum of squares before the start, and the parameters spent on it."""
        if self.weights is None:
            assert self.pooled is not None
            return self.pooled
        sums, width = np.zeros(len(self.block.rows)), max(_CELLS_AT_ONCE // len(self.features), 16)
        for first in range(0, self.features.shape[1], width):
            some = self.features[:, first : first + width]
            errors = self.weights.apply(some[self.block.donors])
            errors -= rows_of(some, self.block)
            sums += np.einsum("ij,ij->i", errors, errors)
        return sums, self.weights.degrees


def rows_of(features: Floats, block: pw.Block) -> Floats:
    """The features of a block's rows, without a copy if it has them all."""
    return features if len(block.rows) == len(features) else features[block.rows]
