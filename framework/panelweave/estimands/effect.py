"""What the estimands of effects share: each can report either outcome behind the effect."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.panel import Panel
from panelweave.estimands.functional import Functional, ratio
from panelweave.estimands.interface import Estimand, Rescaling
from panelweave.estimands.presentation import Presentation
from panelweave.estimands.retransformation import Amounts
from panelweave.estimands.scale_notes import scale_notes
from panelweave.numerics.arrays import Floats, Index


def evaluate(functional: Functional, panel: Panel, *, observed: bool = False) -> Floats:
    """A functional's rows; with `observed`, of the observed outcomes in place of the effects."""
    terms = (attrs.evolve(term, modelled=0.0) if observed else term for term in functional.terms)
    top, mass = attrs.evolve(functional, terms=tuple(terms)).sums(panel)
    values = functional.finished(mass, ratio(top, mass))
    return values[np.isfinite(values)]


def exponential(base: Floats | float, size: Floats, sign: int, *, tests: bool) -> Rescaling:
    """The rescaling of an effect on logs to `base + size * exp(sign * effect)`."""

    def growth(effect: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return size * np.exp(sign * effect)

    return Rescaling(lambda e: base + growth(e), lambda e: sign * growth(e), tests=tests)


def level_from_logs(
    of: str, observed: Floats, effects: Floats, offset: Floats | float
) -> Rescaling:
    """The untreated or treated level, from the `observed` exponentials and the log ratio."""
    if of == "untreated":
        return exponential(-offset, observed, -1, tests=False)
    return exponential(-offset, observed * np.exp(-effects), 1, tests=False)


class Effect(Estimand):
    """An effect, or the same summary of the untreated or the treated outcomes.

    A level's interval is as wide as the effect's. For the untreated level that is exact, since
    it is the observed level less the effect. The treated level is observed, so its interval is for
    its expected value, and is on the safe side.
    """

    of: Literal["effect", "untreated", "treated"] = pydantic.Field(
        default="effect", description="Report the effect, or the level without or with treatment."
    )

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        """The labels of the rows, before `of` is added to them."""
        return {}

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        labels = self.effect_labels(panel, keys)
        if self.of == "effect":
            return labels
        return {**labels, "group" if "arm" in labels else "arm": self.of}

    def describe(self) -> Presentation:
        if self.of == "effect":
            return self.presentation
        units = "outcome" if self.presentation.units == "effect" else self.presentation.units
        return attrs.evolve(self.presentation, units=units, is_level=True, headline="")

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling | None:
        if self.of == "effect":
            return None
        if panel.labels.transformed and self.presentation.units == "effect":
            amounts = Amounts.of(panel, functional)
            amounts = amounts.mapped(lambda sums: sums[..., amounts.mass > 0])
            mean = amounts.mean_log_ratio
            effects = np.where(amounts.uneven, amounts.log_total_ratio, mean)
            observed = amounts.observed / amounts.mass
            scale = level_from_logs(self.of, observed, effects, panel.labels.offset)
            return attrs.evolve(scale, shift=effects - mean)
        sign, base = -1.0, evaluate(functional, panel, observed=True)
        if self.of == "treated":
            sign, base = 1.0, base - evaluate(functional, panel)
        return Rescaling(lambda effect: base + sign * effect, sign, tests=False)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        return scale_notes(panel)
