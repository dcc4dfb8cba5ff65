"""The double difference on many resamples at once."""

from collections.abc import Callable

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Recounts, rectangle

Pose = Callable[[Floats, Floats, Floats], tuple[pw.WeightProblem, pw.WeightProblem]]


def refit_patch(
    panel: pw.Panel,
    patch: pw.Patch,
    recounts: Recounts,
    pose: Pose,
    unit_weights: pw.WeightLearner,
    time_weights: pw.WeightLearner,
) -> tuple[Floats, Floats, Flags]:
    """The patch's factors in each resample, (B, rows, 2) and (B, T, 2), and which converged."""
    block, y = patch.block, panel.y
    before, after = (rectangle(y, block.donors, side) for side in (block.anchors, block.columns))
    treated = y[recounts.sources[:, block.rows, None], block.anchors]
    shares = recounts.counts[:, block.rows] * panel.weights[block.rows]
    # A cohort that a resample lacks is given no weight later, so any target serves.
    shares[~shares.any(axis=1)] = 1.0
    paths = np.einsum("bi,bit->tb", shares / shares.sum(axis=1, keepdims=True), treated)
    units, periods = pose(before, after, paths)
    copies = recounts.counts[:, block.donors]
    omega, settled = unit_weights.relearn(units, donors=copies)
    lam, also = time_weights.relearn(periods, observations=copies)
    left, right = np.ones((*shares.shape, 2)), np.ones((len(shares), y.shape[1], 2))
    right[:, block.anchors, 0] = synthetic = omega @ before
    right[:, block.columns, 0] = omega @ after
    left[:, :, 1] = np.einsum("bit,bt->bi", treated - synthetic[:, None], lam)
    return left, right, settled & also
