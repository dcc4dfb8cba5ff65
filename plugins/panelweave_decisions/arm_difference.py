"""The differences between treated arms, adjusted for the number of pairs."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index


def _pairs(panel: pw.Panel) -> tuple[Index, Index]:
    """The codes of the earlier and of the later arm in each pair of treated arms."""
    earlier, later = np.triu_indices(len(panel.labels.arms) - 1, 1)
    return earlier + 1, later + 1


def _differences(earlier: Index, later: Index, means: Floats) -> Floats:
    return means[..., later] - means[..., earlier]


class ArmDifference(pw.CompoundEstimand):
    """For each pair of treated arms, the mean effect of `arm` less that of the arm in `group`.

    Both effects come from every refit, so the error that they owe to shared donors cancels.
    With several pairs, intervals and p-values hold for all pairs at once, by Šidák's rule.
    """

    name = "arm_difference"
    offers = frozenset(
        {pw.EstimandTrait.BY_ARM, pw.EstimandTrait.DERIVED, pw.EstimandTrait.COMPARES}
    )
    presentation = pw.Presentation(
        title="Differences between arms",
        units="fitted",
        measure="difference in the {what}",
        group="compared with",
        note="Each row is the arm's effect less that of the arm it is compared with.",
    )

    adjust: Literal["sidak", "none"] = pydantic.Field(
        "sidak", description="With several pairs: hold for all at once, or for each on its own."
    )

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        if len(panel.labels.arms) < 3:
            raise pw.PanelweaveError(
                f"{self.name!r} needs two treated arms. Give `treatment` a column of arm names, "
                "and name the untreated one in `control`; or use `difference` for groups of units."
            )
        by_arm = pw.Estimand.build("arm").define(panel, counterfactual)
        return attrs.evolve(by_arm, finish=functools.partial(_differences, *_pairs(panel)))

    def label(self, panel: pw.Panel, keys: Index) -> Mapping[str, Any]:
        names, (earlier, later) = np.array(panel.labels.arms, object), _pairs(panel)
        return {"group": names[earlier[keys]], "arm": names[later[keys]]}

    def remarks(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> Iterator[str]:
        return pw.Estimand.build("arm").remarks(panel, counterfactual)

    def conclude(
        self,
        fit: pw.Fit,
        target: pw.Target,
        inference: pw.Inference,
        variance: pw.VarianceEstimator,
    ) -> tuple[pw.Target, pw.Inference]:
        pairs = len(target.keys)
        if pairs == 1 or self.adjust == "none" or np.isnan(inference.se).all():
            return target, inference
        (strict,) = variance(attrs.evolve(fit, level=fit.level ** (1 / pairs)), [target])
        basis = strict.basis or f"Intervals: {strict.how}."
        return target, attrs.evolve(
            strict,
            se=inference.se,
            p_value=1 - (1 - strict.p_value) ** pairs,
            basis=f"{basis} Intervals and p-values are adjusted for {pairs} pairs.",
        )
