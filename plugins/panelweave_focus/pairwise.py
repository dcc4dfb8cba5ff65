"""Principal components from the cells that each pair of columns shares (equations 7 to 10).

Throughout, `values` is zero at the holes and `seen` is the mask as floats.
"""

import numpy as np

from panelweave.toolkit import Completion, Floats, regress_rows

_ENOUGH_OVERLAP = 10
_LONGEST_SIDE = 2000


def overlaps(seen: Floats) -> Floats:
    """(m, m): how many rows each pair of columns shares."""
    # Counts are exact in single precision, which is twice as fast.
    mask = seen.astype(np.float32 if len(seen) < 2**24 else float)
    return np.asarray(mask.T @ mask, float)


def better_transposed(seen: Floats) -> bool:
    """Whether some pair of columns shares few rows while pairs of rows do better.

    A side too long to decompose is never chosen over a shorter one.
    """
    height, width = seen.shape
    if max(height, width) > _LONGEST_SIDE:
        return bool(width > height)
    counts = overlaps(seen)
    if counts.min() >= _ENOUGH_OVERLAP:
        return False
    scarcity = [(1 / np.maximum(each, 0.1)).mean() for each in (counts, overlaps(seen.T))]
    return bool(scarcity[1] < scarcity[0])


def pairwise(values: Floats, seen: Floats, rank: int, transpose: bool) -> tuple[Completion, Floats]:
    """The fit at up to `rank`, and the singular values that the pairs' moments imply."""
    if transpose:
        fit, spectrum = pairwise(values.T, seen.T, rank, False)
        return Completion(fit.right, fit.values, fit.left, fit.columns, fit.rows, True), spectrum
    squares, vectors = np.linalg.eigh(values.T @ values / np.maximum(overlaps(seen), 1.0))
    spectrum = np.sqrt(len(values) * squares[::-1].clip(0))[: min(values.shape)]
    factors = vectors[:, ::-1][:, : min(rank, int((spectrum > 1e-7 * spectrum[0]).sum()))]
    left, strengths, turn = np.linalg.svd(regress_rows(values, seen, factors), full_matrices=False)
    nothing = np.zeros(len(left)), np.zeros(len(factors))
    return Completion(left, strengths, factors @ turn.T, *nothing, True), spectrum
