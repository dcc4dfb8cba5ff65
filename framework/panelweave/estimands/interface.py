"""The Estimand interface: which cells to average, and what to call the results."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.panel import Panel
from panelweave.estimands.functional import Functional as Functional
from panelweave.estimands.functional import Term as Term
from panelweave.estimands.functional import effect_term as effect_term
from panelweave.estimands.functional import opening_patches as opening_patches
from panelweave.estimands.functional import ratio as ratio
from panelweave.estimands.presentation import Presentation
from panelweave.estimands.retransformation import log_mean_less_mean_log
from panelweave.methods.interface import Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, Index
from panelweave.parts.component import Capability, Component


@attrs.frozen(eq=False)
class Rescaling:
    """A change of scale after inference. It maps an interval's ends and keeps the p-value.

    Parameters
    ----------
    function, slope
        A monotone function of the estimates, and its slope at them or as a function of them.
    shift
        Added to the estimates before inference.
    tests
        False if zero is no longer the null hypothesis, so that no p-value is reported.
    realised
        Replaces `function` for the ends of an interval that covers a realised outcome.
    """

    function: Callable[[Floats], Floats]
    slope: Floats | float | Callable[[Floats], Floats]
    shift: Floats | float = 0.0
    tests: bool = True
    realised: Callable[[Floats], Floats] | None = None


class EstimandTrait(Capability):
    """What an estimand can declare in `offers`."""

    PER_UNIT = "per_unit", "Each row is about one unit"
    BY_ARM = "by_arm", "Keeps the treated arms apart"
    FULL_GRID = "full_grid", "Keeps rows that have no number"
    BANDS = "bands", "Asks for a band that covers all its rows at once"
    MARGINS = "margins", "Has rows for anticipation, or for periods after the end"
    LEADS = "leads", "Has rows before adoption from fits that did not see them"
    WEIGHTED = "weighted", "Is no plain mean of effects"
    DERIVED = "derived", "Its functional has a `finish`"
    COMPARES = "compares", "Its rows are differences between groups of units"


class Estimand(Component):
    """Says which cells to average, and what to call the results.

    A subclass implements `define`, and may set `presentation` to its title and units.
    """

    kind: ClassVar[str] = "estimand"
    needs: ClassVar[Mapping[str, str]] = {
        MethodTrait.EFFECTS: "counterfactuals for the treated cells"
    }
    presentation: ClassVar[Presentation] = Presentation(measure="estimate for {outcome}")

    @abstractmethod
    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        """The terms to add up. It is called on the fit, and again on each refit."""

    def resolved(self, panel: Panel, counterfactual: Counterfactual) -> Self:
        """This estimand with any choice that rests on the data made, so that refits keep it."""
        return self

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        """Any of `group`, `time` and `arm`, for the rows with these keys."""
        return {}

    def describe(self) -> Presentation:
        """How to show this instance: `presentation`, unless options change it."""
        return self.presentation

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling | None:
        """A change of scale after inference, if any.

        By default, means of outcomes that were transformed go back to means in the user's units.
        """
        is_level = all(term.observed + term.modelled == 1 for term in functional.terms)
        if not (panel.labels.transformed and is_level):
            return None
        natural, excess = panel.labels.natural, np.zeros(1)
        if functional.finish is None and not functional.total:
            excess = log_mean_less_mean_log(panel, functional)
            excess = excess[~np.isnan(excess) | (EstimandTrait.FULL_GRID in self.traits())]
        single_cells = all(term.column_weights is None for term in functional.terms)
        return Rescaling(
            lambda logs: natural(logs + excess),
            lambda logs: np.exp(logs + excess),
            tests=False,
            realised=natural if single_cells else None,
        )

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        """Warnings about this estimand on this panel. Refits skip them."""
        return iter(())

    def unit_columns(self) -> tuple[str, ...]:
        """Unit-level columns of the data to keep in `panel.labels.attributes`."""
        return ()

    def ask(self, request: Request) -> Request:
        """Add what this estimand needs to the request for the method."""
        return attrs.evolve(
            request,
            effects=request.effects or MethodTrait.EFFECTS in self.needs,
            arms=request.arms or MethodTrait.ARMS in self.needs,
        )


def request_for(estimands: Iterable[Estimand], diagnose: bool = True) -> Request:
    """What some estimands need of a method."""
    request = Request(effects=False, diagnose=diagnose)
    for estimand in estimands:
        request = estimand.ask(request)
    return request
