"""How far to believe that a unit moved with the factors since it was last seen.

In a short real panel, the factors after the first often trace the wandering of a few units. They
then say little about a unit's missing cells, and can put it far from anywhere that it has been.
"""

import numpy as np

from panelweave.toolkit import Floats, row_grams
from panelweave_focus.factors import Factors

_RECENT = slice(-60, None)
_CAUTION = 30.0


def doubtful_moves(factors: Factors, residuals: Floats) -> Floats:
    """(rows,): the part of each unit's modelled move since its last cell that is not believed.

    That part grows with the leverage of the move, and with the later factors' failure to predict
    cells that were left out. It vanishes if they predict well, as they do without noise.
    """
    loadings, series, seen = factors.loadings, factors.series, factors.seen
    if factors.rank < 2 or seen[:, -1].all():
        return np.zeros(len(loadings))
    changes = series[-1] - series[-1 - seen[:, ::-1].argmax(axis=1)]
    witnesses = (seen[:, _RECENT].T & factors.pool).astype(float)
    inverses = np.linalg.pinv(row_grams(witnesses, loadings), hermitian=True)
    across = _products(loadings) @ inverses.reshape(len(inverses), -1).T
    own = factors.inverses[:, : factors.rank, : factors.rank]
    leverage = across[:, -1] + np.einsum("na,nab,nb->n", changes, own, changes)
    doubt = _CAUTION * leverage * (1 - _reliability(factors, residuals[:, _RECENT], across)) ** 2
    moves: Floats = (loadings * changes)[:, 1:].sum(axis=1) * doubt / (1 + doubt)
    return moves


def _reliability(factors: Factors, residuals: Floats, across: Floats) -> float:
    """The slope, from 0 to 1, of real changes on those predicted with the later cell left out.

    Both are net of the first factor. `across` holds each cell's leverage within its period.
    """
    series, seen = factors.series[_RECENT], factors.seen[:, _RECENT]
    along = factors.inverses.reshape(len(seen), -1) @ _products(factors.design(series)).T
    misses = residuals / ((1 - along) * (1 - across)).clip(0.02)
    pairs = seen[:, 1:] & seen[:, :-1] & factors.pool[:, None]
    real = np.diff(factors.loadings[:, 1:] @ series[:, 1:].T + residuals, axis=1)[pairs]
    predicted = real - misses[:, 1:][pairs]
    return (
        float(np.clip(real @ predicted / (predicted @ predicted), 0, 1)) if predicted.any() else 1.0
    )


def _products(rows: Floats) -> Floats:
    """Each row's outer product with itself, flattened."""
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
