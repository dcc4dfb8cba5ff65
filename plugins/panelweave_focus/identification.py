"""Which units and periods of an arm are observed often enough to carry factors."""

import numpy as np

from panelweave.toolkit import Flags

FEWEST_UNITS = 3


def cells_needed(rank: int, center: bool) -> int:
    """With fewer observed periods, a unit's least-squares loadings have no finite variance."""
    return rank + center + 2


def usable(seen: Flags, rank: int, center: bool) -> tuple[Flags, Flags]:
    """The rows and columns that have enough cells among themselves, and are linked by them."""
    rows, columns = np.ones(len(seen), bool), np.ones(seen.shape[1], bool)
    while True:
        usable_rows = np.count_nonzero(seen, axis=1) >= cells_needed(rank, center)
        counts = np.count_nonzero(seen, axis=0)
        usable_columns = _linked(seen, len(counts) - 1 - int(counts[::-1].argmax())) & (
            counts > rank
        )
        if (usable_rows == rows).all() and (usable_columns == columns).all():
            return rows, columns
        rows, columns = usable_rows, usable_columns
        seen = seen & rows[:, None] & columns


def _linked(seen: Flags, start: int) -> Flags:
    """The columns that a chain of shared rows joins to one. Others have factors of their own."""
    reached: Flags = np.arange(seen.shape[1]) == start
    while not reached.all():
        further: Flags = reached | seen[seen[:, reached].any(axis=1)].any(axis=0)
        if (further == reached).all():
            break
        reached = further
    return reached


def typical_rank(seen: Flags, center: bool) -> int:
    """The largest rank at which half the units, and half the periods, have enough cells."""
    periods, units = (np.median(np.count_nonzero(seen, axis=axis)) for axis in (1, 0))
    return max(int(min(periods - cells_needed(0, center), units - 1)), 1)


def disjoint_pairs(seen: Flags) -> tuple[int, tuple[int, int]]:
    """How many pairs of columns share no row, and the first such pair."""
    if 2 * np.count_nonzero(seen, axis=0).min() > len(seen) or seen.all(axis=1).any():
        return 0, (0, 0)
    mask, count, first = seen.astype(np.float32), 0, (0, 0)
    for start in range(0, mask.shape[1], 1000):
        apart = mask[:, start : start + 1000].T @ mask == 0
        if not count and apart.any():
            row, column = divmod(int(apart.argmax()), mask.shape[1])
            first = start + row, column
        count += int(apart.sum())
    return count // 2, first
