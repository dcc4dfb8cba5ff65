"""The variance `backtest`: how far any method's forecasts missed where that can be seen."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Patch
from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate, stream
from panelweave.core.resample import content_order
from panelweave.estimands.interface import Estimand, ratio
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, Index
from panelweave.resampling.fit import Fit
from panelweave.resampling.noise import unit_noise
from panelweave.resampling.origins import Trial, trials
from panelweave.resampling.refitting import MOST_REFITS
from panelweave.variances.inference import Inference
from panelweave.variances.interface import Preference, VarianceEstimator, VarianceTrait
from panelweave.variances.spread import Spread, cell_intervals

_FEWEST_ORIGINS = 2
_PRIOR_ORIGINS = 6
"""The pooled error counts as this many origins in the estimate of one unit's."""
_PRIOR_PLACEBOS = 10
_LEAST_SCALE = 0.05


class Backtest(VarianceEstimator):
    """Intervals for future outcomes, from the errors of forecasts made at earlier origins.

    A unit that is not in the arm at the end also has the error of the method that put it there.
    That is measured on placebos: units of the arm that are given such a unit's treatment.
    """

    name = "backtest"
    offers = frozenset({VarianceTrait.SCALED})
    needs: ClassVar[Mapping[str, str]] = {
        MethodTrait.FORECASTS: "forecasts past the end of the panel"
    }

    origins: int = pydantic.Field(
        12, ge=_FEWEST_ORIGINS, le=10_000, description="The most origins to refit."
    )
    replications: int = pydantic.Field(
        30, ge=2, le=MOST_REFITS, description="The most refits with placebos, for each arm."
    )
    interval: Literal["mean", "outcome"] = pydantic.Field(
        "outcome", description="What is covered. A backtest can show only `outcome`."
    )

    def objection(self, method: Method, panel: Panel, estimand: Estimand) -> str | None:
        if MethodTrait.FORECASTS not in estimand.needs:
            return "it serves the estimand `forecast` only"
        if self.interval == "mean":
            return (
                'a backtest sees outcomes and not their means, so it needs `interval = "outcome"`'
            )
        return None

    def preference(self, fit: Fit, target: Target) -> float:
        return Preference.LAST_RESORT

    def infer(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        periods, horizon = fit.panel.pattern.periods, fit.request.horizon
        first = max(periods - max(self.origins, 2 * horizon), periods // 2, 1)
        origins = np.unique(np.linspace(first, periods - 1, self.origins).round()).astype(int)
        backtests = trials(fit, origins.tolist())
        scored = [run for run in backtests if np.isfinite(run.errors[0]).any()]
        if len(scored) < _FEWEST_ORIGINS:
            why = next(
                (run.refusal for run in backtests[::-1] if run.refusal), "Add earlier periods."
            )
            text = f"No interval for the forecasts: too few earlier origins gave any. {why}"
            return [
                Inference.absent(len(target.keys), [Note("no_interval_short_history", text)])
                for target in targets
            ]
        scales, notes = _scales(fit.panel), list[str]()
        sizes, by_step, by_arm = _past_errors(fit, scored, scales, notes)
        spreads, fallback = {}, None
        for patch in fit.counterfactual.forecasts:
            rows, arm = patch.block.rows, patch.block.arm
            spread = Spread(np.outer(sizes[rows], by_step * by_arm[arm]), len(scored))
            if own := getattr(patch.state, "unit_forecast", None):
                # The last origins have not seen the peak of a season that is ahead.
                seasonal = own.mixed_variance(spread.variance, outcome=True)
                spread = attrs.evolve(spread, variance=np.maximum(spread.variance, seasonal))
            outside = (fit.panel.pattern.arms[0][rows, -1] != arm)[:, None]
            if outside.any():
                counterfactual = self._counterfactual_error(fit, patch, sizes, fallback, notes)
                if fallback is None and np.isfinite(counterfactual.variance).all():
                    fallback = Spread(
                        counterfactual.variance.mean(axis=0, keepdims=True), counterfactual.degrees
                    )
                spread += Spread(
                    np.where(outside, counterfactual.variance * sizes[rows, None], 0),
                    counterfactual.degrees,
                )
            spreads[patch] = spread
        how = f"backtest from {counted(len(scored), 'origin')}, for the outcome"
        return [cell_intervals(target, spreads, fit.level, how, notes) for target in targets]

    def _counterfactual_error(
        self, fit: Fit, patch: Patch, sizes: Floats, fallback: Spread | None, notes: list[str]
    ) -> Spread:
        """(rows, h): how far a forecast moves when its unit's outcomes in the arm are hidden.

        Squares are relative to `sizes`. An arm too small for placebos takes the `fallback` ones.
        """
        pattern, block = fit.panel.pattern, patch.block
        order = content_order(fit.panel)
        order = stream(fit.seed, self.name, block.arm).permutation(
            order[np.isin(order, block.rows)]
        )
        inside = pattern.arms[0][order, -1] == block.arm
        members, others = (
            order[inside & (pattern.eligible[order] | bool(block.arm))],
            order[~inside],
        )
        count = min(len(others), max(len(members) // 10, 1))
        rounds = min(len(members) // count * (len(members) > 2), self.replications)
        placebos = members[: rounds * count].reshape(rounds, count)
        replaced = np.resize(others, placebos.shape)
        errors = replicate(
            lambda run: _placebo_errors(fit, patch, placebos[run], replaced[run]),
            rounds,
            jobs=fit.jobs,
            title="placebos",
            progress=fit.progress,
        )
        squares = np.reshape(errors, (placebos.size, len(block.columns))) ** 2
        squares /= sizes[placebos.reshape(-1, 1)]
        known, name = np.isfinite(squares).all(axis=1), fit.panel.labels.arms[block.arm]
        if known.sum() < 2:
            remedy = "take the error seen under control" if fallback else "get no interval"
            text = f"Too few members of {name!r} can stand in for other units, which {remedy}."
            notes.append(Note("few_placebos", text))
            return fallback or Spread(np.full(len(block.columns), np.nan))
        # A gap grows with the time spent outside the arm, so each date goes by its own placebos.
        dates, cohorts = np.unique(pattern.adoption[block.rows], return_inverse=True)
        alike, squares = dates[:, None] == pattern.adoption[replaced.ravel()[known]], squares[known]
        means = alike @ squares + _PRIOR_PLACEBOS * squares.mean(axis=0)
        return Spread(
            (means / (alike.sum(axis=1)[:, None] + _PRIOR_PLACEBOS))[cohorts], len(squares)
        )


def _placebo_errors(fit: Fit, patch: Patch, placebos: Index, replaced: Index) -> Floats:
    """(placebos, h): the change in their forecasts when they replace the units `replaced`."""
    panel, block = fit.panel, patch.block
    arms, eligible = panel.pattern.arms.copy(), panel.pattern.eligible.copy()
    arms[:, placebos] = arms[:, replaced]
    # A treated placebo's outcomes must not pass for those of a control.
    eligible[placebos] = block.arm == 0
    placebo_panel = attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, eligible=eligible))
    kept = np.delete(np.arange(len(panel.y)), replaced)
    cells = np.full((2, len(panel.y), len(block.columns)), np.nan)
    cells[0, block.rows] = patch.cells(panel, block.columns)
    with contextlib.suppress(PanelweaveError):
        for refit in fit.refit(placebo_panel.with_arms(arms).take(kept)).forecasts:
            if refit.block.arm == block.arm:
                cells[1, kept[refit.block.rows]] = refit.cells(panel, block.columns)
    errors: Floats = (cells[1] - cells[0])[placebos]
    return errors


def _scales(panel: Panel) -> Floats:
    """(N,): each unit's mean squared change between periods that it spent in one arm."""
    squares = unit_noise(panel.y, common="none", arms=panel.pattern.arms[0]) ** 2
    # Units that never moved may yet move, and would then look infinitely surprising.
    typical = np.median(squares[squares > 0]) if (squares > 0).any() else 1.0
    return np.where(squares > 0, np.maximum(squares, _LEAST_SCALE**2 * typical), typical)


def _past_errors(
    fit: Fit, backtests: list[Trial], scales: Floats, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The squared error as a product of sizes by unit (N,), by step (h,) and by arm."""
    squares = np.hstack([run.errors[0] for run in backtests]) ** 2 / scales[:, None]
    steps, known = np.concatenate([run.steps for run in backtests]), np.isfinite(squares)
    squares[~known] = 0.0
    by_step = _growth(steps, squares.sum(axis=0), known.sum(axis=0), fit.request.horizon, notes)
    squares /= np.maximum(by_step[steps], 1e-300)
    prior = _PRIOR_ORIGINS * len(steps) / len(backtests)
    by_unit = (squares.sum(axis=1) + prior) / (known.sum(axis=1) + prior)
    arms, count = np.hstack([run.arms for run in backtests])[known], len(fit.panel.labels.arms)
    sums = np.bincount(arms, (squares / by_unit[:, None])[known], count)
    return scales * by_unit, by_step, (sums + prior) / (np.bincount(arms, minlength=count) + prior)


def _growth(steps: Index, sums: Floats, cells: Index, horizon: int, notes: list[str]) -> Floats:
    """(horizon,): mean squares that never fall, continued as a power of the step."""
    steps, sums, cells = steps[cells > 0], sums[cells > 0], cells[cells > 0]
    measured = ratio(
        *(np.bincount(steps, values, horizon).astype(float) for values in (sums, cells))
    )
    origins = np.bincount(steps, minlength=horizon)
    last = int((2 * origins >= origins.max()).nonzero()[0][-1])
    means = np.fmax.accumulate(np.where(np.isnan(measured), np.nanmin(measured), measured))
    half = (last + 1) // 2 - 1
    power = 1.0
    if last and means[half] > 0:
        power = min(np.log(means[last] / means[half]) / np.log((last + 1) / (half + 1)), 3.0)
    means[last:] = means[last] * (np.arange(last + 1, horizon + 1) / (last + 1)) ** power
    if horizon > steps.max() + 1:
        notes.append(
            Note(
                "errors_extrapolated",
                f"The history allows a backtest of only {counted(int(steps.max()) + 1, 'step')}, "
                "so intervals further ahead assume that errors go on growing as they did.",
            )
        )
    growth: Floats = means
    return growth
