"""What the double difference reads of a block, in one fit or in many resamples."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, rectangle


@attrs.frozen(eq=False)
class Cells:
    """The donors `before` (n, m) and `after` (n, p) adoption, and the `treated` rows (r, m) before.

    Each has a first axis over B resamples where they differ.
    """

    before: Floats
    after: Floats
    treated: Floats

    @classmethod
    def of(cls, layer: Floats, block: pw.Block) -> "Cells":
        return cls(
            rectangle(layer, block.donors, block.anchors),
            rectangle(layer, block.donors, block.columns),
            rectangle(layer, block.rows, block.anchors),
        )

    def among(self, resamples: Index) -> "Cells":
        return Cells(
            *(
                part if part.ndim == 2 or len(part) == len(resamples) else part[resamples]
                for part in attrs.astuple(self, recurse=False)
            )
        )

    def less(self, covariates: list["Cells"], coefficients: Floats) -> "Cells":
        """Without the covariates' part, for (P,) or (B, P) coefficients."""
        parts = attrs.astuple(self, recurse=False)
        for covariate, slope in zip(covariates, coefficients.T[..., None, None], strict=True):
            changes = [-slope * each for each in attrs.astuple(covariate, recurse=False)]
            parts = tuple(np.add(a, b, out=a) for a, b in zip(changes, parts, strict=True))
        return Cells(*parts)

    def path(self, shares: Floats) -> Floats:
        """(m,): the treated rows' mean, with (r,) shares."""
        return mixed(shares, self.treated)

    def later(self) -> Floats:
        """(n,): each donor's mean after adoption."""
        means: Floats = self.after @ np.full(self.after.shape[-1], 1 / self.after.shape[-1])
        return means

    def factors(
        self, block: pw.Block, periods: int, omega: Floats, lam: Floats
    ) -> tuple[Floats, Floats]:
        """The patch's (r, 2) and (T, 2) factors, from the (n,) unit and (m,) time weights."""
        left, right = (np.ones((*omega.shape[:-1], size, 2)) for size in (len(block.rows), periods))
        right[..., block.anchors, 0] = synthetic = mixed(omega, self.before)
        right[..., block.columns, 0] = mixed(omega, self.after)
        left[..., 1] = mixed(lam, self.treated.mT) - np.vecdot(lam, synthetic)[..., None]
        return left, right


def mixed(weights: Floats, rows: Floats) -> Floats:
    """The weighted sum of a matrix's rows, for each resample if there are several."""
    return weights @ rows if rows.ndim == 2 else (weights[:, None] @ rows)[:, 0]


def treated_shares(weights: Floats) -> Floats:
    """The treated rows' shares in their mean path. They are equal if none has any weight."""
    weights = weights + ~weights.any(axis=-1, keepdims=True)
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares
