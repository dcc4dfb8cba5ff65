"""The refits behind a result's checks. Each runs once, however many checks and views read it."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate
from panelweave.core.resample import Resample
from panelweave.diagnostics.backtest import backtest
from panelweave.estimands.averages import Att
from panelweave.estimands.interface import Estimand, Functional
from panelweave.estimands.target import Target
from panelweave.methods.interface import Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, Index, thinned
from panelweave.parts.component import reading_format
from panelweave.pipeline.analysis import Analysis, analyse, infer
from panelweave.pipeline.config import Config
from panelweave.pipeline.stages import spells_for, unstaged
from panelweave.resampling.fit import Fit
from panelweave.resampling.refitting import refit_all
from panelweave.tables.estimates import NUMBERS, estimate_rows
from panelweave.tables.fitted import donor_table, stacked
from panelweave.variances.auto import Auto
from panelweave.variances.interface import VarianceEstimator, VarianceTrait

NOT_RUN = "not run"
REPLICATIONS = 200
"""What an interval is taken to cost, in refits."""
QUICK_CELLS = 4_000_000
_BATCH_GAIN = 10
_ATT = Att()


class _Opening(Att):
    """The mean effect over each unit's first `periods` treated periods."""

    periods: int

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = []
        for term in super().define(panel, counterfactual).terms:
            ends = panel.pattern.adoption[term.patch.block.rows, None] + self.periods
            counted = (term.columns < ends) & (True if term.counted is None else term.counted)
            terms.append(attrs.evolve(term, counted=counted))
        return Functional(1, tuple(terms))


@attrs.define(eq=False, slots=False)
class Refitter:
    """A live fit, the `variance` that was asked for, and `auto` as the config's format means it.

    `means` holds analyses by estimand and variance, `earlier` the rows of fake start
    dates by shift, `dropped` and `screened` the mean effect by the row left out, and `backtests`
    the tables by their origins. `thorough` says that every check was asked for, however slow.
    """

    fit: Fit
    variance: VarianceEstimator
    auto: VarianceEstimator
    means: dict[str, Analysis] = attrs.field(factory=dict)
    earlier: dict[int, dict[str, Any]] = attrs.field(factory=dict)
    dropped: dict[int, float] = attrs.field(factory=dict)
    screened: dict[int, float] = attrs.field(factory=dict)
    backtests: dict[int | None, pd.DataFrame] = attrs.field(factory=dict)
    thorough: bool = False

    @classmethod
    def of(cls, config: Config, analysis: Analysis) -> Self:
        with reading_format(config.format):
            refits = cls(analysis.fit, config.variance, Auto.build("auto"))
        asked = (analysis.part(at, at + 1) for at in range(len(analysis.targets)))
        for each in (*asked, *analysis.extras):
            refits.means[repr((each.targets[0].estimand, each.variances[0]))] = each
        return refits

    def quick(self, *, batched: bool = True) -> int:
        """How many refits a view may run unasked.

        It goes by size and not by the clock, so that every machine shows the same.
        """
        gain = _BATCH_GAIN if batched and self.fit.batches else 1
        return gain * QUICK_CELLS // self.fit.panel.y.size

    @functools.cached_property
    def with_effects(self) -> Fit:
        """The fit, redone for effects on the treated if its estimands needed none."""
        fit = self.fit
        if MethodTrait.EFFECTS not in fit.method.traits() or not len(fit.panel.pattern.treated):
            raise PanelweaveError("This needs treated units and a method that gives effects.")
        request = Request(diagnose=False)
        found = fit.counterfactual if fit.request.effects else fit.method(fit.panel, request)
        return attrs.evolve(fit, request=request, counterfactual=found)

    @functools.cached_property
    def att(self) -> Target:
        return Target.of(_ATT, self.fit.panel, self.with_effects.counterfactual)

    def mean(
        self, variance: VarianceEstimator, estimand: Estimand = _ATT, *, quick: bool
    ) -> Analysis | None:
        """The mean effect, or another estimand, under a variance; `auto` if that cannot serve it.

        None if it is wanted `quick`, has not been run and would take long.
        """
        fit = self.with_effects
        if variance.refusal(fit.method, fit.panel, estimand) is not None:
            variance = self.auto
        target = self.att
        if estimand != _ATT:
            target = Target.of(estimand, fit.panel, fit.counterfactual)
        chosen = variance.delegate(fit, target)
        if (key := repr((estimand, chosen))) not in self.means:
            if (
                quick
                and self.quick() < REPLICATIONS
                and VarianceTrait.DECLINES not in chosen.traits()
            ):
                return None
            self.means[key] = infer(fit, [target], chosen)
        return self.means[key]

    def shifts(self) -> list[int]:
        """A sixth, a third and a half of the usual history."""
        pattern = self.with_effects.panel.pattern
        history = int(np.median(spells_for(self.fit.method, self.fit.panel).onset[pattern.treated]))
        return [max(history * sixths // 6, 1) for sixths in (1, 2, 3)]

    def placebo_in_time(self, shifts: Sequence[int] | None = None) -> pd.DataFrame:
        """The effect of pretending that treatment began some periods earlier. It should be zero."""
        shifts = sorted(set(self.shifts())) if shifts is None else shifts
        fit, method = self.fit, unstaged(self.with_effects.method)
        panel = spells_for(method, fit.panel).absorbing(fit.panel)
        pattern = panel.pattern
        dates = pattern.adoption[pattern.treated]
        if dates.max() < 2:
            raise PanelweaveError("A placebo in time needs two periods before treatment.")
        if not shifts or not 0 < min(shifts) <= max(shifts) < dates.max():
            raise PanelweaveError(
                f"A placebo in time needs shifts between 1 and {dates.max() - 1} periods, which "
                "is all the history there is."
            )
        past = panel.during(np.arange(dates.max()))
        outcomes = past.outcomes.copy()
        treated = np.broadcast_to(past.pattern.arms != 0, outcomes.shape)
        outcomes[treated] = np.nan
        if padded := fit.batches and past.complete and not len(past.covariates) and treated.any():
            # Holes would slow the batches. No estimate reads these cells, so any number will do.
            outcomes = np.where(treated, np.nanmean(outcomes), outcomes)
        if method.missing == "error":
            method = method.model_copy(update={"missing": "drop"})
        settings: dict[str, Any] = {"level": fit.level, "seed": fit.seed, "jobs": fit.jobs}
        for shift in set(shifts) - set(self.earlier):
            arms = past.pattern.arms.copy()
            arms[0, pattern.treated] = np.arange(dates.max()) >= dates[:, None] - shift
            early = past.with_outcomes(outcomes).with_arms(arms)
            estimand = _Opening(periods=shift) if padded else _ATT
            rows = estimate_rows(analyse(early, method, [estimand], self.auto, **settings))
            self.earlier[shift] = {"shift": shift, **{name: rows[name][0] for name in NUMBERS}}
        return stacked(self.earlier[shift] for shift in shifts)

    def main_donors(self, most: int) -> tuple[pd.DataFrame, Index]:
        """The `most` heaviest donors, or an even spread if there are no weights, and their rows."""
        panel, weights = self.fit.panel, donor_table(self.with_effects)
        if weights.empty:
            rows = thinned(panel.pattern.controls, max(most, 2))
            weights = pd.DataFrame({"donor": panel.units[rows], "weight": np.nan})
        if len(weights) < 2:
            raise PanelweaveError("Leaving a donor out needs at least two donors.")
        weights = weights.head(most)
        return weights, pd.Index(panel.units).get_indexer(pd.Index(weights["donor"]))

    def without(self, rows: Index) -> Floats:
        """The mean effect, fitted from scratch without each of some donors."""
        fit, new = self.with_effects, [row for row in rows.tolist() if row not in self.dropped]
        panel = fit.panel

        def estimate(number: int) -> float:
            eligible = panel.pattern.eligible & (np.arange(len(panel.y)) != new[number])
            rest = attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, eligible=eligible))
            return float(Target.of(_ATT, rest, fit.method(rest, fit.request)).estimates[0])

        found = replicate(estimate, len(new), jobs=fit.jobs if len(new) > 1 else 1)
        self.dropped.update(zip(new, found, strict=True))
        return np.array([self.dropped[row] for row in rows.tolist()])

    def most_telling(self, rows: Index) -> int:
        """Which of some donors moves the mean effect most, by refits that keep the fit's tuning."""
        if new := [row for row in rows.tolist() if row not in self.screened]:
            fit, every = self.with_effects, np.arange(len(self.fit.panel.y))
            (found,), _ = refit_all(
                fit, [self.att], lambda at: Resample(np.delete(every, new[at])), len(new), "donors"
            )
            self.screened.update(zip(new, found[:, 0], strict=True))
        changes = np.array([self.screened[row] for row in rows.tolist()]) - self.att.estimates[0]
        # A donor without which there is no fit matters most of all.
        return int(np.abs(changes).argmax())

    def leave_one_out(self, most: int) -> pd.DataFrame:
        """The mean effect without each of the `most` heaviest donors."""
        weights, rows = self.main_donors(most)
        estimates = self.without(rows)
        return weights.assign(estimate=estimates, change=estimates - self.att.estimates[0])

    def backtest(self, origins: int | None = None) -> pd.DataFrame:
        """Forecast errors from the last `origins` periods, beside the naive forecasts'."""
        if origins not in self.backtests:
            self.backtests[origins] = backtest(self.fit, origins)
        return self.backtests[origins]
