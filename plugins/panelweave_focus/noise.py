"""The error that a unit's own noise puts into its forecast, when that noise may be serial."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, Remainder, Spread, row_grams
from panelweave_focus.dynamics import ArmForecast, unit_residuals
from panelweave_focus.factors import FactorModel

_POOLED_DEGREES = 4
_HIGHEST_ROOT = 0.995


@attrs.frozen(eq=False)
class UnitNoise:
    """An arm's (rows, columns) `residuals`, and each unit's (rows, 1) noise variance, `size`.

    `ages` count the steps from each column to the panel's end. `remainder` says how much of a
    residual is left a step later, as estimated from the data.
    """

    factors: FactorModel
    residuals: Floats
    size: Spread
    ages: Index
    remainder: Remainder

    @classmethod
    def of(cls, panel: pw.Panel, factors: FactorModel) -> UnitNoise:
        residuals, ages, remainder = unit_residuals(panel, factors, "auto")
        return cls(factors, residuals, _variances(residuals, factors), ages, remainder)

    def error(
        self, arm_forecast: ArmForecast, outcome: bool, serial: bool, lags: int | None
    ) -> Spread:
        """(rows, h): from the unit's regression, its last residual and the noise to come.

        `serial` noise is an autoregression whose root all units share. With `lags`, the error of
        the regression comes from each unit's own residuals instead, by Newey and West's formula.
        """
        factors, remainder, size = self.factors, self.remainder, self.size
        design, future = factors.design(factors.series), factors.design(arm_forecast.future)
        root = min(remainder.persistence, _HIGHEST_ROOT) * serial
        # The residual that a forecast adds back undoes part of the regression's error.
        added = (
            np.zeros((1, 1))
            if arm_forecast.remainder is None
            else arm_forecast.remainder.shares(len(future))
        )
        contrasts = future - added[:, :, None] * design[remainder.places, None]
        levers = contrasts @ factors.inverses
        regression, degrees = (levers * contrasts).sum(axis=2) * size.variance, size.degrees
        if not root and lags is None and arm_forecast.remainder is None:
            return Spread(regression + outcome * size.variance, degrees)
        seen = factors.seen.astype(float)
        variance = size.variance * ((1 - remainder.correlation) / (1 - root) if root else 1.0)
        if lags is None:
            moments = _ar1_grams(seen, design, self.ages, root) * variance[:, :, None]
        else:
            moments = _newey_west(self.residuals, design, self.ages, lags)
            counts = seen.sum(axis=1, keepdims=True)
            moments *= (counts / (counts - design.shape[1]).clip(1))[:, :, None]
            degrees = np.minimum(degrees, (1.5 * counts / (lags + 1)).clip(2))
        moments -= row_grams(seen, design) * size.variance[:, :, None]
        regression += (levers @ moments * levers).sum(axis=2)
        left_over = attrs.evolve(remainder, persistence=root).shares(len(future))
        # Without a remainder, the conditional mean is the paper's: that of the factors' part.
        mismatch = added - left_over * (outcome or arm_forecast.remainder is not None)
        covariances = (seen * root ** np.abs(self.ages - remainder.waits[:, None])) @ design
        last = mismatch * (mismatch + 2 * np.einsum("nhq,nq->nh", levers, covariances))
        return Spread(
            (regression + variance * (last + outcome * (1 - left_over**2))).clip(0), degrees
        )


def _variances(residuals: Floats, factors: FactorModel) -> Spread:
    """Each unit's noise variance, drawn towards the pooled one if it has few cells."""
    squares = np.einsum("ij,ij->i", residuals, residuals)
    counts, loadings = np.count_nonzero(factors.seen, axis=1), factors.loadings
    presence = factors.pool * counts / len(factors.columns)
    inverse = np.linalg.pinv((loadings.T * presence) @ loadings, hermitian=True)
    leverage = (loadings @ inverse * loadings).sum(axis=1) * factors.pool
    degrees = (counts - factors.rank - factors.center).clip(0) * (1 - leverage).clip(0.05)
    pooled = squares.sum() / degrees.sum()
    degrees = degrees + _POOLED_DEGREES
    return Spread(((squares + _POOLED_DEGREES * pooled) / degrees)[:, None], degrees[:, None])


def _ar1_grams(seen: Floats, design: Floats, ages: Index, root: float) -> Floats:
    """(n, q, q): the sum of `x_s x_t' root^|s - t|` over each row's pairs of observed periods."""
    width = design.shape[1]
    earlier, sums = np.zeros((len(seen), width)), np.zeros((len(seen), width, width))
    for present, row, step in zip(seen.T, design, -np.diff(ages, prepend=ages[0]), strict=True):
        earlier *= root**step
        sums += (earlier * present[:, None])[:, :, None] * row
        earlier += present[:, None] * row
    grams: Floats = row_grams(seen, design) + sums + sums.transpose(0, 2, 1)
    return grams


def _newey_west(residuals: Floats, design: Floats, ages: Index, lags: int) -> Floats:
    """(n, q, q): the sum of `x_s e_s e_t x_t'`, with weights that fall to zero after `lags`."""
    sums = row_grams(residuals**2, design)
    for lag in range(1, min(lags, int(ages[0])) + 1):
        _, first, second = np.intersect1d(ages - lag, ages, return_indices=True)
        pairs = design[first, :, None] * design[second, None, :]
        pairs = (pairs + pairs.transpose(0, 2, 1)) * (1 - lag / (lags + 1))
        sums += np.tensordot(residuals[:, first] * residuals[:, second], pairs, 1)
    return sums
