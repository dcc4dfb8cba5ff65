"""The one memory budget from which every batch takes its size.

It is a constant, not a share of the machine's memory, because a batch's size affects rounding
and a seed must give the same numbers everywhere.
"""

from collections.abc import Iterator

CELLS_AT_ONCE = 4_000_000
"""The most numbers in the largest array of a batch: 32 MB."""
CACHED_CELLS = 250_000
"""A smaller budget, for arrays that are passed over many times and should stay in the cache."""


def batch_size(cells_per_item: int, *, cached: bool = False) -> int:
    """How many items fit in the budget, and at least one."""
    return max((CACHED_CELLS if cached else CELLS_AT_ONCE) // max(cells_per_item, 1), 1)


def in_batches(count: int, cells_per_item: int, *, cached: bool = False) -> Iterator[slice]:
    """Cut `count` items, such as resamples, into batches that fit in the memory budget.

    Parameters
    ----------
    count
        How many items there are.
    cells_per_item
        How many numbers one item adds to the largest array.
    cached
        Make the batches small enough for the processor's cache, which suits iterations.

    Returns
    -------
    Iterator[slice]
        Consecutive slices, none of them empty.

    Examples
    --------
    >>> list(in_batches(5, 2_000_000))
    [slice(0, 2, None), slice(2, 4, None), slice(4, 5, None)]
    """
    size = batch_size(cells_per_item, cached=cached)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
