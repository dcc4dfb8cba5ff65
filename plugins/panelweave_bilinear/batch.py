"""Algorithm 1 on many resamples at once, for one complete layer and the truncated SVD.

Every step can then be written in the periods' Gram matrices. Those of a block's units are sums
over cohorts, so a resample costs one pass over the rows that it changes, and nothing that grows
with the number of units times the number of blocks.
"""

from collections.abc import Iterator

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
from panelweave_bilinear.pooling import BlockFit, PooledMatrix

_LEAST_EIGENVALUE = 1e-9
"""Below this share of the largest, rounding in a Gram matrix blurs an eigenvector."""


@attrs.frozen(eq=False)
class PathGroups:
    """The `rows` of each group of units with one treatment path, and each matrix's `groups`."""

    rows: list[Index]
    groups: dict[tuple[str, int], Flags]

    @classmethod
    def of(cls, pattern: pw.Pattern, fits: list[BlockFit]) -> PathGroups | None:
        """None if some pooled matrix has only part of a group."""
        paths = (pattern.adoption * len(pattern.labels.arms) + pattern.arms[0][:, -1]) * 2
        codes = np.unique(paths + pattern.eligible, return_inverse=True)[1]
        sizes, groups = np.bincount(codes), {}
        matrices = {matrix.key: matrix for fit in fits for matrix in (fit.left, fit.upper)}
        for key, matrix in matrices.items():
            units = _units_and_periods(matrix)[0]
            groups[key] = np.bincount(codes[units], minlength=len(sizes)) > 0
            if sizes @ groups[key] != len(units):
                return None
        used = np.any(list(groups.values()), axis=0)
        rows: list[Index] = [np.flatnonzero(codes == code) for code in np.flatnonzero(used)]
        return cls(rows, {key: present[used] for key, present in groups.items()})


@attrs.frozen(eq=False)
class Eigenpairs:
    """A pooled matrix in B resamples, over its m periods.

    `values` (B, r) and `vectors` (B, m, r) lead its `gram` (B, m, m). They are `sound` (B,) where
    none of the values is lost in rounding.
    """

    gram: Floats
    values: Floats
    vectors: Floats
    sound: Flags

    @classmethod
    def of(cls, gram: Floats, rank: int) -> Eigenpairs:
        values, vectors = leading_eigenpairs(gram, rank)
        sound = values[:, -1] > _LEAST_EIGENVALUE * values[:, 0]
        return cls(gram, np.where(sound[:, None], values, 1.0), np.nan_to_num(vectors), sound)


def refit_together(
    panel: pw.Panel,
    patches: tuple[pw.Patch, ...],
    recounts: Recounts,
    clip: float,
    transpose: bool,
    separate_cohorts: bool,
) -> list[Refits] | None:
    """Each patch in all the resamples; None if the blocks do not allow it.

    Unless cohorts are fitted separately, a resample that lacks one has other blocks, and is left
    to be refitted on its own.
    """
    fits: list[BlockFit] = [patch.state for patch in patches]
    # A rank that the data lowered may come out higher in a resample.
    for fit in fits:
        if {fit.rank, fit.denoising_rank} != {min(fit.asked, fit.left.shape[1])}:
            return None
    if (cohorts := PathGroups.of(panel.pattern, fits)) is None:
        return None
    count, periods = len(recounts.counts), panel.pattern.periods
    alike = np.ones(count, bool)
    for rows in () if separate_cohorts else cohorts.rows:
        alike &= recounts.counts[:, rows].any(axis=1)
    if not alike.any():
        return None
    refits = [
        Refits(
            np.full((count, len(patch.block.rows), patch.state.rank), np.nan),
            np.zeros((count, periods, patch.state.rank)),
            np.ones(count, bool),
        )
        for patch in patches
    ]
    cells = periods * (periods * len(cohorts.rows) + 2 * len(panel.pattern.treated))
    numbers = np.flatnonzero(alike)
    for batch in (numbers[some] for some in in_batches(len(numbers), cells)):
        factors = _factors(panel, patches, recounts.among(batch), cohorts, clip, transpose)
        for refit, fit, (left, right) in zip(refits, fits, factors, strict=True):
            refit.left[batch], refit.right[batch[:, None], fit.upper.shared] = left, right
    return refits


def _factors(
    panel: pw.Panel,
    patches: tuple[pw.Patch, ...],
    recounts: Recounts,
    cohorts: PathGroups,
    clip: float,
    transpose: bool,
) -> Iterator[tuple[Floats, Floats]]:
    """Each patch's left factors, NaN if not sound, and its right ones over the upper matrix."""
    grams = np.array([recounts.grams(panel.y, rows) for rows in cohorts.rows])
    cache: dict[tuple[tuple[str, int], int], Eigenpairs] = {}

    def decomposed(matrix: PooledMatrix, rank: int) -> Eigenpairs:
        if (matrix.key, rank) not in cache:
            periods = _units_and_periods(matrix)[1]
            gram = np.tensordot(cohorts.groups[matrix.key].astype(float), grams, 1)
            cache[matrix.key, rank] = Eigenpairs.of(gram[:, periods[:, None], periods], rank)
        return cache[matrix.key, rank]

    for patch in patches:
        fit, block = patch.state, patch.block
        left, upper = decomposed(fit.left, fit.rank), decomposed(fit.upper, fit.rank)
        anchors = fit.upper.shared.searchsorted(block.anchors)
        at_anchors = upper.vectors[:, anchors]
        # With V and s from the left matrix, U is the units' outcomes at the anchors times V / s.
        to_units = left.vectors / np.sqrt(left.values)[:, None]
        if transpose:
            moments = at_anchors.mT @ at_anchors
            cross = at_anchors.mT @ (to_units * left.values[:, None])
            right = upper.vectors @ _clipped_inverse(moments, clip) @ cross
        else:
            padded = np.zeros(upper.vectors.shape)
            padded[:, anchors] = to_units
            moments = padded.mT @ upper.gram @ padded
            cross = (at_anchors * upper.values[:, None]).mT @ to_units
            right = upper.vectors @ (cross @ _clipped_inverse(moments, clip))
        units = recounts.cells(panel.y, block.rows, block.anchors) @ to_units
        units[~(left.sound & upper.sound)] = np.nan
        yield units, right


def _clipped_inverse(moments: Floats, clip: float) -> Floats:
    eigenvalues, axes = np.linalg.eigh(moments)
    inverse: Floats = axes / np.maximum(eigenvalues, clip)[:, None] @ axes.mT
    return inverse


def _units_and_periods(matrix: PooledMatrix) -> tuple[Index, Index]:
    shared, own = matrix.shared, matrix.by_layer[0]
    return (shared, own) if matrix.side == "left" else (own, shared)
