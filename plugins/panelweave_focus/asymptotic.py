"""The plug-in variance of theorem 4.2, derived from equations 22 to 24."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Spread, row_grams
from panelweave_focus.dynamics import ArmForecast, forecast_arm
from panelweave_focus.factors import fit_factors, floored_grams
from panelweave_focus.forecast_variance import ForecastVariance, through_loadings
from panelweave_focus.method import Focus
from panelweave_focus.noise import UnitNoise
from panelweave_focus.pairwise import overlaps, transposed
from panelweave_focus.subspaces import PAIRWISE, RefinedPca


class FocusPlugin(ForecastVariance):
    """The closed-form error of a FOCUS forecast: dynamics, last factors and loadings."""

    name = "focus_plugin"
    needs: ClassVar[Mapping[str, str]] = {
        "linearised_forecasts": "FOCUS with principal components and an autoregression"
    }

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return pw.Preference.FORMULA

    def source(self) -> str:
        return "plug-in variance of FOCUS"

    def spread(self, fit: pw.Fit, patch: pw.Patch, notes: list[str]) -> Spread:
        arm_forecast: ArmForecast = patch.state
        factors, forecast, ahead = (
            arm_forecast.factors,
            arm_forecast.forecast,
            slice(arm_forecast.lead, None),
        )
        assert forecast.estimation is not None and forecast.covariance is not None
        noise, dynamics = UnitNoise.of(fit.panel, factors), forecast.estimation[ahead]
        if self.interval == "outcome":
            dynamics = dynamics + forecast.covariance[ahead]
        start = through_loadings(
            factors.loadings, _from_last_factors(arm_forecast, noise.size.variance[:, 0])
        )
        return (
            Spread(through_loadings(factors.loadings, dynamics), forecast.degrees)
            + self.noise_error(fit, patch, noise, notes)
            + Spread(start, float(np.sum(noise.size.degrees)))
            + _from_pairing(fit, arm_forecast)
        )


def _recent(arm_forecast: ArmForecast) -> tuple[Floats, Floats]:
    """The (h, r, p, r) sensitivity, and the (p, columns) weights that pick its p rows."""
    assert arm_forecast.forecast.sensitivity is not None
    slopes, places = arm_forecast.forecast.sensitivity[arm_forecast.lead :], arm_forecast.places
    lags, count = np.arange(slopes.shape[2]), len(arm_forecast.factors.columns)
    picks = np.zeros((len(lags), count))
    picks[lags, np.searchsorted(places, places[-1] - lags) + count - len(places)] = 1.0
    return slopes, picks


def _from_last_factors(arm_forecast: ArmForecast, noise: Floats) -> Floats:
    """(h, r, r): the noise in the factors that the forecast starts from (equation 23)."""
    factors = arm_forecast.factors
    slopes, picks = _recent(arm_forecast)
    if arm_forecast.remainder is not None and factors.rank:
        # What the last factors miss is in the last residual, of which this much is added back.
        shares = arm_forecast.remainder.persistence ** np.arange(1, len(slopes) + 1)[:, None, None]
        slopes = slopes.copy()
        slopes[:, :, 0] -= shares * np.eye(factors.rank)
    present = (factors.seen[:, picks.argmax(axis=1)].T & factors.pool).astype(float)
    inverses = np.linalg.inv(floored_grams(present, factors.loadings))
    errors = inverses @ row_grams(present * noise, factors.loadings) @ inverses
    carried: Floats = np.einsum("halb,lbc,hdlc->had", slopes, errors, slopes, optimize=True)
    return carried


def _from_pairing(fit: pw.Fit, arm_forecast: ArmForecast) -> Spread:
    """The error that pairwise moments add, because each pair of periods sees other units."""
    method, factors = fit.method, arm_forecast.factors
    assert isinstance(method, Focus)
    seen = factors.seen[factors.pool]
    if PAIRWISE not in method.subspace.traits() or seen.all() or not factors.rank:
        return Spread(np.zeros((1, 1)))
    if not transposed(seen.astype(float), getattr(method.subspace, "transpose", "auto")):
        return Spread(_missingness(arm_forecast, seen.astype(float)), len(seen) / 2)
    # Pairs of units have no such formula, but least squares is free of this error and shows it.
    y, horizon = fit.panel.y[factors.rows][:, factors.columns], len(arm_forecast.future)
    steps = fit.panel.labels.calendar.steps[factors.columns]
    refined = RefinedPca.model_validate({"rank": factors.rank})
    exact = fit_factors(y, factors.seen, factors.pool, refined, factors.center, "none")
    least_squares = forecast_arm(
        exact, steps, method.forecaster, arm_forecast.lead + horizon, arm_forecast.cycle
    )
    gaps = np.zeros((len(y), horizon))
    gaps[exact.rows] = (
        arm_forecast.cells()[exact.rows] - least_squares.cells()[:, arm_forecast.lead :]
    )
    return Spread(gaps**2)


def _missingness(arm_forecast: ArmForecast, seen: Floats) -> Floats:
    """(rows, h): the terms in V_Lambda of equation 25, with the omegas of this very pattern.

    To first order F_t is off by `inv(S) @ sum_j w[j, t] (l_j l_j' - S) @ F_t`, where S is the
    loadings' second moment and w[j, t] is unit j's mean weight in the moments of period t. An
    error common to all periods is a rotation and cancels. What remains is the last periods'
    departure from it, and that of the periods from which each unit's loadings come.
    """
    factors = arm_forecast.factors
    periods, pool = len(factors.columns), factors.loadings[factors.pool]
    weights = seen * (seen @ (1 / np.maximum(overlaps(seen), 1.0))) / periods
    weights -= weights.mean(axis=1, keepdims=True)
    kernel = weights.T @ weights
    slopes, picks = _recent(arm_forecast)
    shares = factors.seen / np.count_nonzero(factors.seen, axis=1)[:, None]
    reach = shares @ kernel
    between, across, within = picks @ kernel @ picks.T, reach @ picks.T, (reach * shares).sum(1)
    moment = pool.T @ pool / len(pool)
    products = (pool @ np.linalg.pinv(moment))[:, :, None] * pool[:, None, :] - np.eye(factors.rank)
    root = np.linalg.qr(products.reshape(len(pool), -1), mode="r") / np.sqrt(len(pool))
    errors = root.reshape(len(root), factors.rank, factors.rank)
    starts = np.einsum("kbc,lc->lbk", errors, picks @ factors.series)
    variances = []
    for slope, future in zip(slopes, arm_forecast.future, strict=True):
        last = factors.loadings @ np.einsum("alb,lbk->lak", slope, starts)
        own = factors.loadings @ (errors @ future).T
        variances.append(
            (np.tensordot(between, last, 1) * last).sum(axis=(0, 2))
            - 2 * np.einsum("nl,lnk,nk->n", across, last, own)
            + within * (own**2).sum(axis=1)
        )
    return np.column_stack(variances).clip(0)
