"""Finds periods in which many donors lose or gain a like share of their outcome at once.

Such an outage can pass for the common course, from which single donors' jumps are measured. It
shows instead as a split of the donors' growth rates into two groups with nothing in between.
"""

from collections.abc import Iterator

import numpy as np

from panelweave.toolkit import Floats, Index, column_medians

OUTAGE_SHARE, OUTAGE_UNITS = 0.2, 3
"""A fault that hits this share of the donors at once, and so many, is an outage."""
_LEAST_FACTOR, _COLLAPSE = np.log(1.5), np.log(4)
_GAP = 2.0
"""Standard deviations of growth that must lie empty between the two groups."""


def outages(amounts: Floats, start: int) -> Iterator[tuple[int, Index, bool]]:
    """For (donors, periods) amounts: each hit donor, the columns, and whether it fell."""
    logs = np.log(np.where(amounts > 0, amounts, np.nan))
    growth = np.diff(logs)
    common = column_medians(growth)
    deviations = np.abs(growth - common)
    if not np.isfinite(deviations).any():
        return
    usual, seen_before = 1.48 * np.nanmedian(deviations), np.nan_to_num(common[: start - 1])
    recovery = np.zeros(logs.shape, bool)
    for column in range(start, logs.shape[1]):
        rates = np.where(recovery[:, column], np.nan, growth[:, column - 1])
        ranked = np.sort(rates[np.isfinite(rates)])
        if len(ranked) < 2 * OUTAGE_UNITS:
            continue
        if common[column - 1] < min(-_COLLAPSE, 2 * seen_before.min(initial=0.0)):
            hit = rates < common[column - 1] / 2
        else:
            gaps = np.diff(ranked)[OUTAGE_UNITS - 1 : len(ranked) - OUTAGE_UNITS]
            below = OUTAGE_UNITS + int(gaps.argmax())
            low, high = np.median(ranked[:below]), np.median(ranked[below:])
            if gaps.max() < max(_GAP * usual, (high - low) / 3) or high - low < _LEAST_FACTOR:
                continue
            hit = rates < ranked[below] if abs(low) > abs(high) else rates >= ranked[below]
        if hit.sum() < OUTAGE_SHARE * len(ranked):
            continue
        for row in hit.nonzero()[0].tolist():
            offsets = (logs[row, column:] - logs[row, column - 1]) / rates[row]
            length = int(np.logical_and.accumulate(offsets > 0.5).sum())
            recovery[row, column + length : column + length + 1] = True
            yield row, column + np.arange(length), bool(rates[row] < 0)
