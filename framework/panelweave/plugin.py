"""Registers the framework's own parts, through the same hooks as any plugin."""

from panelweave.estimands import arms, averages, forms, timing, totals
from panelweave.parts.hooks import hookimpl
from panelweave.variances.auto import Auto, NoVariance
from panelweave.variances.backtest import Backtest


@hookimpl
def panelweave_variances() -> list[type]:
    return [Auto, Backtest, NoVariance]


@hookimpl
def panelweave_estimands() -> list[type]:
    return [
        averages.Arm,
        averages.Att,
        averages.Cohort,
        timing.CohortPeriod,
        totals.Cumulative,
        averages.Difference,
        timing.Event,
        totals.Percent,
        totals.Total,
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
