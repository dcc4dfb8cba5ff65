"""The nuclear-norm penalty of `mc_nnm`: choosing it by cross-validation, and reaching it."""

from collections.abc import Iterator

import numpy as np

from panelweave.toolkit import Flags, Floats, Index, two_way_effects, with_progress
from panelweave_baselines.nuclear_norm import NuclearNormFit

_ROUGH = 0.05
TOLERANCE = 1e-6
SHARES = 10.0 ** (-np.arange(25) / 6)
"""The penalties to try, as shares of the smallest one that leaves no factor."""


def additive_fit(values: Floats, seen: Flags) -> Floats:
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


def solve_at(
    residual: Floats, seen: Flags, share: float, most: int | None
) -> tuple[NuclearNormFit, bool]:
    """Solve at one penalty, through a few larger ones. `residual` has spectral norm 1."""
    fit = NuclearNormFit(residual, seen, True, most)
    for threshold in SHARES[3::3][SHARES[3::3] > 2 * share]:
        fit.solve(threshold, _ROUGH)
    return fit, fit.solve(share, TOLERANCE)


def cross_validate(residual: Floats, seen: Flags, folds: int, most: int | None) -> Floats:
    """The held-out root mean squared error at the first few `SHARES`, until it has turned up.

    The penalty is per observed cell, as in the paper, so a fold's threshold is a little lower.
    """
    fold_of = _assign_folds(seen, folds)
    tests = [test for fold in range(folds) if (test := _testable(fold_of == fold, seen)).any()]
    errors: list[float] = []
    paths = zip(*(_held_out_errors(residual, seen, test, most) for test in tests), strict=True)
    for _, held_out in zip(with_progress(SHARES, "penalties, at most"), paths, strict=False):
        errors.append(float(np.sqrt(np.mean(np.concatenate(held_out) ** 2))))
        if len(errors) > 2 and min(errors[-2:]) > 0.999 * min(errors[:-2]):
            break
    return np.array(errors)


def _held_out_errors(
    residual: Floats, seen: Flags, test: Flags, most: int | None
) -> Iterator[Floats]:
    """The errors on the held-out cells at each of `SHARES`."""
    train = seen & ~test
    fit = NuclearNormFit(
        np.where(train, residual, additive_fit(residual, train)), train, True, most
    )
    held_out, actual, share_kept = (
        np.flatnonzero(test[~train]),
        residual[test],
        train.sum() / seen.sum(),
    )
    yield fit.holes[held_out] - actual
    change: Floats | float = 0.0
    for share in SHARES[1:]:
        last = fit.holes
        # The fit is close to linear in the penalty, so the last move predicts the next.
        fit.holes = last + SHARES[1] * change
        fit.solve(share * share_kept, _ROUGH)
        change = fit.holes - last
        yield fit.holes[held_out] - actual


def _assign_folds(seen: Flags, folds: int) -> Index:
    """Each seen cell's fold, and -1 elsewhere. Every row is shared out evenly."""
    keys = np.random.default_rng(0).random(seen.shape) + ~seen
    turns = keys.argsort(axis=1).argsort(axis=1) + np.arange(len(seen))[:, None]
    return np.where(seen, turns % folds, -1)


def _testable(fold: Flags, seen: Flags) -> Flags:
    """The cells of a fold whose row and column keep a cell to learn their effects from."""
    rest = seen & ~fold
    cells: Flags = fold & rest.any(axis=0) & rest.any(axis=1, keepdims=True)
    return cells
