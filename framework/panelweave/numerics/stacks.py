"""Linear algebra for B problems at once, whose matrix is shared (n, m) or their own (B, n, m)."""

import numpy as np
from scipy.linalg import lapack

from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.numerics.budget import CELLS_AT_ONCE, in_batches
from panelweave.numerics.completion import row_grams

_WORTH_A_LOOP = 10_000
"""From this many cells in a matrix, Python's overhead for each problem no longer counts."""


def times(vectors: Floats, matrices: Floats) -> Floats:
    """(B, m): each of the (B, n) vectors times its matrix."""
    shared = matrices.ndim == 2
    products: Floats = vectors @ matrices if shared else (vectors[:, None] @ matrices)[:, 0]
    return products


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
    sparse, signed = np.count_nonzero(marks) <= marks.size / 8, weights.min(initial=0.0) < 0
    shared = matrices.ndim == 2
    if not sparse and shared and width < len(weights) and count * width**2 < CELLS_AT_ONCE:
        return row_grams(weights, matrices)
    if not sparse and not signed and count * width >= _WORTH_A_LOOP:
        return _outer_sums_in_turn(weights, matrices)
    sums = np.empty((len(weights), width, width))
    for batch in in_batches(
        len(weights), int(marks.sum(axis=1).max() if sparse else count) * width
    ):
        own, rows = weights[batch], matrices if shared else matrices[batch]
        if sparse:
            (places, real), problems = padded(marks[batch]), np.arange(len(own))
            own, rows = own[problems[:, None], places] * real, rows_at(rows, problems, places)
        if signed:
            np.matmul((rows * own[:, :, None]).mT, rows, out=sums[batch])
        else:
            # The product of a matrix with itself takes half the work.
            scaled = rows * np.sqrt(own)[:, :, None]
            np.matmul(scaled.mT, scaled, out=sums[batch])
    return sums


def _outer_sums_in_turn(weights: Floats, matrices: Floats) -> Floats:
    """The same for large matrices and no negative weight, skipping the rows that have none."""
    count, width = matrices.shape[-2:]
    sums = np.zeros((len(weights), width, width))
    for stretch in in_batches(count, 2 * width, cached=True):
        for problem, own in enumerate(weights[:, stretch]):
            rows = matrices[stretch] if matrices.ndim == 2 else matrices[problem, stretch]
            scaled = rows.take(counted := own.nonzero()[0], axis=0)
            scaled *= np.sqrt(own[counted])[:, None]
            sums[problem] += scaled.T @ scaled
    return sums


def recounted_grams(rows: Floats, counts: Floats) -> Floats:
    """Give the (B, m, m) Gram matrices of B resamples that hold (B, n) `counts` of the `rows`.

    `rows` is (n, m) or (B, n, m). If they mostly count once or never, one Gram matrix is updated.
    """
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
    grams, totals = recounted_grams(rows, counts), times(counts, rows)
    grams -= (totals / counts.sum(axis=1, keepdims=True))[:, :, None] * totals[:, None]
    grams[np.einsum("bii->b", grams) < 1e-7 * np.vdot(first(rows), first(rows))] = np.nan
    return grams


def solve_definite(systems: Floats, sides: Floats) -> Floats:
    """(B, k) solutions of positive definite systems; NaN where one turns out not to be."""
    # NumPy's loop has less overhead, but no Cholesky solve, and fails as a whole.
    if sides.shape[1] < 24:
        try:
            return np.linalg.solve(systems, sides[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            pass
    solutions = np.empty(sides.shape)
    for number, (system, side) in enumerate(zip(systems, sides, strict=True)):
        _, solution, failed = lapack.dposv(system.T, side, lower=1)
        solutions[number] = np.nan if failed else solution
    return solutions
