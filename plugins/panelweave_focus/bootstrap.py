"""The error of a FOCUS forecast with any parts, from refits on panels whose truth is known."""

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Spread, content_order, interpolated, replicate, stream
from panelweave_focus.autoregression import Autoregression
from panelweave_focus.forecasters import PeriodicVar, Var
from panelweave_focus.intervals import ForecastVariance, loaded
from panelweave_focus.method import Focus
from panelweave_focus.noise import Noise
from panelweave_focus.outlook import Outlook, look_ahead
from panelweave_focus.refining import UNSETTLED
from panelweave_focus.spline import SplineTrend

_BATCH = 10
_STIFFEST = 30.0
"""The simulated trend may always bend a few times; a straight one would hide a spline's bias."""


@attrs.frozen(eq=False)
class World:
    """Factors that move around a `trend` as an autoregression, fitted to what the trend leaves."""

    trend: Floats
    rest: Floats
    model: Autoregression

    @classmethod
    def of(cls, outlook: Outlook, forecaster: pw.Forecaster) -> "World":
        rest, length = outlook.history, len(outlook.forecast.mean)
        trend: Floats = np.zeros((len(rest) + length, rest.shape[1]))
        if pw.ForecasterTrait.TREND in forecaster.traits():
            spline = SplineTrend.model_validate({})
            trend = np.concatenate(spline.trend(interpolated(rest), length, _STIFFEST))
            rest = rest - trend[: len(rest)]
        periodic = [part for part in forecaster.parts() if isinstance(part, PeriodicVar)]
        if periodic:
            return cls(trend, rest, periodic[0].choose(rest, outlook.cycle))
        return cls(trend, rest, Var.model_validate({}).choose(rest, outlook.cycle)[0])

    def draw(self, rng: np.random.Generator) -> Floats:
        """A new history from resampled shocks, followed by its conditional mean."""
        length, order, equations = len(self.rest), self.model.order, self.model.equations
        shocks = np.zeros_like(self.trend)
        for phase, equation in enumerate(equations):
            rows, residuals = np.arange(phase, length, len(equations)), equation.residuals
            drawn = residuals[rng.integers(len(residuals), size=len(rows))] - residuals.mean(axis=0)
            shocks[rows] = drawn * np.sqrt(len(residuals) / equation.degrees)
        start = interpolated(self.rest)[:order]
        path: Floats = np.vstack([start, self.model.run(start, order, shocks[order:])])
        return self.trend + path


class FocusBootstrap(ForecastVariance):
    """The error of FOCUS, with any subspace and forecaster, on panels simulated from the fit.

    The factors follow an autoregression, around a spline if the forecaster has a trend. The
    error is measured from their conditional mean, so it includes the forecaster's bias.
    """

    name = "focus_bootstrap"

    replications: int = pydantic.Field(200, ge=2, description="How many refits to run.")

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return 2.0

    def source(self) -> str:
        return f"bootstrap of the factors' shocks and the noise, {self.replications} replications"

    def spread(self, fit: pw.Fit, patch: pw.Patch, notes: list[str]) -> Spread:
        outlook: Outlook = patch.state
        method, factors, arm = fit.method, outlook.factors, fit.panel.labels.arms[patch.block.arm]
        assert isinstance(method, Focus)
        shape = len(factors.rows), len(outlook.future)
        if not factors.rank:
            return Spread(np.zeros(shape))
        try:
            world = World.of(outlook, method.forecaster)
        except pw.PanelweaveError:
            notes.append(f"No interval under {arm!r}: too few periods to resample its dynamics.")
            return Spread(np.full(shape, np.nan))
        noise = Noise.of(fit.counterfactual.panel or fit.panel, factors)
        squares, counts, unsettled = self._errors(fit, method, patch, world, noise.size.variance)
        scarce = counts < max(2, self.replications / 4)
        if failed := self.replications - int(counts.max()):
            notes.append(f"{failed} of {self.replications} refits under {arm!r} failed.")
        if unsettled:
            notes.append(f"{unsettled} refits under {arm!r} stopped short of convergence.")
        if scarce.any():
            units = fit.panel.pattern.name(factors.rows[scarce])
            notes.append(f"No interval for {units} under {arm!r}: too few refits gave a value.")
        counts = np.where(scarce, np.nan, counts)[:, None]
        # The refits hold the error of independent noise, so only what goes beyond it is added.
        own = self.own_error(fit, patch, noise, notes)
        simulated = noise.error(attrs.evolve(outlook, remainder=None), False, False, None).variance
        beyond = Spread((own.variance - simulated).clip(0), own.degrees)
        spread = Spread(squares / counts, counts) + beyond
        if self.interval == "mean":
            return spread
        ahead = world.model.project(world.rest, outlook.lead + shape[1])
        assert ahead.covariance is not None
        shocks = loaded(factors.loadings, ahead.covariance[outlook.lead :])
        return spread + Spread(shocks, ahead.degrees)

    def _errors(
        self, fit: pw.Fit, method: Focus, patch: pw.Patch, world: World, noise: Floats
    ) -> tuple[Floats, Floats, int]:
        """Sums of squared errors, how many refits gave each unit one, and how many were loose."""
        outlook: Outlook = patch.state
        factors, places, horizon = outlook.factors, outlook.places, len(outlook.future)
        ranks = np.argsort(np.argsort(np.argsort(content_order(fit.panel))[factors.rows]))
        steps = fit.panel.labels.calendar.steps[factors.columns]
        seed, name, total = fit.seed, self.name, self.replications

        def batch(number: int) -> tuple[Floats, Floats, int]:
            squares, counts, loose = np.zeros((len(ranks), horizon)), np.zeros(len(ranks)), 0
            for run in range(number * _BATCH, min((number + 1) * _BATCH, total)):
                rng = stream(seed, name, run)
                path, series = outlook.origin + world.draw(rng), factors.series.copy()
                series[-len(places) :] = path[places]
                y = factors.levels[:, None] + factors.loadings @ series.T
                y += np.sqrt(noise) * rng.standard_normal(y.shape)[ranks]
                try:
                    again = method.factorise(y, factors.seen, factors.pool, factors.rank)
                    found = look_ahead(
                        again, steps, method.forecaster, outlook.lead + horizon, outlook.cycle
                    )
                except pw.PanelweaveError:
                    continue
                truth = factors.levels[:, None] + factors.loadings @ path[-horizon:].T
                squares[again.rows] += (found.cells()[:, -horizon:] - truth[again.rows]) ** 2
                counts[again.rows] += 1
                loose += UNSETTLED in again.subspace.notes
            return squares, counts, loose

        count = -(-total // _BATCH)
        runs = replicate(batch, count, jobs=fit.jobs, title=name, progress=fit.progress)
        squares, counts, loose = (np.sum(each, axis=0) for each in zip(*runs, strict=True))
        return squares, counts, int(loose)
