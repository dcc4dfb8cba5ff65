"""The double difference on many resamples at once."""

from typing import TYPE_CHECKING

import numpy as np

import panelweave as pw
from panelweave.core.sampling import Recounts
from panelweave.numerics.arrays import Flags, Floats, rectangle

if TYPE_CHECKING:
    from panelweave_sdid.method import Sdid


def refit_patch(
    method: "Sdid", panel: pw.Panel, patch: pw.Patch, recounts: Recounts
) -> tuple[Floats, Floats, Flags]:
    """The patch's factors in each resample, (B, rows, 2) and (B, T, 2), and which converged."""
    block, y = patch.block, panel.y
    before, after = (rectangle(y, block.donors, side) for side in (block.anchors, block.columns))
    treated = y[recounts.sources[:, block.rows, None], block.anchors]
    shares = recounts.counts[:, block.rows] * panel.weights[block.rows]
    # A cohort that a resample lacks is given no weight later, so any target serves.
    shares[~shares.any(axis=1)] = 1.0
    paths = np.einsum("bi,bit->tb", shares / shares.sum(axis=1, keepdims=True), treated)
    units, periods = method.problems(panel, block, patch.state, patch, before, after, paths)
    copies = recounts.counts[:, block.donors]
    omega, settled = method.unit_weights.relearn(units, donors=copies)
    lam, also = method.time_weights.relearn(periods, observations=copies)
    left, right = np.ones((*shares.shape, 2)), np.ones((len(shares), y.shape[1], 2))
    right[:, block.anchors, 0] = synthetic = omega @ before
    right[:, block.columns, 0] = omega @ after
    left[:, :, 1] = np.einsum("bit,bt->bi", treated - synthetic[:, None], lam)
    return left, right, settled & also
