"""The effect as a percentage, as a total, and as a running sum."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Att
from panelweave.estimands.effect import Effect, evaluate, exponential, level_from_logs
from panelweave.estimands.functional import Functional, Term, denominators, ratio
from panelweave.estimands.interface import Estimand, EstimandTrait, Rescaling
from panelweave.estimands.presentation import Presentation
from panelweave.estimands.retransformation import CLEAR_SCORE, Amounts
from panelweave.estimands.scale_notes import scale_notes, seems_logged
from panelweave.estimands.timing import Event, Period, gap_notes
from panelweave.numerics.arrays import Flags, Floats, Index


def _reweighted(panel: Panel, functional: Functional, weights: Floats) -> Functional:
    """The same cells under other (N,) weights of the units."""
    terms = (
        attrs.evolve(
            term,
            row_weights=weights[term.patch.block.rows],
            cell_weights=denominators(panel, term.patch.block.rows, term.columns),
        )
        for term in functional.terms
    )
    return attrs.evolve(functional, terms=tuple(terms))


class RatioOfTotals(Estimand):
    """An estimand that, for a fit in logs, rests on the ratio of observed to untreated totals.

    That ratio is taken to be the exponential of `att`, so that all lines of a summary share one
    test. With `by_size` it is taken from the cells, and tested with units weighed by their size.
    """

    by_size: bool | None = pydantic.Field(
        default=None,
        description="With `transform`: true counts each cell's effect by its size, and false "
        "applies the mean effect to all cells. By default true only if the two clearly differ.",
    )

    @abstractmethod
    def unit_weights(self, panel: Panel) -> Floats:
        """(N,): what each unit counts for in the totals."""

    def weighed(self, panel: Panel) -> Panel:
        """The panel with the weights under which the effect is tested."""
        weights = self.unit_weights(panel)
        if self.by_size and panel.labels.sizes is not None:
            weights = weights * panel.labels.sizes[panel.pattern.ids]
        return attrs.evolve(panel, weights=weights)

    def amounts(self, panel: Panel, functional: Functional) -> Amounts:
        with np.errstate(over="ignore", invalid="ignore"):
            amounts = Amounts.of(panel, _reweighted(panel, functional, self.unit_weights(panel)))
        if not np.isfinite(amounts.observed + amounts.modelled).all():
            raise PanelweaveError(
                f"{panel.labels.outcomes[0]!r} is too large to be a log. Leave out `transform`."
            )
        return amounts

    def resolved(self, panel: Panel, counterfactual: Counterfactual) -> Self:
        if panel.labels.transform is None and self.by_size is not None:
            raise PanelweaveError("`by_size` is for a fit in logs. Set `transform`, or remove it.")
        if panel.labels.transform is None or self.by_size is not None:
            return self
        uneven = self.amounts(panel, Att().define(panel, counterfactual)).uneven[0]
        return self.model_copy(update={"by_size": True}) if uneven else self


class Percent(RatioOfTotals):
    """The mean effect as a percentage of the mean counterfactual outcome."""

    name = "percent"
    presentation = Presentation(
        title="Effect in percent",
        units="percent",
        measure="effect, in percent of {outcome}",
        headline="percent",
    )

    def unit_weights(self, panel: Panel) -> Floats:
        return panel.weights

    def resolved(self, panel: Panel, counterfactual: Counterfactual) -> Self:
        # The mean effect on a plain log is a percent already, whatever the units' sizes.
        plain_log = panel.labels.transform is not None and not panel.labels.offset
        return self if plain_log else super().resolved(panel, counterfactual)

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Att().define(self.weighed(panel), counterfactual)

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling:
        in_logs, offset = panel.labels.transform is not None, panel.labels.offset
        effect, shift = evaluate(functional, panel), np.zeros(1)
        if in_logs:
            amounts = self.amounts(panel, functional)
            observed = amounts.observed / amounts.mass - offset
            shift = amounts.log_total_ratio - effect if self.by_size else shift
        else:
            observed = evaluate(functional, panel, observed=True)

        def untreated(effect: Floats) -> Floats:
            return (observed + offset) * np.exp(-effect) - offset if in_logs else observed - effect

        def percent(effect: Floats) -> Floats:
            with np.errstate(divide="ignore", over="ignore"):
                return 100 * (observed / np.maximum(untreated(effect), 0.0) - 1)

        if min(observed[0], modelled := untreated(effect + shift)[0]) <= 0:
            raise PanelweaveError(
                f"A percentage needs positive outcomes, but the treated cells average "
                f"{observed[0]:.4g} against a counterfactual of {modelled:.4g}. Use `att`."
            )
        slope = 100 * observed / modelled * (modelled + offset if in_logs else 1) / modelled
        return Rescaling(percent, slope, shift)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from scale_notes(panel)
        yield from _undeclared_log(panel, self.name)


def _undeclared_log(panel: Panel, estimand: str) -> Iterator[Note]:
    if seems_logged(panel):
        yield Note(
            "outcome_seems_logged",
            f"{panel.labels.outcomes[0]!r} seems to be a log, and then {estimand!r} means "
            'nothing. If it is a natural log, set `transform = "logged"`.',
        )


class Total(RatioOfTotals, Effect):
    """The sum of the effects over all treated cells, in the outcome's own units.

    For a rate it is in the units of the numerator.
    """

    name = "total"
    presentation = Presentation(
        title="Total {what}", units="total", measure="total {what}", headline="total"
    )

    def unit_weights(self, panel: Panel) -> Floats:
        return np.ones(len(panel.y))

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Att().define(self.weighed(panel), counterfactual)

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling | None:
        """From mean effects to totals over the keys up to each one, of which `total` has one."""
        mass = functional.by_key(Term.mass)

        def running(sums: Floats) -> Floats:
            return sums.cumsum(axis=-1)[..., mass > 0]

        if panel.labels.transform is None:
            cells, level = running(mass), super().rescale(panel, functional)
            if level is None:
                return Rescaling(lambda effect: cells * effect, cells)
            slope = cells if self.of == "treated" else -cells
            return Rescaling(lambda effect: cells * level.function(effect), slope, tests=False)
        amounts, mean = self.amounts(panel, functional).mapped(running), evaluate(functional, panel)
        effects, observed = amounts.log_total_ratio if self.by_size else mean, amounts.observed
        scale = exponential(observed, -observed, -1, tests=True)
        if self.of != "effect":
            scale = level_from_logs(self.of, observed, effects, panel.labels.offset * amounts.mass)
        return attrs.evolve(scale, shift=effects - mean)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from scale_notes(panel)
        yield from _undeclared_log(panel, self.name)
        if np.ptp(panel.weights[panel.pattern.treated]) > 0:
            text = "`total` adds up the treated cells as they are, without `weight`."
            yield Note("total_ignores_weight", text)
        elif panel.labels.transform is not None:
            amounts = self.amounts(panel, Att().define(panel, counterfactual))
            if amounts.opposed[0] and amounts.score[0] > CLEAR_SCORE:
                mean, whole = 100 * np.expm1([amounts.mean_log_ratio, amounts.log_total_ratio])
                yield Note(
                    "effect_varies_with_size",
                    f"Large and small units moved in opposite directions: {mean[0]:+.2g}% on "
                    f"average, but {whole[0]:+.2g}% in sum. `total` follows the sum with "
                    "`by_size = true`, and the average with false.",
                )


def _running_sum(present: Flags, weights: Floats, divisors: Floats, means: Floats) -> Floats:
    sums = np.where(present, weights * means, 0.0).cumsum(axis=-1)
    return np.where(present, ratio(sums, divisors), np.nan)


class Cumulative(Total):
    """The running sum of the mean effects: per treated unit, or `summed` over the units."""

    name = "cumulative"
    offers = frozenset({EstimandTrait.DERIVED})
    presentation = Presentation(
        title="Cumulative {what} per treated unit",
        units="fitted",
        measure="cumulative {what}, per unit",
        note="It adds up the mean over units. `summed = true` adds over the units too.",
    )

    over: Literal["event", "period"] = pydantic.Field("event", description="What to add along.")
    summed: bool = pydantic.Field(
        False, description="Add over the treated units too, so that the last row is `total`."
    )

    @pydantic.model_validator(mode="after")
    def _by_size_applies(self) -> Self:
        if self.by_size is not None and not self.summed:
            raise ValueError("`by_size` is about sums over units. Set `summed`, or remove it.")
        return self

    def _series(self) -> Effect:
        if self.over == "event":
            return Event(placebos=False, after_end=False)
        return Period(after_end=False)

    def describe(self) -> Presentation:
        shown = attrs.evolve(super().describe(), layout=self._series().presentation.layout)
        if not self.summed:
            return shown
        title = "Cumulative {what}, summed over the treated units"
        return attrs.evolve(shown, title=title, units="total", measure="total {what}", note="")

    def resolved(self, panel: Panel, counterfactual: Counterfactual) -> Self:
        return super().resolved(panel, counterfactual) if self.summed else self

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        series = self._series().define(
            self.weighed(panel) if self.summed else panel, counterfactual
        )
        mass, ones = series.by_key(Term.mass), np.ones(series.size)
        # Summed, a row is the mean effect so far, which `rescale` turns into a total.
        weights = (mass, mass.cumsum()) if self.summed else (ones, ones)
        return attrs.evolve(series, finish=functools.partial(_running_sum, mass > 0, *weights))

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling | None:
        return (Total if self.summed else Effect).rescale(self, panel, functional)

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return self._series().effect_labels(panel, keys)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from (Total if self.summed else Effect).remarks(self, panel, counterfactual)
        yield from gap_notes(panel, "The cumulative effect adds up the observed periods only.")
