"""Limits how far the factors carry a unit that is missing at the end of the panel.

In a short real panel, the factors after the first often trace the wandering of a few units. They
then say little about a unit's missing cells, and can put it far from anywhere that it has been.
"""

import numpy as np

from panelweave.toolkit import Floats, row_grams
from panelweave_focus.factors import FactorModel

_RECENT = slice(-60, None)
_DISCOUNT_RATE = 30.0


def unsupported_moves(factors: FactorModel, residuals: Floats) -> Floats:
    """(rows,): how much of each unit's modelled move since its last cell to take off its forecast.

    The share grows with the leverage of the move, and with the later factors' failure to predict
    cells that were left out. It vanishes if they predict well, as they do without noise.
    """
    loadings, series, seen = factors.loadings, factors.series, factors.seen
    if factors.rank < 2 or seen[:, -1].all():
        return np.zeros(len(loadings))
    changes = series[-1] - series[-1 - seen[:, ::-1].argmax(axis=1)]
    present = (seen[:, _RECENT].T & factors.pool).astype(float)
    inverses = np.linalg.pinv(row_grams(present, loadings), hermitian=True)
    period_leverages = _products(loadings) @ inverses.reshape(len(inverses), -1).T
    own = factors.inverses[:, : factors.rank, : factors.rank]
    leverage = period_leverages[:, -1] + np.einsum("na,nab,nb->n", changes, own, changes)
    odds = (
        _DISCOUNT_RATE
        * leverage
        * (1 - _reliability(factors, residuals[:, _RECENT], period_leverages)) ** 2
    )
    moves: Floats = (loadings * changes)[:, 1:].sum(axis=1) * odds / (1 + odds)
    return moves


def _reliability(factors: FactorModel, residuals: Floats, period_leverages: Floats) -> float:
    """The slope, from 0 to 1, of actual changes on those predicted with the later cell left out.

    Both are net of the first factor.
    """
    series, seen = factors.series[_RECENT], factors.seen[:, _RECENT]
    unit_leverages = factors.inverses.reshape(len(seen), -1) @ _products(factors.design(series)).T
    left_out_errors = residuals / ((1 - unit_leverages) * (1 - period_leverages)).clip(0.02)
    pairs = seen[:, 1:] & seen[:, :-1] & factors.pool[:, None]
    actual = np.diff(factors.loadings[:, 1:] @ series[:, 1:].T + residuals, axis=1)[pairs]
    predicted = actual - left_out_errors[:, 1:][pairs]
    return (
        float(np.clip(actual @ predicted / (predicted @ predicted), 0, 1))
        if predicted.any()
        else 1.0
    )


def _products(rows: Floats) -> Floats:
    """Each row's outer product with itself, flattened."""
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
