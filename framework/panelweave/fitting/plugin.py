"""Registers the framework's own parts, through the same hooks as any plugin."""

from panelweave.core.hooks import hookimpl
from panelweave.fitting.choosing import Auto, NoVariance
from panelweave.fitting.estimands import arms, averages, forms, scaled, timing
from panelweave.fitting.forecast_errors import Backtest


@hookimpl
def panelweave_variances() -> list[type]:
    return [Auto, Backtest, NoVariance]


@hookimpl
def panelweave_estimands() -> list[type]:
    return [
        averages.Arm,
        averages.Att,
        averages.Cohort,
        timing.Cumulative,
        timing.Event,
        scaled.Percent,
        scaled.Total,
        timing.Period,
        averages.Subgroup,
        averages.Unit,
        forms.BilinearForm,
        forms.Contrast,
        forms.Trend,
        arms.ArmEffect,
        arms.ArmMean,
        arms.ArmPath,
        arms.Forecasts,
    ]
