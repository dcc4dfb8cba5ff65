"""Principal components from the cells that each pair of columns shares (equations 7 to 10).

Throughout, `values` is zero at the holes and `seen` is the mask as floats.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Completion, Floats, alternate, regress_rows

_ENOUGH_OVERLAP = 10
_LONGEST_SIDE = 2000
_MOST_EXCESS_ERROR = 1.25
INEXACT = "unreliable_pairing"


def overlaps(seen: Floats) -> Floats:
    """(m, m): how many rows each pair of columns shares."""
    # Counts are exact in single precision, which is twice as fast.
    mask = seen.astype(np.float32 if len(seen) < 2**24 else float)
    return np.asarray(mask.T @ mask, float)


def transposed(seen: Floats, option: bool | str) -> bool:
    """Whether to pair rows instead of columns, given the option `transpose`.

    By "auto", they are paired if some pair of columns shares few rows while pairs of rows do
    better. A side too long to decompose is never chosen over a shorter one.
    """
    if isinstance(option, bool):
        return option
    height, width = seen.shape
    if max(height, width) > _LONGEST_SIDE:
        return bool(width > height)
    counts = overlaps(seen)
    if counts.min() >= _ENOUGH_OVERLAP:
        return False
    scarcity = [(1 / np.maximum(shared, 0.1)).mean() for shared in (counts, overlaps(seen.T))]
    return bool(scarcity[1] < scarcity[0])


def pairwise(values: Floats, seen: Floats, rank: int, transpose: bool) -> tuple[Completion, Floats]:
    """The fit at up to `rank`, and the singular values that the pairs' moments imply."""
    if transpose:
        fit, spectrum = pairwise(values.T, seen.T, rank, False)
        return Completion(fit.right, fit.values, fit.left, fit.columns, fit.rows, True), spectrum
    squares, vectors = np.linalg.eigh(values.T @ values / np.maximum(overlaps(seen), 1.0))
    spectrum = np.sqrt(len(values) * squares[::-1].clip(0))[: min(values.shape)]
    factors = vectors[:, ::-1][:, : min(rank, int((spectrum > 1e-7 * spectrum[0]).sum()))]
    left, strengths, rotation = np.linalg.svd(
        regress_rows(values, seen, factors), full_matrices=False
    )
    no_effects = np.zeros(len(left)), np.zeros(len(factors))
    return Completion(left, strengths, factors @ rotation.T, *no_effects, True), spectrum


def pairing_warnings(values: Floats, seen: Floats, fit: Completion) -> tuple[str, ...]:
    """A warning if a few sweeps of least squares fit the observed cells far better.

    Each pair of columns averages over other rows. That error grows with the size of the signal
    and not of the noise, so it swamps data that lie far from zero, and no refit shows it.
    """
    if not len(fit.values):
        return ()
    refined = alternate(values, seen, fit, tolerance=0.05, sweeps=3)
    paired, least = (np.sum((model.dense() * seen - values) ** 2) for model in (fit, refined))
    if paired <= _MOST_EXCESS_ERROR * least + 1e-16 * np.vdot(values, values):
        return ()
    text = (
        "pairwise moments fit the observed cells much worse than least squares does, so the "
        "estimate is unreliable. Use the subspace `refined_pca`"
    )
    return (pw.Note(INEXACT, text),)
