"""What the estimands of effects share: each can report either outcome behind the effect."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand, EstimandTrait, Functional, Rescaling, ratio
from panelweave.numerics.arrays import Floats, Index


def reported(functional: Functional, panel: Panel, *, observed: bool = False) -> Floats:
    """A functional's rows; with `observed`, of the observed outcomes in place of the effects."""
    terms = (attrs.evolve(term, modelled=0.0) if observed else term for term in functional.terms)
    top, mass = attrs.evolve(functional, terms=tuple(terms)).sums(panel)
    values = functional.finished(mass, ratio(top, mass))
    return values[np.isfinite(values)]


class Effect(Estimand):
    """An effect, or the same summary of the untreated or the treated outcomes.

    A level's interval is as wide as the effect's. For the untreated level that is exact, since
    it is the observed level less the effect. The treated level is observed, so its interval is for
    its expected value, and is on the safe side.
    """

    of: Literal["effect", "untreated", "treated"] = pydantic.Field(
        default="effect", description="Report the effect, or the level without or with treatment."
    )

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        """The labels of the effect's rows."""
        return {}

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        names = self.names(panel, keys)
        if self.of == "effect":
            return names
        return {**names, "group" if "arm" in names else "arm": self.of}

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling | None:
        if self.of == "effect":
            return None
        sign, base = -1.0, reported(functional, panel, observed=True)
        if self.of == "treated":
            sign, base = 1.0, base - reported(functional, panel)
        if panel.labels.transform is None or self.traits() & {
            EstimandTrait.WEIGHTED,
            EstimandTrait.DERIVED,
        }:
            return Rescaling(lambda effect: base + sign * effect, sign, tests=False)
        natural = panel.labels.natural
        return Rescaling(
            lambda effect: natural(base + sign * effect),
            lambda effect: sign * np.exp(base + sign * effect),
            tests=False,
        )
