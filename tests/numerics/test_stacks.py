"""Linear algebra for many resamples, against the same sums done one at a time."""

import tracemalloc

import numpy as np
import pytest

from panelweave.numerics.budget import CELLS_AT_ONCE
from panelweave.toolkit import in_batches, recounted_grams, regress_together


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("shape", [(30, 4), (3000, 50)])
@pytest.mark.parametrize("draw", ["bootstrap", "few_left_out", "few_kept"])
def test_recounted_grams_are_those_of_the_repeated_rows(stacked, shape, draw):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5, *shape))
    rare = rng.random((5, shape[0])) < 0.04
    counts = {"bootstrap": rng.poisson(1, rare.shape), "few_left_out": ~rare, "few_kept": rare}[
        draw
    ]
    grams = recounted_grams(rows if stacked else rows[0], counts.astype(float))
    for number, copies in enumerate(counts.astype(int)):
        repeated = rows[number * stacked].repeat(copies, axis=0)
        np.testing.assert_allclose(grams[number], repeated.T @ repeated, atol=1e-9)


def test_grams_of_many_resamples_do_not_copy_the_rows_for_each():
    rng = np.random.default_rng(0)
    rows, counts = rng.normal(size=(5000, 40)), rng.poisson(1, (100, 5000)).astype(float)
    tracemalloc.start()
    recounted_grams(rows, counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * rows.nbytes


@pytest.mark.parametrize("stacked", [False, True])
def test_rows_are_regressed_as_least_squares_does_it(stacked):
    rng = np.random.default_rng(0)
    seen = (rng.random((3, 6, 20)) < 0.8) * 1.0
    values, designs = rng.normal(size=seen.shape) * seen, rng.normal(size=(3, 20, 4))
    copies, offsets = rng.integers(1, 4, (3, 20)) * 1.0, rng.normal(size=(3, 20))
    data = (values, seen) if stacked else (values[0], seen[0])
    together = regress_together(*data, designs, copies=copies, offsets=offsets)
    for number, row in np.ndindex(3, 6):
        roots = np.sqrt(copies[number] * seen[number * stacked, row])
        outcomes = (values[number * stacked, row] - offsets[number]) * roots
        alone = np.linalg.lstsq(designs[number] * roots[:, None], outcomes)[0]
        np.testing.assert_allclose(together[number, row], alone, atol=1e-10)


@pytest.mark.parametrize("cells", [0, 1, CELLS_AT_ONCE // 3, 10 * CELLS_AT_ONCE])
def test_batches_cover_every_item_once_and_keep_to_the_budget(cells):
    batches = [range(10)[batch] for batch in in_batches(10, cells)]
    assert [item for batch in batches for item in batch] == list(range(10))
    assert all(len(batch) == 1 or len(batch) * cells <= CELLS_AT_ONCE for batch in batches)
