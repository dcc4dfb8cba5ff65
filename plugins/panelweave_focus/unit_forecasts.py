"""Mixes a forecaster's forecasts of the units themselves into those of FOCUS."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Spread, UnitForecast
from panelweave_focus.dynamics import ArmForecast


def with_unit_forecast(
    arm_forecast: ArmForecast, panel: pw.Panel, forecaster: pw.Forecaster
) -> ArmForecast:
    """The arm's forecast with what the forecaster makes of its units' paths, if anything."""
    if arm_forecast.cycle is None:
        return arm_forecast
    factors, steps = arm_forecast.factors, panel.labels.calendar.steps
    known_steps, residuals = steps[factors.columns], factors.residuals(panel.y)
    # A hole gets its fitted value, plus what the residuals on either side of it suggest.
    for row in np.flatnonzero(~factors.seen.all(axis=1)):
        seen = factors.seen[row]
        residuals[row] = np.interp(known_steps, known_steps[seen], residuals[row, seen])
    recent = slice(-len(arm_forecast.places), None)
    paths, ages = (factors.fitted() + residuals)[:, recent], steps[-1] - known_steps[recent]
    cells = arm_forecast.cells() - np.reshape(arm_forecast.discount, (-1, 1))
    if (remainder := arm_forecast.remainder) is not None:
        cells += remainder.last[:, None] * remainder.shares(cells.shape[1])
    own = UnitForecast.of(forecaster, paths, factors.pool, ages, cells, arm_forecast.cycle)
    if own is None:
        return arm_forecast
    facts = {**arm_forecast.forecast.facts, "cycle": arm_forecast.cycle, "first_cycle": own.weight}
    forecast = attrs.evolve(arm_forecast.forecast, facts=facts)
    return attrs.evolve(arm_forecast, forecast=forecast, unit_forecast=own)


def mixed_spread(arm_forecast: ArmForecast, spread: Spread, interval: str) -> Spread:
    """The error of the arm's final forecasts, from the `spread` of those by the factors."""
    if (own := arm_forecast.unit_forecast) is None:
        return spread
    variance = own.mixed_variance(spread.variance, outcome=interval == "outcome")
    # Filled cells hide the unit's noise, and the error of the model that filled them.
    seen = arm_forecast.factors.seen
    variance /= seen.mean(axis=1, keepdims=True)
    variance = np.where(seen[:, -1:], variance, np.maximum(variance, spread.variance))
    return Spread(variance, 1 / (own.weight / own.degrees + (1 - own.weight) / spread.degrees))
