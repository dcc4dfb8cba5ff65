"""What the double difference reads of a block, in one fit or in many resamples."""

from collections.abc import Iterable

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, rectangle


@attrs.frozen(eq=False)
class BlockData:
    """A block's values of the outcome, or of one covariate.

    The n donors are seen in the m anchors, `before` (n, m), and in the p treated periods, `after`
    (n, p). The r `treated` rows are seen in the anchors, (r, m). An array that differs between B
    resamples has a first axis for them.
    """

    before: Floats
    after: Floats
    treated: Floats

    @classmethod
    def of(cls, layer: Floats, block: pw.Block) -> BlockData:
        return cls(
            rectangle(layer, block.donors, block.anchors),
            rectangle(layer, block.donors, block.columns),
            rectangle(layer, block.rows, block.anchors),
        )

    @classmethod
    def sharing(cls, donors: Floats, treated: Floats, block: pw.Block) -> BlockData:
        """From the `donors`' cells in the `periods_read` by this block and by others."""
        return cls(columns_of(donors, block.anchors), columns_of(donors, block.columns), treated)

    def among(self, resamples: Index) -> BlockData:
        return BlockData(
            *(
                part if part.ndim == 2 or len(part) == len(resamples) else part[resamples]
                for part in attrs.astuple(self, recurse=False)
            )
        )

    def adjusted(self, covariates: list[BlockData], coefficients: Floats) -> BlockData:
        """Without the covariates' part, for (P,) or (B, P) coefficients."""
        parts = attrs.astuple(self, recurse=False)
        for covariate, slope in zip(covariates, coefficients.T[..., None, None], strict=True):
            changes = [-slope * part for part in attrs.astuple(covariate, recurse=False)]
            parts = tuple(np.add(a, b, out=a) for a, b in zip(changes, parts, strict=True))
        return BlockData(*parts)

    def treated_path(self, shares: Floats) -> Floats:
        """(m,): the treated rows' mean, with (r,) shares."""
        return weighted_sum(shares, self.treated)

    def donor_means(self) -> Floats:
        """(n,): each donor's mean after adoption."""
        means: Floats = self.after @ np.full(self.after.shape[-1], 1 / self.after.shape[-1])
        return means

    def factors(
        self, block: pw.Block, periods: int, omega: Floats, lambda_: Floats
    ) -> tuple[Floats, Floats]:
        """The patch's (r, 2) and (T, 2) factors, from the (n,) unit and (m,) time weights."""
        left, right = (np.ones((*omega.shape[:-1], size, 2)) for size in (len(block.rows), periods))
        right[..., block.anchors, 0] = synthetic = weighted_sum(omega, self.before)
        right[..., block.columns, 0] = weighted_sum(omega, self.after)
        left[..., 1] = (
            weighted_sum(lambda_, self.treated.mT) - np.vecdot(lambda_, synthetic)[..., None]
        )
        return left, right


def by_donors(blocks: Iterable[pw.Block]) -> list[list[pw.Block]]:
    """The blocks, in groups that have the same donors."""
    groups: dict[bytes, list[pw.Block]] = {}
    for block in blocks:
        groups.setdefault(block.donors.tobytes(), []).append(block)
    return list(groups.values())


def periods_read(blocks: list[pw.Block]) -> Index:
    """All periods up to the last that one of the blocks reads."""
    return np.arange(max(max(block.columns[-1], block.anchors[-1]) for block in blocks) + 1)


def columns_of(cells: Floats, columns: Index) -> Floats:
    """Some sorted columns, without a copy if they are adjacent."""
    adjacent = columns[-1] - columns[0] + 1 == len(columns)
    return cells[..., columns[0] : columns[-1] + 1] if adjacent else cells[..., columns]


def weighted_sum(weights: Floats, rows: Floats) -> Floats:
    """The weighted sum of a matrix's rows, for each resample if there are several."""
    total: Floats = weights @ rows if rows.ndim == 2 else (weights[:, None] @ rows)[:, 0]
    return total


def treated_shares(weights: Floats) -> Floats:
    """The treated rows' shares in their mean path. They are equal if none has any weight."""
    weights = weights + ~weights.any(axis=-1, keepdims=True)
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares
