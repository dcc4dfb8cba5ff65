"""The mean of several methods' patches, whose blocks need not be the same."""

from collections.abc import Sequence

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, Refits


@attrs.frozen(eq=False)
class Overlap:
    """A `block` of cells that lies within one patch of every member: the `patches`."""

    block: pw.Block
    patches: tuple[pw.Patch, ...]

    def places(self, patch: pw.Patch) -> Index:
        """Where the block's rows are among those of one of the patches."""
        return np.searchsorted(patch.block.rows, self.block.rows)

    def mean(self, shares: Floats, *, with_weights: bool) -> pw.Patch:
        """The weighted mean of the patches, and if asked, of their unit and time weights."""
        length = min(len(patch.right) for patch in self.patches)
        total = None
        for patch, share in zip(self.patches, shares, strict=True):
            own = Refits(patch.left, patch.right[:length], np.ones((), bool), patch.coefficients)
            total = self.added(total, patch, own, share)
        assert total is not None
        if not all(patch.right[self.block.anchors].any() for patch in self.patches):
            # Without every member's fit before treatment, the mean has none.
            total.right[self.block.anchors] = 0.0
        mean = pw.Patch(self.block, total.left, total.right, coefficients=total.coefficients)
        if not with_weights:
            return mean
        return attrs.evolve(
            mean, unit_weights=self._unit_weights(shares), time_weights=self._time_weights(shares)
        )

    def added(self, total: Refits | None, patch: pw.Patch, own: Refits, share: float) -> Refits:
        """A running sum of factors, plus a share of one patch's. Any first axis is of resamples.

        Factors are put side by side until there are more than rows. From then on the sum is
        smaller as the cells themselves, with an identity matrix on the left.
        """
        left, right = share * own.left[..., self.places(patch), :], own.right
        slopes = None if own.coefficients is None else share * own.coefficients
        if total is None:
            return Refits(left, right.copy(), own.converged, slopes)
        if total.coefficients is not None:
            slopes = total.coefficients + (0.0 if slopes is None else slopes)
        rows = len(self.block.rows)
        if total.left.shape[-1] + left.shape[-1] <= rows:
            left = np.concatenate([total.left, left], axis=-1)
            right = np.concatenate([total.right, right], axis=-1)
        else:
            right = right @ left.mT
            right += total.right @ total.left.mT
            left = np.zeros((*left.shape[:-1], rows)) + np.eye(rows)
        return Refits(left, right, total.converged & own.converged, slopes)

    def _unit_weights(self, shares: Floats) -> pw.Weights | None:
        members = [patch.unit_weights for patch in self.patches if patch.unit_weights]
        if len(members) < len(self.patches):
            return None
        targets = len(self.block.rows) if any(member.targets > 1 for member in members) else 1
        matrix = np.zeros((len(self.block.donors), targets))
        for patch, member, share in zip(self.patches, members, shares, strict=True):
            columns = member.dense(self.places(patch) if member.targets > 1 else None)
            matrix[np.searchsorted(self.block.donors, patch.block.donors)] += share * columns
        matches_levels = all(member.intercept is None for member in members)
        return pw.Weights(matrix, intercept=None if matches_levels else np.zeros(targets))

    def _time_weights(self, shares: Floats) -> pw.Weights | None:
        total = np.zeros((len(self.block.anchors), 1))
        for patch, share in zip(self.patches, shares, strict=True):
            if patch.time_weights is None or len(patch.block.anchors) != len(total):
                return None
            total += share * patch.time_weights.dense()[:, :1]
        return pw.Weights(total)


def overlaps(members: Sequence[Sequence[pw.Patch]]) -> list[Overlap]:
    """The cells that all members model, cut wherever any member's blocks are."""
    shared = [Overlap(patch.block, (patch,)) for patch in members[0]]
    for patches in members[1:]:
        by_row: dict[int, list[int]] = {}
        for place, patch in enumerate(patches):
            for row in patch.block.rows.tolist():
                by_row.setdefault(row, []).append(place)
        narrowed = []
        for overlap in shared:
            near = {place for row in overlap.block.rows.tolist() for place in by_row.get(row, ())}
            for patch in (patches[place] for place in sorted(near)):
                if (block := _intersection(overlap.block, patch.block)) is not None:
                    narrowed.append(Overlap(block, (*overlap.patches, patch)))
        shared = narrowed
    return shared


def _intersection(one: pw.Block, other: pw.Block) -> pw.Block | None:
    """The cells and anchors that two blocks share, with the donors of either."""
    columns = _common(one.columns, other.columns)
    if one.arm != other.arm or not len(columns):
        return None
    same_donors = np.array_equal(one.donors, other.donors)
    return pw.Block(
        _common(one.rows, other.rows),
        columns,
        one.donors if same_donors else np.union1d(one.donors, other.donors),
        _common(one.anchors, other.anchors),
        one.arm,
        received=max(one.received, other.received),
        variant=one.variant ^ other.variant if one.variant != other.variant else one.variant,
    )


def _common(one: Index, other: Index) -> Index:
    return one if np.array_equal(one, other) else np.intersect1d(one, other, assume_unique=True)


def same_cells(one: pw.Block, other: pw.Block) -> bool:
    """Whether two blocks have the same columns and anchors, whatever their rows."""
    return np.array_equal(one.columns, other.columns) and np.array_equal(one.anchors, other.anchors)
