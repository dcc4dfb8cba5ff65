"""Registers the framework's own parts, through the same hooks as any plugin."""

from panelweave.core.hooks import hookimpl
from panelweave.fitting.choosing import Auto, NoVariance
from panelweave.fitting.estimands import arms, averages, forms


@hookimpl
def panelweave_variances() -> list[type]:
    return [Auto, NoVariance]


@hookimpl
def panelweave_estimands() -> list[type]:
    return [
        averages.Att,
        averages.Cohort,
        averages.Cumulative,
        averages.Event,
        averages.Percent,
        averages.Period,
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
