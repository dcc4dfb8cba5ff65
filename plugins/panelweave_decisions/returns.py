"""The total effect over the extra spend, and the other way round."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Rescaling, counted
from panelweave_decisions.extra_spend import ExtraSpend, counted_cells, extra_spend
from panelweave_decisions.fieller import fieller


class ReturnOnSpend(pw.CompoundEstimand):
    """The total effect for each unit of extra spend.

    If untreated cells spend too, the extra spend is the same method's effect on the spend. The
    interval then counts the noise in both, and is unbounded if that effect may be zero.
    """

    name = "return_on_spend"
    cite = "Fieller (1954). Some Problems in Interval Estimation."
    presentation = pw.Presentation(
        title="Return on spend", measure="extra {outcome} per unit of extra spend"
    )
    inverted: ClassVar[bool] = False

    total: pw.Estimand = pw.slot("total", "The total effect, with any of its options.")

    @pydantic.model_validator(mode="after")
    def _is_a_total(self) -> Self:
        if self.total.describe().headline != "total":
            raise ValueError("`total` must be the estimand `total`, of the effect.")
        return self

    def resolved(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> Self:
        if panel.spend is None:
            raise pw.PanelweaveError(
                f"{self.name!r} needs `spend`: a column, or the total spent on the treatment."
            )
        return self.model_copy(update={"total": self.total.resolved(panel, counterfactual)})

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        return self.total.define(panel, counterfactual)

    def rescale(self, panel: pw.Panel, functional: pw.Functional) -> Rescaling | None:
        return self.total.rescale(panel, functional)

    def remarks(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> Iterator[str]:
        yield from self.total.remarks(panel, counterfactual)
        cells = counted_cells(panel, self.define(panel, counterfactual))
        if (left_out := ~cells & ~panel.pattern.untreated() & (panel.spend != 0)).any():
            yield pw.Note(
                "spend_left_out",
                f"The spend of {counted(int(left_out.sum()), 'treated cell')} without an estimated "
                "effect is left out of the ratio.",
            )

    def conclude(
        self,
        fit: pw.Fit,
        target: pw.Target,
        inference: pw.Inference,
        variance: pw.VarianceEstimator,
    ) -> tuple[pw.Target, pw.Inference]:
        effect, spend = float(target.estimates[0]), extra_spend(fit, target, variance)
        top, bottom = self._ordered(effect, spend.estimate)
        if spend.estimate == 0:
            raise pw.PanelweaveError(
                f"{self.name!r} needs extra spend, but {fit.panel.labels.spend!r} is no different "
                "in the treated cells. Give `spend` the treatment's own cost."
            )
        estimate = top / bottom if bottom else math.copysign(math.inf, top)
        top_se, bottom_se = self._ordered(float(inference.se[0]), spend.se)
        squared = top_se**2 + estimate * bottom_se * (
            estimate * bottom_se - 2 * spend.correlation * top_se
        )
        se = math.sqrt(max(squared, 0.0)) / abs(bottom) if bottom else math.nan
        lower, upper = self._bounds(effect, inference, spend)
        # A return is zero exactly when the effect is. For a cost, zero is no hypothesis to test.
        tests = not self.inverted and (math.isfinite(lower) or math.isfinite(upper))
        estimates, errors, lowers, uppers = np.array([[estimate, se, lower, upper]]).T
        ratio = pw.Inference(
            errors,
            lowers,
            uppers,
            inference.p_value if tests else np.full(1, np.nan),
            inference.how,
            (*inference.notes, *spend.notes),
            basis=f"{inference.basis} {self._spend_sentence(spend)}".strip(),
        )
        if (math.isinf(lower) + math.isinf(upper)) > (fit.alternative != "two-sided"):
            cause = "effect" if self.inverted else "extra spend"
            text = f"The interval of {self.name!r} is unbounded, as the {cause} may be zero."
            ratio = ratio.noting(pw.Note("ratio_unbounded", text))
        return attrs.evolve(target, estimates=estimates), ratio

    def _ordered(self, effect: float, spend: float) -> tuple[float, float]:
        """Something of the effect and of the spend, as the ratio's top and bottom."""
        return (spend, effect) if self.inverted else (effect, spend)

    def _bounds(self, effect: float, inference: pw.Inference, spend: ExtraSpend) -> list[float]:
        """Each end from the end of the effect's interval that moves the ratio its way."""
        margins = [effect - float(inference.lower[0]), float(inference.upper[0]) - effect]
        if (spend.estimate > 0) == self.inverted:
            margins.reverse()
        intervals = [
            (-math.inf, math.inf)
            if math.isinf(margin)
            else fieller(
                *self._ordered(effect, spend.estimate),
                *self._ordered(margin, spend.margin),
                spend.correlation,
            )
            for margin in margins
        ]
        return [intervals[0][0], intervals[1][1]]

    def _spend_sentence(self, spend: ExtraSpend) -> str:
        if spend.se == 0:
            return f"The extra spend of {spend.estimate:,.6g} is taken as known."
        return f"The extra spend is estimated as {spend.estimate:,.6g}, and its noise is counted."


class CostPerOutcome(ReturnOnSpend):
    """The extra spend for each unit of the total effect. It is unbounded if that may be zero."""

    name = "cost_per_outcome"
    presentation = pw.Presentation(
        title="Cost per extra unit of {outcome}",
        measure="extra spend per extra unit of {outcome}",
        is_level=True,
    )
    inverted = True
