"""A unit's noise: how much its outcome changes from period to period, beyond the common path."""

from typing import Literal

import numpy as np

from panelweave.estimands.interface import ratio
from panelweave.numerics.arrays import Floats, Index

Common = Literal["median_change", "mean_change", "median_path", "none"]
_CELLS_AT_ONCE = 200_000


def known_mean(cells: Floats, axis: int = -1) -> Floats:
    """The mean of the finite cells along an axis; NaN, without a warning, if there is none."""
    known = np.isfinite(cells)
    return ratio(np.sum(cells, axis, where=known), known.sum(axis))


def root_mean_square(cells: Floats, weights: Floats | None = None) -> Floats:
    """(rows,): the root mean square of each row's finite cells, with optional column weights."""
    known, weights = np.isfinite(cells), np.ones(cells.shape[1]) if weights is None else weights
    cells = cells if known.all() else np.where(known, cells, 0.0)
    squares = np.einsum("ij,ij,j->i", cells, cells, weights)
    return np.sqrt(ratio(squares, np.einsum("ij,j->i", known, weights)))


def column_medians(cells: Floats, rows: Index | slice = slice(None)) -> Floats:
    """(columns,): the median of some rows' known cells, copying a few columns at a time."""
    medians, width = np.empty(cells.shape[1]), max(_CELLS_AT_ONCE // len(cells), 8)
    for first in range(0, len(medians), width):
        ranked = np.sort(cells[rows, first : first + width], axis=0)
        counts = np.isfinite(ranked).sum(axis=0, keepdims=True)
        middle = np.vstack([(counts - 1) // 2, counts // 2])
        medians[first : first + width] = np.take_along_axis(ranked, middle, 0).mean(axis=0)
    return medians


def median_path(outcomes: Floats, controls: Index | slice, periods: int | None = None) -> Floats:
    """(T,): the median control's departure from its own mean over the first `periods`."""
    departures = outcomes - known_mean(outcomes[:, :periods])[:, None]
    return np.nan_to_num(column_medians(departures, controls))


def unit_changes(
    outcomes: Floats, controls: Index | slice = slice(None), common: Common = "median_change"
) -> Floats:
    """(N, T - 1): each row's change between periods, less the controls'. See `unit_noise`."""
    changes = np.diff(outcomes, axis=1)
    if common == "median_change":
        changes -= column_medians(changes, controls)
    elif common == "mean_change":
        changes -= known_mean(changes[controls], 0)
    elif common == "median_path":
        changes -= np.diff(median_path(outcomes, controls))
    return changes


def unit_noise(
    outcomes: Floats,
    controls: Index | slice = slice(None),
    common: Common = "median_change",
    *,
    detrend: bool = False,
    arms: Index | None = None,
) -> Floats:
    """The root mean square of each unit's changes between periods, beyond the controls' change.

    Parameters
    ----------
    outcomes
        (N, T), usually the periods before treatment. NaN cells are skipped.
    controls
        The rows that define the common change; by default all.
    common
        The common change: the median or the mean of the controls' changes, the change in their
        median path, or none.
    detrend
        Also take out each unit's mean change, so that a steady trend is not noise.
    arms
        (N, T). If given, a change between periods in different arms is skipped.

    Returns
    -------
    ndarray
        (N,), with NaN for a unit that has no two known periods in a row.

    Examples
    --------
    >>> unit_noise(np.array([[0.0, 1, 2], [5, 6, 7], [0, 3, 2]])).tolist()
    [0.0, 0.0, 2.0]
    """
    changes = unit_changes(outcomes, controls, common)
    if arms is not None:
        changes[np.diff(arms, axis=1) != 0] = np.nan
    if detrend:
        changes -= known_mean(changes)[:, None]
    return root_mean_square(changes)
