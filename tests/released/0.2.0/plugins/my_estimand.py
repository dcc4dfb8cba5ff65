"""A panelweave plugin."""

import attrs
import numpy as np
import pydantic

import panelweave as pw


class MyEstimand(pw.Estimand):
    """The mean effect, with later periods discounted."""

    name = "my_estimand"
    offers = frozenset({"weighted"})

    discount: float = pydantic.Field(0.9, gt=0, le=1, description="The weight kept per period.")

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        terms = []
        for patch in counterfactual.patches:
            weights = np.power(self.discount, patch.block.columns - panel.pattern.adoption.min())
            terms.append(attrs.evolve(pw.effect_term(panel, patch, 0), column_weights=weights))
        return pw.Functional(1, tuple(terms))


@pw.hookimpl
def panelweave_estimands() -> list[type]:
    return [MyEstimand]
