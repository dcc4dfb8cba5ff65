"""Least squares on the observed cells of a matrix.

Throughout, `values` is zero at the holes and `seen` is the mask as floats.
"""

import functools

import attrs
import numpy as np
from scipy.linalg import lapack

from panelweave.numerics.arrays import Floats
from panelweave.numerics.budget import CELLS_AT_ONCE, in_batches

_upper_triangle = functools.lru_cache(maxsize=32)(np.triu_indices)


def row_grams(seen: Floats, design: Floats) -> Floats:
    """(n, r, r): for each row, the Gram matrix of the (m, r) design over its observed cells."""
    width = design.shape[1]
    if 4 * len(design) * width**2 > CELLS_AT_ONCE and len(seen) < len(design):
        # The products of all pairs of columns would dwarf the data.
        return np.array([(design.T * row) @ design for row in seen]).reshape(-1, width, width)
    first, second = _upper_triangle(width)
    columns, grams = np.ascontiguousarray(design.T), np.empty((len(seen), width, width))
    products = columns[first]
    products *= columns[second]
    grams[:, first, second] = grams[:, second, first] = seen @ products.T
    return grams


def regress_rows(
    values: Floats, seen: Floats, design: Floats, ridge: Floats | float = 0.0
) -> Floats:
    """(n, r): regress each row's observed cells on the design, all rows at once."""
    return _solve_rows(values @ design, seen, design, ridge)


def _solve_rows(moments: Floats, seen: Floats, design: Floats, ridge: Floats | float) -> Floats:
    width = design.shape[1]
    # The floor gives rows with too few cells the smallest solution instead of an error.
    penalty = np.diag(ridge + 1e-13 * (design**2).sum(axis=0) + 1e-300)
    coefficients = np.empty(moments.shape)
    for batch in in_batches(len(seen), 4 * width**2):
        grams = row_grams(seen[batch], design) + penalty
        coefficients[batch] = np.linalg.solve(grams, moments[batch, :, None])[:, :, 0]
    return coefficients


def two_way_effects(values: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """Fit (N,) row and (T,) column effects to the `seen` cells of (N, T) `values`.

    `values` is zero at the holes, and `seen` is the mask as floats.
    """
    if values.shape[1] > values.shape[0]:
        columns, rows = two_way_effects(values.T, seen.T)
        return rows, columns
    counts = np.maximum(seen.sum(axis=1), 1.0)
    means = values.sum(axis=1) / counts
    system = np.diag(seen.sum(axis=0)) - (seen.T / counts) @ seen
    sides, size = values.sum(axis=0) - means @ seen, system.trace() / len(system)
    # Raising every entry makes the effects sum to zero, which settles them if all cells are linked.
    factor, columns, failed = lapack.dposv(system + size / len(system), sides)
    if failed or factor.diagonal().min() ** 2 < 1e-6 * size or size < 1e-6:
        columns = np.linalg.lstsq(system, sides, rcond=1e-10)[0]
    return means - seen @ columns / counts, columns


@attrs.frozen(eq=False)
class Completion:
    """A fit to an (N, T) matrix with holes: `rows[:, None] + columns + left * values @ right.T`.

    `rows` and `columns` are additive effects. `left` (N, r) and `right` (T, r) are orthonormal.
    """

    left: Floats
    values: Floats
    right: Floats
    rows: Floats
    columns: Floats
    converged: bool = False

    def dense(self) -> Floats:
        left = np.column_stack([self.left * self.values, self.rows, np.ones(len(self.rows))])
        cells: Floats = (
            left @ np.column_stack([self.right, np.ones(len(self.right)), self.columns]).T
        )
        return cells


def alternate(
    values: Floats,
    seen: Floats,
    start: Completion,
    *,
    effects: bool = False,
    levels: bool = False,
    tolerance: float = 1e-4,
    sweeps: int = 300,
) -> Completion:
    """Improve a low-rank fit to the `seen` cells of (N, T) `values` by alternating least squares.

    It has row and column `effects`, row `levels` alone, or neither.

    Each factor has the ridge of its normal prior: noise variance over the factor's variance. It
    keeps weak factors from chasing a few cells, vanishes with the noise, and at most halves a
    typical row. The loop ends when a sweep moves the factors' part by less than `tolerance` of
    the residual's size.
    """
    (height, width), rank, levels = values.shape, len(start.values), levels or effects
    cells, total = seen.sum(), float(np.einsum("ij,ij->", values, values))
    degrees = max(cells - (rank + effects) * (height + width - rank - effects), 0.1 * cells)
    fit, squares = start, _residual_squares(values, seen, start)
    for _ in range(sweeps):
        noise = squares / degrees
        floor = noise * max(height, width) * values.size / cells + 1e-300
        ridge = height * noise / (fit.values**2 + floor)
        offsets = fit.columns if effects else None
        loadings, rows, _ = _half_sweep(values, seen, fit.right, ridge, offsets, levels)
        # Levels trade off against the other side's means, which the ridge alone settles slowly.
        if effects:
            loadings = loadings - loadings.mean(axis=0)
        left, strengths, _ = np.linalg.svd(loadings, full_matrices=False)
        ridge = width * noise / (strengths**2 + floor)
        offsets = rows if levels else None
        factors, columns, gain = _half_sweep(values.T, seen.T, left, ridge, offsets, effects)
        if levels:
            rows, factors = rows + left @ factors.mean(axis=0), factors - factors.mean(axis=0)
        right, strengths, rotation = np.linalg.svd(factors, full_matrices=False)
        previous, fit = fit, Completion(left @ rotation.T, strengths, right, rows, columns)
        # The shortcut is a difference of large sums, which rounding spoils near a perfect fit.
        squares = (
            total - gain if total - gain > 1e-6 * total else _residual_squares(values, seen, fit)
        )
        moved = (previous.left * previous.values) @ (
            previous.right.T @ right
        ) - fit.left * strengths
        # After a perfect fit, only rounding would move what the cells leave open.
        bound = tolerance * squares**0.5 + 1e-11 * total**0.5
        if np.linalg.norm(moved) <= bound or squares <= 1e-24 * total:
            return attrs.evolve(fit, converged=True)
    return fit


def _residual_squares(values: Floats, seen: Floats, fit: Completion) -> float:
    residual = fit.dense()
    residual *= seen
    residual -= values
    return float(np.vdot(residual, residual))


def _half_sweep(
    values: Floats, seen: Floats, basis: Floats, ridge: Floats, offsets: Floats | None, level: bool
) -> tuple[Floats, Floats, float]:
    """Regress each row on the basis: its coefficients, its level, and the fall in the squares."""
    design, gain = basis, 0.0
    if level:
        design, ridge = np.column_stack([basis, np.ones(len(basis))]), np.append(ridge, 0.0)
    if offsets is None:
        moments = values @ design
    else:
        observed_moments = values @ np.column_stack([design, offsets])
        offset_moments = seen @ (np.column_stack([design, offsets]) * offsets[:, None])
        moments, gain = (
            (observed_moments - offset_moments)[:, :-1],
            float((2 * observed_moments - offset_moments)[:, -1].sum()),
        )
    coefficients = _solve_rows(moments, seen, design, ridge)
    gain += float((coefficients * (moments + ridge * coefficients)).sum())
    return (
        coefficients[:, : basis.shape[1]],
        coefficients[:, -1] if level else np.zeros(len(values)),
        gain,
    )
