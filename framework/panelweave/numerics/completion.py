"""Least squares on the observed cells of a matrix.

Throughout, `values` is zero at the holes and `seen` is the mask as floats.
"""

import attrs
import numpy as np

from panelweave.numerics.arrays import Floats


def row_grams(seen: Floats, design: Floats) -> Floats:
    """(n, r, r): for each row, the Gram matrix of the (m, r) design over its observed cells."""
    width = design.shape[1]
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), width * width)
    return (seen @ products).reshape(len(seen), width, width)


def regress_rows(
    values: Floats, seen: Floats, design: Floats, ridge: Floats | float = 0.0
) -> Floats:
    """(n, r): regress each row's observed cells on the design, all rows at once."""
    grams = row_grams(seen, design)
    diagonal = np.arange(design.shape[1])
    # The floor gives rows with too few cells the smallest solution instead of an error.
    grams[:, diagonal, diagonal] += ridge + 1e-13 * (design**2).sum(axis=0) + 1e-300
    return np.linalg.solve(grams, (values @ design)[:, :, None])[:, :, 0]


def two_way_effects(values: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """Row and column effects by least squares on the observed cells."""
    if values.shape[1] > values.shape[0]:
        columns, rows = two_way_effects(values.T, seen.T)
        return rows, columns
    counts = np.maximum(seen.sum(axis=1), 1.0)
    means = values.sum(axis=1) / counts
    system = np.diag(seen.sum(axis=0)) - (seen.T / counts) @ seen
    columns = np.linalg.lstsq(system, values.sum(axis=0) - means @ seen, rcond=1e-10)[0]
    return means - seen @ columns / counts, columns


@attrs.frozen(eq=False)
class Completion:
    """`rows[:, None] + columns + left * values @ right.T`, with orthonormal factors."""

    left: Floats
    values: Floats
    right: Floats
    rows: Floats
    columns: Floats
    converged: bool = False

    def dense(self) -> Floats:
        cells: Floats = (self.left * self.values) @ self.right.T
        cells += self.rows[:, None]
        cells += self.columns
        return cells


def alternate(
    values: Floats,
    seen: Floats,
    start: Completion,
    *,
    effects: bool = False,
    tolerance: float = 1e-7,
    sweeps: int = 300,
) -> Completion:
    """Alternating least squares, with or without row and column effects.

    Each factor has the ridge of its normal prior: noise variance over the factor's variance. It
    keeps weak factors from chasing a few cells, and vanishes with the noise. The loop ends when
    a sweep moves the factors' part by less than `tolerance` of its size.
    """
    (height, width), rank = values.shape, len(start.values)
    cells = seen.sum()
    freedom = max(cells - (rank + effects) * (height + width - rank - effects), 0.1 * cells)
    fit = start
    for _ in range(sweeps):
        residual = fit.dense()
        residual *= seen
        residual -= values
        noise = float(np.vdot(residual, residual)) / freedom
        del residual
        prior = noise / (fit.values**2 + 1e-12 * noise + 1e-300)
        loadings, rows = _half_sweep(values, seen, fit.right, height * prior, fit.columns, effects)
        left, strengths, _ = np.linalg.svd(loadings, full_matrices=False)
        prior = noise / (strengths**2 + 1e-12 * noise + 1e-300)
        factors, columns = _half_sweep(values.T, seen.T, left, width * prior, rows, effects)
        right, strengths, turn = np.linalg.svd(factors, full_matrices=False)
        last, fit = fit, Completion(left @ turn.T, strengths, right, rows, columns)
        moved = (last.left * last.values) @ (last.right.T @ right) - fit.left * strengths
        size = np.linalg.norm(strengths) + (noise * cells) ** 0.5
        if np.linalg.norm(moved) <= tolerance * size:
            return attrs.evolve(fit, converged=True)
    return fit


def _half_sweep(
    values: Floats, seen: Floats, basis: Floats, ridge: Floats, offsets: Floats, effects: bool
) -> tuple[Floats, Floats]:
    if not effects:
        return regress_rows(values, seen, basis, ridge), np.zeros(len(values))
    design = np.column_stack([basis, np.ones(len(basis))])
    found = regress_rows(values - seen * offsets, seen, design, np.append(ridge, 0.0))
    return found[:, :-1], found[:, -1]
