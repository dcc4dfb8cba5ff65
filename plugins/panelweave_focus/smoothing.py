"""Exponential smoothing that averages its settings by how well each would have forecast."""

from typing import Literal

import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats
from panelweave_focus.forecasters import no_cycle

# Each row is one rule: the share of the level's distance from the mean that lasts a step, the
# shares of an error that go to the level and to the slope, the share of the slope that lasts, and
# whether the slope starts as the mean change so far.
_STEADY = [(1, gain, 0, 0, 0) for gain in (0, 0.2, 0.4, 0.7, 1)]
_REVERTING = [(0.5, 1, 0, 0, 0), (0.8, 1, 0, 0, 0)]
_DRIFTING = [(1, gain, 0, 1, 1) for gain in (0.4, 0.7, 1)]
_DAMPED = [
    (1, 0.5, 0.15, 0.9, 1),
    (1, 1, 0.2, 0.9, 1),
    (1, 1, 0.5, 0.8, 1),
    (1, 1, 1, 0.6, 0),
    (1, 1, 1, 0.85, 0),
]
_MOST_ROWS = 500
_TYPICAL_STEPS_IN_A_SPIKE = 2.0
_LIKELIHOOD_POWER = 0.35
"""Rules are weighted by this power of their likelihood; at 1 a lucky one takes all the weight."""


class Smoothing(pw.Forecaster):
    """Exponential smoothing of each series, with a damped trend and a season where they help.

    Fifteen rules, from the mean so far to the last value plus the last change, forecast every
    period from those before it. They are averaged, each weighted by how small its errors were.
    """

    name = "smoothing"
    offers = frozenset({pw.ForecasterTrait.LINEARISED})

    trend: bool = pydantic.Field(True, description="Include the rules that continue a slope.")
    seasonal: bool | Literal["auto"] = pydantic.Field(
        "auto", description="Take out a pattern over the cycle; by default, if it is clear."
    )
    caution: float = pydantic.Field(
        0.5, ge=0, le=1, description="The last value's weight when the rules did no better than it."
    )

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.ForecasterTrait.SEASONAL} if self.seasonal is True else set())

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        if len(series) < 3:
            raise pw.PanelweaveError(f"The forecaster {self.name!r} needs 3 periods.")
        season, inflation = self._season(series, horizon, cycle)
        values = (series - season[: len(series)])[-_MOST_ROWS:]
        rules = np.array([*_STEADY, *_REVERTING, *(_DRIFTING + _DAMPED) * self.trend], float)
        errors, paths = _run_rules(values, rules, horizon)
        floor = 1e-12 * np.abs(series).max(axis=0) + 1e-150
        scores = -len(values) * np.log(np.abs(errors).mean(axis=0) + floor)
        # Series of one panel tend to move alike, so each also goes by the others' scores.
        weights = special.softmax(
            _LIKELIHOOD_POWER * (scores + scores.mean(axis=1)[:, None]) / 2, axis=0
        )
        misses = (errors * weights).sum(axis=1)
        naive = np.linalg.norm(np.diff(values[1:], axis=0), axis=0) + floor
        caution = self.caution * np.sqrt(np.minimum(np.linalg.norm(misses, axis=0) / naive, 1))
        mean = (1 - caution) * (paths * weights).sum(axis=1) + caution * values[-1]
        misses *= inflation
        responses = (1 - caution) * (
            _impulse_responses(rules, len(values), horizon) @ weights
        ) + caution
        growth = np.sqrt(1 + (responses**2).cumsum(axis=0) - responses**2)
        between_rules, identity = (
            ((paths - mean[:, None]) ** 2 * weights).sum(axis=1),
            np.eye(series.shape[1]),
        )
        # Past errors already hold part of the rules' disagreement, which must not count twice.
        growth *= np.sqrt((1 - between_rules[0] / ((misses**2).mean(axis=0) + floor**2)).clip(0.5))
        covariance = misses.T @ misses / len(misses) * growth[:, :, None] * growth[:, None, :]
        steps = np.arange(1, horizon + 1)[:, None, None]
        return pw.Forecast(
            mean + season[len(series) :],
            covariance,
            estimation=covariance * steps / len(values) + between_rules[:, :, None] * identity,
            sensitivity=(responses[:, :, None] * identity)[:, :, None, :],
            degrees=len(misses),
            facts={"cycle": cycle if season.any() else None},
            misses=np.vstack([np.full((len(series) - len(misses), len(identity)), np.nan), misses]),
        )

    def _season(self, series: Floats, horizon: int, cycle: int | None) -> tuple[Floats, Floats]:
        """The (T + horizon, r) pattern, and by how much fitting it understates each series' errors.

        It is estimated from the changes, so that no trend passes for it, and shrunk where it is
        faint.
        """
        periods, width = series.shape
        if self.seasonal is True and not cycle:
            raise no_cycle("`seasonal = true`")
        if self.seasonal is False or not cycle or periods < max(2 * cycle, cycle + 3):
            if self.seasonal is True:
                raise pw.PanelweaveError(f"`seasonal = true` needs two cycles of {cycle} periods.")
            return np.zeros((periods + horizon, width)), np.ones(width)
        changes, phases = np.diff(series, axis=0), np.arange(1, periods) % cycle
        members = phases == np.arange(cycle)[:, None]
        means = members @ changes / members.sum(axis=1)[:, None]
        degrees = len(changes) - cycle
        noise = ((changes - means[phases]) ** 2).sum(axis=0) / degrees
        signal = ((means[phases] - changes.mean(axis=0)) ** 2).sum(axis=0) / (cycle - 1)
        clear = signal > special.fdtri(cycle - 1, degrees, 0.99) * noise + 1e-24 * series.var(0)
        kept = np.ones(width) if self.seasonal is True else clear * (1 - noise / (signal + 1e-300))
        pattern = (means - means.mean(axis=0)).cumsum(axis=0) * kept
        return pattern[np.arange(periods + horizon) % cycle], 1 / (1 - kept * cycle / periods)


def _run_rules(series: Floats, rules: Floats, horizon: int) -> tuple[Floats, Floats]:
    """Each rule's one-step errors (T - 2, rules, r), and its forecasts (horizon, rules, r)."""
    reversion, gain, slope_gain, damping, drifts = rules.T[:, :, None]
    counts = np.arange(1, len(series) + 1)[:, None, None]
    gains: Floats = np.maximum(gain, 1 / counts)
    drift_gains: Floats = drifts * gain / counts
    slope_gains: Floats = np.maximum(slope_gain, drift_gains)
    # A spike moves the mean, and any rule that smooths, no more than a large ordinary step does.
    sizes = np.abs(np.diff(series, axis=0))
    medians, means = np.median(sizes, axis=0), sizes.mean(axis=0)
    typical: Floats = np.maximum(medians, means / 2)
    spike = _TYPICAL_STEPS_IN_A_SPIKE * typical
    limit: Floats = np.where(gain < 1, spike, np.inf)
    errors = np.empty((len(series), len(rules), series.shape[1]))
    mean, guess, slope = series[0], series[0] + 0 * gain, np.zeros(errors.shape[1:])
    for row in range(1, len(series)):
        errors[row] = series[row] - guess
        error: Floats = errors[row].clip(-limit, limit)
        step: Floats = series[row] - mean
        mean = mean + step.clip(-spike, spike) / (row + 1)
        slope = damping * (slope + slope_gains[row] * error)
        level: Floats = guess + gains[row] * error
        guess = mean + reversion * (level - mean) + slope
    steps = np.arange(horizon)[:, None, None]
    onward = (damping**steps).cumsum(axis=0) - 1
    return errors[2:], mean + reversion**steps * (guess - mean) + onward * slope


def _impulse_responses(rules: Floats, periods: int, horizon: int) -> Floats:
    """(horizon, rules): how far each forecast moves with the last value."""
    reversion, gain, slope_gain, damping, drifts = rules.T
    steps = np.arange(1, horizon + 1)[:, None]
    level = reversion**steps * np.maximum(gain, 1 / periods)
    responses: Floats = level + np.maximum(slope_gain, drifts * gain / periods) * (
        damping**steps
    ).cumsum(0)
    return responses
