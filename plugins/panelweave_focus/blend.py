"""Two forecasters, weighted for each series by how well they would have forecast it."""

import contextlib
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Flags, Floats, UnitForecast
from panelweave_focus.first_cycle import LONGEST_CYCLE, first_cycle_forecast

_MOST_REFITS = 12
_FEWEST_ERRORS = 3
_NEGLIGIBLE = 0.02
_HEAD_START = 10.0
_UNIT_ROOT = 6.0
"""T (1 - root) is about this when an autoregression is fitted to a series that wanders."""


class Blend(pw.Forecaster):
    """An autoregression where series clearly revert to a mean, and smoothing where they do not.

    The two are weighted for each series by their one-step errors over the history. The first has
    a head start if its dynamics are stable, and a handicap if they are near a unit root. Neither
    can learn a season before it has come twice, so until then it is learnt from all the units.
    """

    name = "blend"
    offers = frozenset({pw.ForecasterTrait.GAPS, pw.ForecasterTrait.LINEARISED})
    format_2: ClassVar[Mapping[str, Any]] = {"first_cycle": False}

    forecaster: pw.Forecaster = pw.slot("var", "Gets the weight that its errors earn.")
    fallback: pw.Forecaster = pw.slot("smoothing", "Gets the rest, or all if the first refuses.")
    first_cycle: bool = pydantic.Field(
        True, description="With one to two cycles of history, learn the season from the units."
    )

    def traits(self) -> frozenset[str]:
        return self.offers & (
            self.forecaster.traits() & self.fallback.traits() | {pw.ForecasterTrait.GAPS}
        )

    def forecast_units(
        self, paths: Floats, pool: Flags, horizon: int, cycle: int | None
    ) -> UnitForecast | None:
        """The units' seasonal forecasts, while the history is too short for the factors'."""
        if not (self.first_cycle and cycle and cycle <= LONGEST_CYCLE):
            return None
        if not cycle <= paths.shape[1] < 2 * cycle:
            return None
        return first_cycle_forecast(paths, pool, horizon, cycle)

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        second = self.fallback(series, horizon, cycle)
        try:
            first = self.forecaster(series, horizon, cycle)
        except pw.PanelweaveError as refusal:
            notes = second.notes
            # A short history is no news, unless the user chose the forecaster that refused it.
            default = type(self).model_fields["forecaster"].default
            if self.forecaster != pw.Forecaster.build(default):
                text = f"only {self.fallback.name!r} was used. {refusal}"
                notes += (pw.Note("fallback_used", text),)
            return attrs.evolve(second, notes=notes, facts={**second.facts, "weight": 0.0})
        pairs = (self.forecaster, first), (self.fallback, second)
        misses = np.array([_misses(part, forecast, series, cycle) for part, forecast in pairs])
        weights = _weights(misses, series, first.facts.get("largest_root"))
        used = [
            forecast for forecast, share in ((first, weights), (second, 1 - weights)) if share.any()
        ]
        cycles = [forecast.facts.get("cycle", cycle) for forecast in used]
        facts = {**first.facts, "cycle": max(cycles, key=bool), "weight": float(weights.mean())}
        mixed = used[0] if len(used) == 1 else _mixture(first, second, weights)
        return attrs.evolve(mixed, facts=facts)


def _misses(
    part: pw.Forecaster, forecast: pw.Forecast, series: Floats, cycle: int | None
) -> Floats:
    """(T, r): the one-step errors that came with a forecast, or else those of a few refits."""
    if forecast.misses is not None:
        return forecast.misses
    misses = np.full(series.shape, np.nan)
    known = np.isfinite(series[:, 0])
    rows = (known[1:] & known[:-1]).nonzero()[0] + 1
    for row in rows[rows >= len(series) / 2][-_MOST_REFITS:]:
        with contextlib.suppress(pw.PanelweaveError):
            misses[row] = series[row] - part(series[:row], 1, cycle).mean[0]
    return misses


def _weights(misses: Floats, series: Floats, root: float | None) -> Floats:
    """(r,): the first forecaster's share, from the (2, T, r) errors of both."""
    shared = np.isfinite(misses).all(axis=(0, 2))
    if shared.sum() < _FEWEST_ERRORS:
        return np.zeros(series.shape[1])
    floor = 1e-24 * np.nanmean(series**2, axis=0) + 1e-300
    first, second = (misses[:, shared] ** 2).mean(axis=1) + floor
    # Half the log-likelihood ratio, of which half is the series' own and half that of all.
    odds = shared.sum() / 4 * (np.log(second) - np.log(first))
    odds = (odds + odds.mean()) / 2
    if root is not None:
        odds += min(len(series) * (1 - root) - _UNIT_ROOT, _HEAD_START)
    weights: Floats = special.expit(odds)
    if root is not None and root > 1 + 1e-6:
        # Any small share of an explosive path soon outgrows the rest.
        return np.full(len(weights), float((first < 0.01 * second).all() and odds.min() > 0))
    return np.where(np.minimum(weights, 1 - weights) < _NEGLIGIBLE, weights.round(), weights)


def _mixture(first: pw.Forecast, second: pw.Forecast, weights: Floats) -> pw.Forecast:
    """The weighted forecast. The gap between the two counts as error."""
    mean = weights * first.mean + (1 - weights) * second.mean
    mean_only = pw.Forecast(mean, notes=(*first.notes, *second.notes))
    gap = (first.mean - second.mean) * np.sqrt(weights * (1 - weights))
    covariance, estimation, slopes = [], [gap[:, :, None] * gap[:, None, :]], []
    for forecast, share in (first, weights), (second, 1 - weights):
        if (
            forecast.covariance is None
            or forecast.estimation is None
            or forecast.sensitivity is None
        ):
            return mean_only
        scale = np.sqrt(np.outer(share, share))
        covariance.append(scale * forecast.covariance)
        estimation.append(scale * forecast.estimation)
        slopes.append(share[:, None, None] * forecast.sensitivity)
    short, long = sorted(slopes, key=lambda slope: slope.shape[2])
    long[:, :, : short.shape[2]] += short
    return attrs.evolve(
        mean_only,
        covariance=np.sum(covariance, axis=0),
        estimation=np.sum(estimation, axis=0),
        sensitivity=long,
        degrees=min(first.degrees, second.degrees),
    )
