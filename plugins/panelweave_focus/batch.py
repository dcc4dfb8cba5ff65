"""The default model for effects, refitted on many resamples of a complete panel at once.

These are the steps of `fit_factors` with `refined_pca`, on a stack of B matrices that share one
mask and hold (B, n) copies of each row. Rows with the same mask share their normal equations.
A resample that is near any of the special cases is left to be refitted on its own.
"""

import contextlib

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Index,
    Recounts,
    Refits,
    in_batches,
    leading_eigenpairs,
)
from panelweave_focus import identification
from panelweave_focus.refining import MOST_SWEEPS, TOLERANCE

_MOST_PERIODS = 400
_NEGLIGIBLE = 1e-10
"""A factor, or a residual, with less than this share of the sum of squares is a special case."""


@attrs.frozen(eq=False)
class SharedMask:
    """An (n, m) mask as floats, its distinct rows, and which of them each row has."""

    seen: Floats
    patterns: Floats
    pattern_of: Index

    @classmethod
    def of(cls, seen: Flags) -> SharedMask:
        keys = [row.tobytes() for row in np.packbits(seen, axis=1)]
        _, first, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
        return cls(seen.astype(float), seen[first].astype(float), pattern_of)

    def inverses(self, design: Floats, weighted: Floats, ridge: Floats | float) -> Floats:
        """(B, n, q, q): each row's inverse Gram matrix of a (B, m, q) design, with a ridge."""
        grams = (weighted.mT[:, None] * self.patterns[:, None]) @ design[:, None]
        floor = 1e-13 * (weighted * design).sum(axis=1) + 1e-300
        np.einsum("bpii->bpi", grams)[:] += (ridge + floor)[:, None]
        inverses: Floats = np.linalg.inv(grams)[:, self.pattern_of]
        return inverses

    def regress(
        self,
        values: Floats,
        design: Floats,
        copies: Floats | None = None,
        ridge: Floats | float = 0.0,
        offsets: Floats | None = None,
    ) -> Floats:
        """(B, n, q): regress each row's seen cells, less the columns' offsets, on the design."""
        weighted = design if copies is None else design * copies[..., None]
        moments = values @ weighted
        if offsets is not None:
            moments -= (self.patterns @ (weighted * offsets[..., None]))[:, self.pattern_of]
        inverses = self.inverses(design, weighted, ridge)
        coefficients: Floats = np.einsum("bnpq,bnq->bnp", inverses, moments)
        return coefficients


def refit_together(
    panel: pw.Panel, patches: tuple[pw.Patch, ...], recounts: Recounts, shrink: bool
) -> list[Refits] | None:
    """Each patch in all the resamples; None if the panel is one of the special cases."""
    pattern, rank = panel.pattern, patches[0].state
    untreated, periods = pattern.untreated(), np.arange(pattern.periods)
    enough = untreated.sum(axis=1) >= identification.cells_needed(rank, center=True)
    if not rank or len(periods) > _MOST_PERIODS or not len(pattern.controls):
        return None
    rows = np.flatnonzero(enough)
    if not all(enough[patch.block.rows].all() for patch in patches):
        return None
    copies = recounts.counts[:, rows] * pattern.eligible[rows]
    usable = _supports(rank, recounts.counts, copies @ untreated[rows], enough, pattern)
    left = np.full((len(copies), len(rows), rank + 2), np.nan)
    right, converged = np.zeros((len(copies), len(periods), rank + 2)), np.ones(len(copies), bool)
    masks = SharedMask.of(untreated[rows]), SharedMask.of(untreated[rows].T)
    wide = copies.sum(axis=1) < len(periods)
    for numbers in np.flatnonzero(usable & wide), np.flatnonzero(usable & ~wide):
        for some in in_batches(len(numbers), untreated.size, cached=True):
            batch = numbers[some]
            y = panel.y[recounts.sources[batch][:, rows]]
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                left[batch], right[batch], converged[batch] = _fit(
                    y, copies[batch], *masks, rank, shrink
                )
    return [
        Refits(left[:, rows.searchsorted(patch.block.rows)], right, converged) for patch in patches
    ]


def _supports(
    rank: int, counts: Floats, units: Floats, enough: Flags, pattern: pw.Pattern
) -> Flags:
    """(B,): the resamples that surely keep the rank, given their (B, T) `units` in each period."""
    usable: Flags = units.min(axis=1) >= max(rank + 2, identification.FEWEST_UNITS)
    for group in pattern.eligible, pattern.adoption < pattern.periods:
        usable &= 2 * counts @ (group & enough) > counts @ group
    sides = units.max(axis=1) + pattern.periods
    return usable & (rank * (sides - rank) < units.sum(axis=1))


def _fit(
    y: Floats, copies: Floats, by_row: SharedMask, by_column: SharedMask, rank: int, shrink: bool
) -> tuple[Floats, Floats, Flags]:
    """The left and right factors of `_effects`, and which resamples converged."""
    seen, cells = by_row.seen, by_row.seen.sum(axis=1)
    means = (y * seen).sum(axis=2) / cells
    centred = (y - means[..., None]) * seen
    system = -(seen.T / cells * copies[:, None]) @ seen + 1.0
    np.einsum("bii->bi", system)[:] += copies @ seen
    common = np.linalg.solve(system, (copies[:, None] @ centred).mT)[..., 0]
    residual = (centred - common[:, None] + (common @ seen.T / cells)[..., None]) * seen
    start = _pairwise(residual, copies, by_row, by_column, rank)
    strengths, factors, effects, converged = _alternate(residual, copies, by_row, by_column, *start)
    common += effects
    # Equation 10, with the ridge of each factor's normal prior.
    values, design = centred - common[:, None] * seen, _with_ones(factors)
    inverses, moments = by_row.inverses(design, design, 0.0), values @ design
    determined = (np.einsum("bnii->bn", inverses[..., :-1, :-1]) < 1e6).all(axis=1)
    if shrink:
        units = copies.sum(axis=1)
        explained = np.einsum("bnp,bnpq,bnq->bn", moments, inverses, moments)
        squares = np.vecdot(copies, (np.vecdot(values, values) - explained).clip(0))
        noise = squares / (copies @ (cells - rank - 1) * (1 - rank / units))
        ridge = np.pad((noise * units)[:, None] / strengths**2, ((0, 0), (0, 1)))
        inverses = by_row.inverses(design, design, ridge)
    left = np.einsum("bnpq,bnq->bnp", inverses, moments)
    left[..., -1] += means
    real = strengths[:, -1] > 1e-8 * np.abs(y).max(axis=(1, 2))
    left[~(determined & real)] = np.nan
    return _with_ones(left), np.dstack([design, common]), converged


def _pairwise(
    values: Floats, copies: Floats, by_row: SharedMask, by_column: SharedMask, rank: int
) -> tuple[Floats, Floats]:
    """Loadings and orthonormal factors from the moments of pairs along the shorter side."""
    seen = by_row.seen
    if copies[0].sum() >= seen.shape[1]:
        overlaps = (seen.T * copies[:, None]) @ seen
        moments = (values.mT * copies[:, None]) @ values / overlaps.clip(1)
        factors = leading_eigenpairs(moments, rank)[1]
        loadings = by_row.regress(values, factors)
    else:
        roots = np.sqrt(copies)[..., None]
        moments = (values * roots) @ (values * roots).mT / (seen @ seen.T).clip(1)
        loadings = leading_eigenpairs(moments, rank)[1] / roots.clip(1)
        factors, strengths, rotation = _svd(by_column.regress(values.mT, loadings, copies))
        loadings = loadings @ rotation * strengths[:, None]
    rotation = _svd(loadings, copies)[2]
    return loadings @ rotation, factors @ rotation


def _svd(matrices: Floats, copies: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """The SVD of tall (B, n, r) matrices with copies of their rows; NaN if one is near singular."""
    weighted = matrices if copies is None else matrices * copies[..., None]
    squares, rotation = np.linalg.eigh(np.nan_to_num(weighted.mT @ matrices))
    squares[squares[:, 0] <= _NEGLIGIBLE * squares[:, -1]] = np.nan
    strengths, rotation = np.sqrt(squares[:, ::-1]), rotation[..., ::-1]
    return matrices @ (rotation / strengths[:, None]), strengths, rotation


def _alternate(
    values: Floats,
    copies: Floats,
    by_row: SharedMask,
    by_column: SharedMask,
    loadings: Floats,
    factors: Floats,
) -> tuple[Floats, Floats, Floats, Flags]:
    """`toolkit.alternate` with effects: singular values, factors, period effects, convergence."""
    (count, width, rank), seen = factors.shape, by_row.seen
    answer = np.full((count, rank), np.nan), np.zeros(factors.shape), np.zeros((count, width))
    converged, active = np.zeros(count, bool), np.arange(count)
    strengths, effects = np.sqrt((copies[:, None] @ loadings**2)[:, 0]), np.zeros((count, width))
    squares = _sum_of_squares(loadings @ factors.mT * seen - values, copies)
    total = _sum_of_squares(values, copies)
    for _ in range(MOST_SWEEPS):
        height, cells = copies.sum(axis=1, keepdims=True), copies @ seen.sum(axis=1, keepdims=True)
        degrees = np.maximum(cells - (rank + 1) * (height + width - rank - 1), 0.1 * cells)
        noise = squares[:, None] / degrees
        floor = noise * np.maximum(height, width) * height * width / cells + 1e-300
        ridge = np.pad(height * noise / (strengths**2 + floor), ((0, 0), (0, 1)))
        rows = by_row.regress(values, _with_ones(factors), None, ridge, effects)
        slopes, levels = rows[..., :-1], rows[..., -1]
        left, strengths, _ = _svd(slopes - (copies / height)[:, None] @ slopes, copies)
        ridge[:, :-1] = width * noise / (strengths**2 + floor)
        columns = by_column.regress(values.mT, _with_ones(left), copies, ridge, levels)
        slopes, effects = columns[..., :-1], columns[..., -1]
        fitted = _with_ones(left) @ columns.mT + levels[..., None]
        squares = _sum_of_squares(fitted * seen - values, copies)
        right, strengths, rotation = _svd(slopes - slopes.mean(axis=1, keepdims=True))
        before = loadings @ (factors.mT @ right)
        loadings, factors = left @ (rotation * strengths[:, None]), right
        moved = np.sqrt(_sum_of_squares(before - loadings, copies))
        converged[active] = moved <= TOLERANCE * np.sqrt(squares) + 1e-11 * np.sqrt(total)
        strengths[~(squares > _NEGLIGIBLE * total)] = np.nan
        for kept, latest in zip(answer, (strengths, factors, effects), strict=True):
            kept[active] = latest
        going = ~converged[active] & np.isfinite(strengths[:, 0])
        if not going.any():
            break
        if not going.all():
            active, values, copies = active[going], values[going], copies[going]
            loadings, strengths, factors = loadings[going], strengths[going], factors[going]
            effects, squares, total = effects[going], squares[going], total[going]
    return *answer, converged


def _sum_of_squares(matrices: Floats, copies: Floats) -> Floats:
    squares: Floats = np.vecdot(np.vecdot(matrices, matrices), copies)
    return squares


def _with_ones(design: Floats) -> Floats:
    return np.concatenate([design, np.ones((*design.shape[:2], 1))], axis=2)
