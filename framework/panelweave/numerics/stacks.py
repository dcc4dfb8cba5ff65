"""Linear algebra for B problems at once, whose matrix is shared (n, m) or their own (B, n, m)."""

import numpy as np
from scipy.linalg import lapack

from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.numerics.completion import row_grams

_MOST_PRODUCTS = 4_000_000


def times(vectors: Floats, matrices: Floats) -> Floats:
    """(B, m): each of the (B, n) vectors times its matrix."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[:, None] @ matrices)[:, 0]


def first(matrices: Floats) -> Floats:
    """The first problem's matrix."""
    matrix: Floats = matrices if matrices.ndim == 2 else matrices[0]
    return matrix


def some(matrices: Floats, chosen: Index) -> Floats:
    """The matrices of some problems, whose numbers are sorted."""
    return matrices if matrices.ndim == 2 or len(chosen) == len(matrices) else matrices[chosen]


def padded(marks: Flags) -> tuple[Index, Flags]:
    """(B, k): the places of each row's marks, padded to one length, and which of them are real."""
    rows, columns = np.divmod(np.flatnonzero(marks), marks.shape[1])
    counts = np.bincount(rows, minlength=len(marks))
    real = np.arange(counts.max()) < counts[:, None]
    places = np.zeros(real.shape, np.intp)
    places[real] = columns
    return places, real


def rows_at(matrices: Floats, chosen: Index, places: Index) -> Floats:
    """(B, k, m): the rows at (B, k) places in the matrices of some problems."""
    return matrices[places] if matrices.ndim == 2 else matrices[chosen[:, None], places]


def outer_sums(weights: Floats, matrices: Floats) -> Floats:
    """(B, m, m): the outer products of each matrix's rows, summed with (B, n) weights."""
    (count, width), marks = matrices.shape[-2:], weights != 0
    if np.count_nonzero(marks) <= marks.size / 8:
        (places, real), each = padded(marks), np.arange(len(weights))
        weights, matrices = weights[each[:, None], places] * real, rows_at(matrices, each, places)
    elif matrices.ndim == 2 and width < len(weights) and count * width**2 < _MOST_PRODUCTS:
        return row_grams(weights, matrices)
    if weights.min(initial=0.0) < 0:
        return (matrices * weights[:, :, None]).mT @ matrices
    # The product of a matrix with itself takes half the work.
    scaled = matrices * np.sqrt(weights)[:, :, None]
    return scaled.mT @ scaled


def recounted_grams(rows: Floats, counts: Floats) -> Floats:
    """`outer_sums`, as an update of one Gram matrix for rows that mostly count once or never."""
    usual = 2 * np.count_nonzero(counts, axis=0) > len(counts)
    if (counts == usual).mean() < 7 / 8:
        return outer_sums(counts, rows)
    grams, kept = outer_sums(counts - usual, rows), rows if usual.all() else rows[..., usual, :]
    grams += kept.mT @ kept
    return grams


def scatters(rows: Floats, counts: Floats) -> Floats:
    """Give (B, m, m) scatter matrices: the Gram matrices of counted rows about their own mean.

    `rows` is (n, m) or (B, n, m), and each of B resamples holds (B, n) `counts` of them. Centre
    them roughly first: a matrix is NaN if it is so small beside the rows that rounding blurs it.
    """
    found, totals = recounted_grams(rows, counts), times(counts, rows)
    found -= (totals / counts.sum(axis=1, keepdims=True))[:, :, None] * totals[:, None]
    found[np.einsum("bii->b", found) < 1e-7 * np.vdot(first(rows), first(rows))] = np.nan
    return found


def solve_definite(systems: Floats, sides: Floats) -> Floats:
    """(B, k) solutions of positive definite systems; NaN where one turns out not to be."""
    # NumPy's loop has less overhead, but no Cholesky solve, and fails as a whole.
    if sides.shape[1] < 24:
        try:
            return np.linalg.solve(systems, sides[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            pass
    found = np.empty(sides.shape)
    for number, (system, side) in enumerate(zip(systems, sides, strict=True)):
        _, solution, failed = lapack.dposv(system.T, side, 1)
        found[number] = np.nan if failed else solution
    return found
