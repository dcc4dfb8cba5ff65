"""The nuclear-norm penalty of `mc_nnm`: choosing it by cross-validation, and reaching it."""

from collections.abc import Iterator

import numpy as np

from panelweave.toolkit import Flags, Floats, Index, two_way_effects
from panelweave_baselines.nuclear import Filling

_ROUGHLY = 0.05
EXACTLY = 1e-6
SHARES = 10.0 ** (-np.arange(25) / 6)
"""The penalties to try, as shares of the smallest one that leaves no factor."""


def additive(values: Floats, seen: Flags) -> Floats:
    """The least-squares fit of row and column effects to the cells that are seen."""
    rows, columns = two_way_effects(np.where(seen, values, 0.0), seen.astype(float))
    return rows[:, None] + columns


def with_effects(
    left: Floats, right: Floats, rows: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """Left and right factors with two more, which add row and column effects."""
    return np.column_stack([left, rows, np.ones(len(rows))]), np.column_stack(
        [right, np.ones(len(right)), columns]
    )


def reach(residual: Floats, seen: Flags, share: float, most: int | None) -> tuple[Filling, bool]:
    """Solve at one penalty, through a few larger ones. `residual` has spectral norm 1."""
    filling = Filling(residual, seen, True, most)
    for threshold in SHARES[3::3][SHARES[3::3] > 2 * share]:
        filling.solve(threshold, _ROUGHLY)
    return filling, filling.solve(share, EXACTLY)


def cross_validate(residual: Floats, seen: Flags, folds: int, most: int | None) -> Floats:
    """The held-out root mean squared error at the first few `SHARES`, until it has turned up.

    The penalty is per observed cell, as in the paper, so a fold's threshold is a little lower.
    """
    dealt = _deal(seen, folds)
    tests = [test for fold in range(folds) if (test := _testable(dealt == fold, seen)).any()]
    errors: list[float] = []
    for misses in zip(*(_path(residual, seen, test, most) for test in tests), strict=True):
        errors.append(float(np.sqrt(np.mean(np.concatenate(misses) ** 2))))
        if len(errors) > 2 and min(errors[-2:]) > 0.999 * min(errors[:-2]):
            break
    return np.array(errors)


def _path(residual: Floats, seen: Flags, test: Flags, most: int | None) -> Iterator[Floats]:
    """The errors on the held-out cells at each of `SHARES`."""
    train = seen & ~test
    filling = Filling(np.where(train, residual, additive(residual, train)), train, True, most)
    yield filling.matrix[test] - residual[test]
    change: Floats | float = 0.0
    for share in SHARES[1:]:
        last = filling.matrix.copy()
        # The fit is close to linear in the penalty, so the last move predicts the next.
        filling.matrix += SHARES[1] * change
        filling.solve(share * train.sum() / seen.sum(), _ROUGHLY)
        change = filling.matrix - last
        yield filling.matrix[test] - residual[test]


def _deal(seen: Flags, folds: int) -> Index:
    """Each seen cell's fold, and -1 elsewhere. Every row is shared out evenly."""
    keys = np.random.default_rng(0).random(seen.shape) + ~seen
    turns = keys.argsort(axis=1).argsort(axis=1) + np.arange(len(seen))[:, None]
    return np.where(seen, turns % folds, -1)


def _testable(fold: Flags, seen: Flags) -> Flags:
    """The cells of a fold whose row and column keep a cell to learn their effects from."""
    rest = seen & ~fold
    cells: Flags = fold & rest.any(axis=0) & rest.any(axis=1, keepdims=True)
    return cells
