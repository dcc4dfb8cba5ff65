"""Step 2 of FOCUS: lay an arm's factors on the calendar and carry them past the end."""

from collections.abc import Iterator

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, Remainder, UnitForecast, counted, last_stretch
from panelweave_focus.extrapolation import unsupported_moves
from panelweave_focus.factors import FactorModel, TooFewCellsError

FEWEST_PERIODS = 4


@attrs.frozen(eq=False)
class ArmForecast:
    """An arm's factors with their forecast: the `state` of its patch.

    `history` holds the factors less `origin`, one row per calendar step and NaN at the gaps;
    `places` are the rows that are known. The `forecast` starts where the history ends, which is
    `lead` steps before the panel does. `remainder` is each unit's last residual, if residuals
    persist, and `discount` is taken off its forecasts (see `unsupported_moves`). They are mixed
    with the `unit_forecast`, if the forecaster gave one.
    """

    factors: FactorModel
    history: Floats
    places: Index
    origin: Floats
    lead: int
    cycle: int | None
    forecast: pw.Forecast
    remainder: Remainder | None = None
    discount: Floats | float = 0.0
    unit_forecast: UnitForecast | None = None

    @property
    def future(self) -> Floats:
        """(horizon, r): the factors after the panel's end."""
        future: Floats = self.origin + np.asarray(self.forecast.mean)[self.lead :]
        return future

    @property
    def shared_variance(self) -> Floats | None:
        """(horizon,): the variance of the shocks to come in the units' mean, where it is known."""
        if self.forecast.covariance is None:
            return None
        typical = self.factors.loadings[self.factors.pool].mean(axis=0)
        variance: Floats = self.forecast.covariance[self.lead :] @ typical @ typical
        return variance

    def cells(self) -> Floats:
        """(rows, horizon): equation 12."""
        common: Floats = self.factors.loadings @ self.future.T
        return self.factors.levels[:, None] + common

    def warnings(self, forecaster: pw.Forecaster) -> Iterator[str]:
        """The forecaster's warnings, and those about gaps in its history."""
        yield from self.forecast.notes
        if gaps := len(self.history) - len(self.places):
            how = "skipped" if pw.ForecasterTrait.GAPS in forecaster.traits() else "interpolated"
            yield pw.Note(
                "history_gap",
                f"the factors have a gap of {counted(gaps, 'calendar step')} in all, {how} in "
                "fitting their dynamics",
            )
        if unused := len(self.factors.columns) - len(self.places):
            text = f"the dynamics ignore {counted(unused, 'period')} before a long gap"
            yield pw.Note("history_cut", text)
        if self.lead:
            yield pw.Note(
                "history_ends_early",
                f"too few units are observed in the last {counted(self.lead, 'calendar step')}, "
                "so the forecasts start that much earlier",
            )


def forecast_arm(
    factors: FactorModel, steps: Index, forecaster: pw.Forecaster, horizon: int, cycle: int | None
) -> ArmForecast:
    """Forecast from the longest final stretch in which a third of the calendar's steps is known."""
    known = steps[factors.columns]
    lead = int(steps[-1] - known[-1])
    places = last_stretch(known)
    series = factors.series[-len(places) :]
    if len(places) < FEWEST_PERIODS or lead > places[-1]:
        raise TooFewCellsError(
            f"Its dynamics need {FEWEST_PERIODS} well observed periods near the end, without long "
            "gaps. If the periods are in fact consecutive, number them 1, 2, 3 and so on."
        )
    origin = series.mean(axis=0) * factors.center
    history = np.full((places[-1] + 1, factors.rank), np.nan)
    history[places] = series - origin
    try:
        length = lead + horizon
        forecast = forecaster(history, length, cycle) if factors.rank else _no_factors(length)
    except pw.PanelweaveError as refusal:
        raise TooFewCellsError(str(refusal)) from None
    return ArmForecast(factors, history, places, origin, lead, cycle, forecast)


def unit_residuals(
    panel: pw.Panel, factors: FactorModel, persistence: float | str
) -> tuple[Floats, Index, Remainder]:
    """The model's residuals, each column's steps to the panel's end, and how residuals persist."""
    steps = panel.labels.calendar.steps
    residuals, ages = factors.residuals(panel.y), steps[-1] - steps[factors.columns]
    design = factors.design(factors.series)
    remainder = Remainder.of(residuals, factors.seen, factors.pool, design, ages, persistence)
    return residuals, ages, remainder


def with_remainders(
    arm_forecast: ArmForecast, panel: pw.Panel, persistence: float | str
) -> ArmForecast:
    """The forecast with what each unit's last cell says about it, beyond the factors."""
    factors = arm_forecast.factors
    residuals, _, remainder = unit_residuals(panel, factors, persistence)
    # A seasonal move is not carried into the forecast, so there is none to take back.
    seasonal = arm_forecast.forecast.facts.get("cycle", arm_forecast.cycle)
    discount = 0.0 if seasonal else unsupported_moves(factors, residuals)
    return attrs.evolve(
        arm_forecast, remainder=remainder if remainder.persistence else None, discount=discount
    )


def _no_factors(length: int) -> pw.Forecast:
    """The forecast of no factors at all."""
    nothing = np.zeros((length, 0, 0))
    return pw.Forecast(np.zeros((length, 0)), nothing, (), nothing, np.zeros((length, 0, 0, 0)))
