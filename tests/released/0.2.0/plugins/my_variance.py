"""A panelweave plugin."""

from collections.abc import Sequence

import numpy as np
import pydantic

import panelweave as pw


class MyVariance(pw.VarianceEstimator):
    """The jackknife over periods before treatment. It measures the error in the fit only."""

    name = "my_variance"

    periods: int = pydantic.Field(20, ge=2, description="The most periods to leave out in turn.")

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if estimand.name != "att" or panel.pattern.adoption.min() < 3:
            return "it serves `att`, with at least three periods before treatment"
        return None

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        every = np.arange(fit.panel.pattern.periods)
        before = every[: fit.panel.pattern.adoption.min()][-self.periods :]
        panels = [fit.panel.during(np.delete(every, left_out)) for left_out in before]
        found = []
        for target in targets:
            draws = np.array([fit.repeat(panel, [target])[0] for panel in panels])
            se = draws.std(axis=0) * np.sqrt(len(draws) - 1)
            found.append(pw.Inference.from_se(target.estimates, se, fit.level, self.name))
        return found


@pw.hookimpl
def panelweave_variances() -> list[type]:
    return [MyVariance]
