"""What each of a forecaster's traits promises."""

from typing import Any

import numpy as np

from panelweave.core.errors import PanelweaveError
from panelweave.parts.forecaster import ForecasterTrait
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.samples import noise

_LENGTH, _CYCLE = 60, 4


@clause("forecaster", ForecasterTrait.GAPS)
def forecasts_past_unknown_rows(part: Any) -> None:
    series = 5 + 0.1 * noise(_LENGTH, 2)
    series[10:50:7] = np.nan
    require(alike(part(series, 2, _CYCLE).mean, 5.0, 0.1), "Unknown rows threw it off.")


@clause("forecaster", ForecasterTrait.LINEARISED)
def gives_the_variances_of_its_errors(part: Any) -> None:
    forecast = part(noise(_LENGTH, 2), 3, _CYCLE)
    for matrices in (forecast.covariance, forecast.estimation):
        require(np.linalg.eigvalsh(matrices).min() > -1e-9, "It gave a negative variance.")
    require(forecast.sensitivity.ndim == 4, "Its `sensitivity` is not (h, r, p, r).")


@clause("forecaster", ForecasterTrait.TREND)
def continues_a_trend(part: Any) -> None:
    line = np.arange(_LENGTH + 5.0)[:, None]
    forecast = part(line[:_LENGTH] + 0.05 * noise(_LENGTH, 1), 5, _CYCLE)
    require(np.abs(forecast.mean - line[_LENGTH:]).max() < 1, "It did not continue a line.")


@clause("forecaster", ForecasterTrait.SEASONAL)
def refuses_without_a_cycle(part: Any) -> None:
    try:
        part(noise(_LENGTH, 2), 2, None)
    except PanelweaveError:
        return
    raise AssertionError('It works without a cycle, so "seasonal" refuses data for no reason.')


@clause("forecaster", ForecasterTrait.SEPARATE)
def forecasts_each_series_from_its_own_past(part: Any) -> None:
    series = noise(_LENGTH, 3).cumsum(axis=0)
    alone, among_others = (part(some, 3, _CYCLE).mean[:, 0] for some in (series[:, :1], series))
    require(alike(alone, among_others, 1e-6), "Other series changed a series' forecast.")
