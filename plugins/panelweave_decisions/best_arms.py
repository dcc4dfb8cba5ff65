"""Each unit's best arm, as a table of the summary and the report."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import best_arm_table, counted


class BestArms(pw.Diagnostic):
    """Each unit's best arm. A caution if, for most units, its lead is within noise."""

    name = "best_arms"
    title = "Clear winners"
    runs = "request"
    order = 91
    needs: ClassVar[Mapping[str, str]] = {
        pw.MethodTrait.ARMS: "every unit's outcome under every arm"
    }
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "best_arms": pw.Caption(
            "Each unit's best arm",
            "Where the margin over the runner-up is within noise, chance may have decided.",
        )
    }

    goal: Literal["highest", "lowest"] = pydantic.Field(
        "highest", description="Which outcome is best."
    )

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        default = pw.Estimand.build("arm_mean")
        asked = next((part for part in refits.estimands if isinstance(part, type(default))), None)
        variance = refits.variance if asked else None
        target, inference = refits.analyse(fit.panel, asked or default, variance)
        rows = pd.DataFrame(dict(target.estimand.label(fit.panel, target.keys))).assign(
            estimate=target.estimates, lower=inference.lower, upper=inference.upper
        )
        table = best_arm_table(rows, self.goal)
        judged = table["within_noise"].dropna()
        if judged.empty:
            detail = "Without intervals, no lead can be told from noise."
            return pw.Diagnosis("unclear", detail=detail, tables={"best_arms": table})
        detail = (
            f"For {int(judged.sum())} of {counted(len(judged), 'unit')}, the best arm's lead is "
            "within noise. `policy_value` says whether following the advice pays on average."
        )
        verdict: Literal["caution", "ok"] = "caution" if judged.mean() > 0.5 else "ok"
        return pw.Diagnosis(verdict, judged.mean(), detail, {"best_arms": table})
