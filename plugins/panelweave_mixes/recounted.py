"""Statistics of units that each of B resamples holds some copies of."""

import numpy as np

from panelweave.toolkit import Floats


def median(values: Floats, copies: Floats) -> Floats:
    """(B, 1): the lower median of each row of (B, n) values, each counted `copies` times."""
    order = np.argsort(values, axis=1)
    running = np.take_along_axis(copies, order, axis=1).cumsum(axis=1)
    middle = (2 * running >= running[:, -1:]).argmax(axis=1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, axis=1), axis=1)


def squared_distances(paths: Floats, centres: Floats) -> Floats:
    """(B, n): from each of (B, m) centres to each of (n, m) or (B, n, m) paths.

    Take the paths' common part out of both first, or rounding will blur the distances.
    """
    products = centres @ paths.T if paths.ndim == 2 else np.matvec(paths, centres)
    squares = np.vecdot(paths, paths) - 2 * products + np.vecdot(centres, centres)[:, None]
    distances: Floats = squares.clip(0)
    return distances


def combined(weights: Floats, rows: Floats) -> Floats:
    """(B, m): each resample's sum of (n, m) or (B, n, m) rows, with its (B, n) weights."""
    sums: Floats = weights @ rows if rows.ndim == 2 else np.vecmat(weights, rows)
    return sums
