"""The error of a FOCUS forecast with any parts, from refits on panels whose truth is known."""

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    MOST_REFITS,
    Floats,
    Spread,
    content_order,
    interpolated,
    replicate,
    stream,
)
from panelweave_focus.autoregression import Autoregression
from panelweave_focus.dynamics import ArmForecast, forecast_arm
from panelweave_focus.forecast_variance import ForecastVariance, through_loadings
from panelweave_focus.forecasters import Periodic, Var
from panelweave_focus.method import Focus
from panelweave_focus.noise import UnitNoise
from panelweave_focus.refining import converged
from panelweave_focus.spline import SplineTrend

_BATCH = 10
_STIFFEST = 30.0
"""The simulated trend may always bend a few times; a straight one would hide a spline's bias."""


@attrs.frozen(eq=False)
class FactorProcess:
    """Simulates factors: a `trend`, plus an autoregression `model` of its `deviations`."""

    trend: Floats
    deviations: Floats
    model: Autoregression

    @classmethod
    def of(cls, arm_forecast: ArmForecast, forecaster: pw.Forecaster) -> FactorProcess:
        deviations, length = arm_forecast.history, len(arm_forecast.forecast.mean)
        trend: Floats = np.zeros((len(deviations) + length, deviations.shape[1]))
        if pw.ForecasterTrait.TREND in forecaster.traits():
            spline = SplineTrend.model_validate({})
            trend = np.concatenate(spline.trend(interpolated(deviations), length, _STIFFEST))
            deviations = deviations - trend[: len(deviations)]
        periodic = [part for part in forecaster.parts() if isinstance(part, Periodic)]
        if periodic:
            return cls(
                trend, deviations, periodic[0].periodic_model(deviations, arm_forecast.cycle)
            )
        return cls(
            trend, deviations, Var.model_validate({}).choose(deviations, arm_forecast.cycle)[0]
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        """A new history from resampled shocks, followed by its conditional mean."""
        length, order, equations = len(self.deviations), self.model.order, self.model.equations
        shocks = np.zeros_like(self.trend)
        for phase, equation in enumerate(equations):
            rows, residuals = np.arange(phase, length, len(equations)), equation.residuals
            drawn = residuals[rng.integers(len(residuals), size=len(rows))] - residuals.mean(axis=0)
            shocks[rows] = drawn * np.sqrt(len(residuals) / equation.degrees)
        start = interpolated(self.deviations)[:order]
        path: Floats = np.vstack([start, self.model.run(start, order, shocks[order:])])
        return self.trend + path


class FocusBootstrap(ForecastVariance):
    """The error of FOCUS, with any subspace and forecaster, on panels simulated from the fit.

    The factors follow an autoregression, around a spline if the forecaster has a trend. The
    error is measured from their conditional mean, so it includes the forecaster's bias.
    """

    name = "focus_bootstrap"
    offers = frozenset({pw.VarianceTrait.REFITS})

    replications: int = pydantic.Field(
        200, ge=2, le=MOST_REFITS, description="How many refits to run."
    )

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return pw.Preference.ROUGH

    def source(self) -> str:
        return f"bootstrap of the factors' shocks and the noise, {self.replications} replications"

    def spread(self, fit: pw.Fit, patch: pw.Patch, notes: list[str]) -> Spread:
        arm_forecast: ArmForecast = patch.state
        method, factors, arm = (
            fit.method,
            arm_forecast.factors,
            fit.panel.labels.arms[patch.block.arm],
        )
        assert isinstance(method, Focus)
        shape = len(factors.rows), len(arm_forecast.future)
        if not factors.rank:
            return Spread(np.zeros(shape))
        try:
            process = FactorProcess.of(arm_forecast, method.forecaster)
        except pw.PanelweaveError:
            text = f"No interval under {arm!r}: too few periods to resample its dynamics."
            notes.append(pw.Note("no_interval_short_history", text))
            return Spread(np.full(shape, np.nan))
        noise = UnitNoise.of(fit.counterfactual.panel or fit.panel, factors)
        squares, counts, unconverged = self._errors(
            fit, method, patch, process, noise.size.variance
        )
        scarce = counts < max(2, self.replications / 4)
        if failed := self.replications - int(counts.max()):
            text = f"{failed} of {self.replications} refits under {arm!r} failed."
            notes.append(pw.Note("refits_failed", text))
        if unconverged:
            text = f"{unconverged} refits under {arm!r} stopped short of convergence."
            notes.append(pw.Note("refits_not_converged", text))
        if scarce.any():
            units = fit.panel.pattern.name(factors.rows[scarce])
            text = f"No interval for {units} under {arm!r}: too few refits gave a value."
            notes.append(pw.Note("no_interval_few_refits", text))
        counts = np.where(scarce, np.nan, counts)[:, None]
        # The refits hold the error of independent noise, so only what goes beyond it is added.
        own = self.noise_error(fit, patch, noise, notes)
        simulated = noise.error(
            attrs.evolve(arm_forecast, remainder=None), False, False, None
        ).variance
        beyond = Spread((own.variance - simulated).clip(0), own.degrees)
        spread = Spread(squares / counts, counts) + beyond
        if self.interval == "mean":
            return spread
        ahead = process.model.project(process.deviations, arm_forecast.lead + shape[1])
        assert ahead.covariance is not None
        shocks = through_loadings(factors.loadings, ahead.covariance[arm_forecast.lead :])
        return spread + Spread(shocks, ahead.degrees)

    def _errors(
        self, fit: pw.Fit, method: Focus, patch: pw.Patch, process: FactorProcess, noise: Floats
    ) -> tuple[Floats, Floats, int]:
        """Each unit's sums of squared errors and its count of refits; how many did not converge."""
        arm_forecast: ArmForecast = patch.state
        factors, places, horizon = (
            arm_forecast.factors,
            arm_forecast.places,
            len(arm_forecast.future),
        )
        ranks = np.argsort(np.argsort(np.argsort(content_order(fit.panel))[factors.rows]))
        steps = fit.panel.labels.calendar.steps[factors.columns]
        seed, name, total = fit.seed, self.name, self.replications

        def batch(number: int) -> tuple[Floats, Floats, int]:
            squares, counts, unconverged = np.zeros((len(ranks), horizon)), np.zeros(len(ranks)), 0
            for run in range(number * _BATCH, min((number + 1) * _BATCH, total)):
                rng = stream(seed, name, run)
                path, series = arm_forecast.origin + process.draw(rng), factors.series.copy()
                series[-len(places) :] = path[places]
                y = factors.levels[:, None] + factors.loadings @ series.T
                y += np.sqrt(noise) * rng.standard_normal(y.shape)[ranks]
                try:
                    refitted = method.factorise(y, factors.seen, factors.pool, factors.rank)
                    refit = forecast_arm(
                        refitted,
                        steps,
                        method.forecaster,
                        arm_forecast.lead + horizon,
                        arm_forecast.cycle,
                    )
                except pw.PanelweaveError:
                    continue
                truth = factors.levels[:, None] + factors.loadings @ path[-horizon:].T
                squares[refitted.rows] += (refit.cells()[:, -horizon:] - truth[refitted.rows]) ** 2
                counts[refitted.rows] += 1
                unconverged += not converged(refitted.subspace)
            return squares, counts, unconverged

        count = -(-total // _BATCH)
        runs = replicate(batch, count, jobs=fit.jobs, title=name, progress=fit.progress)
        squares, counts, unconverged = (
            np.sum(values, axis=0) for values in zip(*runs, strict=True)
        )
        return squares, counts, int(unconverged)
