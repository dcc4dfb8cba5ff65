"""Regresses every row of a matrix with holes on each of B thin designs."""

import itertools

import numpy as np

from panelweave.numerics.arrays import Floats


def regress_together(
    values: Floats,
    seen: Floats,
    designs: Floats,
    *,
    copies: Floats | None = None,
    offsets: Floats | None = None,
    shrinkage: Floats | float = 0.0,
) -> Floats:
    """Run `regress_rows` for B resamples at once.

    Parameters
    ----------
    values, seen
        (n, m), or (B, n, m): the rows, zero at their holes, and the mask as floats. A mask of
        shape (1, m) serves all rows.
    designs
        (B, m, q): each resample's regressors.
    copies
        (B, m): how often each column counts; once by default.
    offsets
        (B, m): what to subtract from each column first.
    shrinkage
        (q,): a ridge on each regressor, as a share of its sum of squares.

    Returns
    -------
    ndarray
        (B, n, q) coefficients.

    Examples
    --------
    >>> values, seen = np.array([[2.0, 0.0, 4.0]]), np.array([[1.0, 0.0, 1.0]])
    >>> regress_together(values, seen, np.ones((1, 3, 1))).round(6).tolist()
    [[[3.0]]]
    """
    regressors = np.ascontiguousarray(designs.mT)
    weighted = regressors if copies is None else regressors * copies[:, None]
    width = regressors.shape[1]
    # The Gram matrices are kept as the rows of their upper triangles, end to end.
    starts = np.cumsum([0, *range(width, 0, -1)]).tolist()
    spans = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
    count, _, length = weighted.shape
    products = np.empty((count, starts[-1] + width * (offsets is not None), length))
    for place, span in enumerate(spans):
        np.multiply(weighted[:, place, None], regressors[:, place:], out=products[:, span])
    if offsets is not None:
        np.multiply(weighted, offsets[:, None], out=products[:, starts[-1] :])
    sums = _row_products(products, seen)
    triangle = [sums[:, span] for span in spans]
    # The floor gives rows with too few cells the smallest solution instead of an error.
    ridges = (shrinkage + 1e-13) * np.vecdot(weighted, regressors) + 1e-300
    for row, ridge in zip(triangle, ridges.T, strict=True):
        row[:, 0] += ridge[:, None]
    moments = _row_products(weighted, values)
    if offsets is not None:
        moments -= sums[:, starts[-1] :]
    return _eliminate(triangle, moments).mT


def _row_products(vectors: Floats, matrices: Floats) -> Floats:
    """(B, k, n): (B, k, m) vectors times each row, in one product if the matrix is shared."""
    stacked = vectors if matrices.ndim == 3 else vectors.reshape(-1, vectors.shape[2])
    products: Floats = (stacked @ matrices.mT).reshape(*vectors.shape[:2], -1)
    return products


def _eliminate(triangle: list[Floats], sides: Floats) -> Floats:
    """Solve positive definite systems in place, for (B, q, n) sides.

    Each step treats all B n systems at once. A call to LAPACK for each would take far longer than
    the arithmetic does.
    """
    for place, row in enumerate(triangle):
        multiples = row[:, 1:] / row[:, :1]
        for step, later in enumerate(triangle[place + 1 :]):
            later -= multiples[:, step : step + 1] * row[:, step + 1 :]
        sides[:, place + 1 :] -= multiples * sides[:, place : place + 1]
    for place, row in reversed(list(enumerate(triangle))):
        sides[:, place] -= np.einsum("bqn,bqn->bn", row[:, 1:], sides[:, place + 1 :])
        sides[:, place] /= row[:, 0]
    return sides
