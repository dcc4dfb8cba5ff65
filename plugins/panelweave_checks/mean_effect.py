"""The mean effect as the checks judge it: whether it is claimed, and errors to judge it by."""

import math
from typing import NamedTuple

import numpy as np

import panelweave as pw
from panelweave.toolkit import content_order, known_mean, thinned

_BASE_PERIODS = 3
_MOST_CONTROLS = 2000


class MeanEffect(NamedTuple):
    """The estimate, its standard error (NaN without one), and whether it is significant."""

    estimate: float
    se: float
    significant: bool

    @classmethod
    def of(cls, refits: pw.Refitter) -> MeanEffect:
        estimate = float(refits.att.estimates[0])
        if (inferred := refits.infer()) is None:
            return cls(estimate, math.nan, False)
        inference = inferred[1]
        return cls(estimate, float(inference.se[0]), inference.p_value[0] < 1 - refits.fit.level)

    def could_be(self, bias: float) -> bool:
        """Whether an effect is claimed that a bias of this size would explain."""
        return bool(self.significant and abs(self.estimate) <= bias)


def rough_error(refits: pw.Refitter) -> float:
    """A standard error for the mean effect that takes no refit, and that no few units inflate.

    It comes from the median deviation of the controls' changes across the median start.
    """

    def compute() -> float:
        panel = refits.absorbing
        pattern, order = panel.pattern, content_order(panel)
        start = int(np.quantile(pattern.adoption[pattern.treated], 0.5, method="lower"))
        controls = thinned(order[pattern.adoption[order] > start], _MOST_CONTROLS)
        paths = np.where(pattern.arms[0, controls] == 0, panel.y[controls], np.nan)
        before = paths[:, max(start - _BASE_PERIODS, 0) : start]
        changes = known_mean(paths[:, start:]) - known_mean(before)
        if len(changes := changes[np.isfinite(changes)]) < 3:
            return math.nan
        deviation = 1.48 * np.median(np.abs(changes - np.median(changes)))
        count = (pattern.adoption > start).sum()
        return float(deviation * math.sqrt(1 / len(pattern.treated) + 1 / count)) or math.nan

    return refits.cached("rough error", compute)
