"""Moves a completion to B resamples of its matrix at once, by alternating least squares."""

import attrs
import numpy as np

from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.completion import Completion
from panelweave.numerics.row_regressions import regress_together
from panelweave.numerics.stacks import some

FILL_TOLERANCE = 0.01
_MOST_SWEEPS = 300


def refill(
    matrices: Floats, seen: Flags, counts: Floats, first: Completion, noise: float, tolerance: float
) -> Floats:
    """(B, N, T) fits to the `seen` cells of matrices that hold (B, N) copies of each row.

    They keep the first fit's rank and, through its `noise` variance, its shrinkage. Each ends when
    a sweep moves it by less than `tolerance` of the residuals' size.
    """
    height, width, mask = len(first.rows), len(first.columns), seen.astype(float)
    shares = np.append(noise / (first.values**2 + noise * max(height, width) + 1e-300), 0.0)
    values, cells = np.where(seen, matrices - first.columns, 0.0), mask @ np.ones(width)
    levels = (values @ np.ones(width) / cells.clip(1))[..., None]
    values -= levels * mask
    total = np.vecdot(counts, np.vecdot(values, values))
    bars = tolerance**2 * noise * np.vecdot(counts, cells) + 1e-22 * total
    columns = np.tile(np.column_stack([first.right, np.zeros(width)]), (len(mask), 1, 1))
    completed, last, unfinished = np.empty(mask.shape), None, np.arange(len(mask))
    for _ in range(_MOST_SWEEPS):
        rows = _regress(values, mask, columns, None, height * shares)
        columns = _regress(values.mT, mask.mT, rows, counts, width * shares)
        ones = [np.ones((*side.shape[:2], 1)) for side in (rows, columns)]
        fit = (
            np.dstack([rows, ones[0]])
            @ np.dstack([columns[..., :-1], ones[1], columns[..., -1]]).mT
        )
        going = np.arange(len(fit))
        if last is not None:
            last -= fit
            completed[unfinished] = fit
            going = (np.vecdot(counts, np.vecdot(last, last)) > bars[unfinished]).nonzero()[0]
        if not len(going):
            break
        values, mask, columns, last = (some(stack, going) for stack in (values, mask, columns, fit))
        unfinished, counts = unfinished[going], counts[going]
    completed += levels
    completed += first.columns
    return completed


def _regress(
    values: Floats, seen: Floats, other: Floats, copies: Floats | None, shares: Floats
) -> Floats:
    """(B, n, r + 1): each row's loadings and level, given the (B, m, r + 1) of the columns."""
    design = other.copy()
    design[..., -1] = 1.0
    levels = other[..., -1]
    return regress_together(values, seen, design, copies=copies, offsets=levels, shrinkage=shares)


@attrs.frozen(eq=False)
class Filling:
    """The model that filled a layer, and the mean square of its residuals."""

    model: Completion
    noise: float

    def updated(self, outcomes: Floats, seen: Flags, counts: Floats) -> Floats:
        """(B, N, T): the model's values in B resamples, which hold (B, N) copies of the rows."""
        return refill(outcomes, seen, counts, self.model, self.noise, FILL_TOLERANCE)
