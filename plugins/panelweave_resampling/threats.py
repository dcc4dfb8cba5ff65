"""Faults to plant in a placebo trial, to measure which of them the checks catch."""

from typing import Literal

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats

Threat = Literal[
    "none", "trend", "drift", "dip", "step", "donor_shift", "donor_spike", "donor_closed"
]

_RUNG, _RUNGS = 1.3, 40
_SPIKE = 10


@attrs.frozen(eq=False)
class UntouchedFit:
    """A trial's fit before anything is planted, against which a threat's size is judged."""

    fit: pw.Fit
    att: pw.Target
    se: float

    @classmethod
    def of(cls, panel: pw.Panel, method: pw.Method, seed: int) -> UntouchedFit:
        request = pw.Request(diagnose=False)
        if reason := method.objection(panel, request):
            raise pw.PanelweaveError(f"threat_method: {reason}")
        fit = pw.Fit(method, panel, request, method(panel, request), seed=seed)
        att = pw.Target.of(pw.Estimand.build("att"), panel, fit.counterfactual)
        (inference,) = pw.VarianceEstimator.build("auto")(fit, [att])
        if not 0 < inference.se[0] < np.inf:
            raise pw.PanelweaveError(
                "A threat is sized in standard errors, and this trial has none. Add controls. "
                + " ".join(inference.notes)
            )
        return cls(fit, att, float(inference.se[0]))

    def plant(self, threat: Threat, size: float, rng: np.random.Generator) -> tuple[pw.Panel, bool]:
        """The panel with a threat in it, and whether that moves the estimate enough to count.

        A fault in the data has a size of its own, and counts from one standard error. The other
        threats get the smallest size on a ladder, of either sign, that moves it by `size`.
        """
        if threat in ("donor_spike", "donor_closed"):
            broken = self._with_broken_donor(threat, rng)
            return broken, self._moved(broken) > 1
        shape, signs = self._shape(threat), rng.permutation([-1, 1])
        for height in self.se * size / 3 * _RUNG ** np.arange(_RUNGS):
            for sign in signs:
                panel = self._with_outcome(self.fit.panel.y + sign * height * shape)
                if self._moved(panel) >= size:
                    return panel, True
        return self.fit.panel, False

    def _shape(self, threat: Threat) -> Floats:
        """(N, T): what a threat adds to the outcome, with a largest value of one."""
        pattern = self.fit.panel.pattern
        shape, periods = np.zeros(self.fit.panel.y.shape), np.arange(pattern.periods)
        starts = pattern.adoption[pattern.treated, None]
        before = int(starts.min())
        if threat == "trend":
            shape[pattern.treated] = periods
        elif threat == "drift":
            lead = max(min(pattern.periods - before, before // 3), 1)
            shape[pattern.treated] = (periods + 1 - (starts - lead)).clip(0)
        elif threat == "step":
            shape[pattern.treated] = periods >= starts - max(before // 4, 1)
        elif threat == "dip":
            shape[pattern.treated] = (starts - 2 <= periods) & (periods < starts)
        else:
            shape[self._heaviest_donor(), before:] = 1
        return shape / max(shape.max(), 1)

    def _with_broken_donor(self, threat: Threat, rng: np.random.Generator) -> pw.Panel:
        panel, donor = self.fit.panel, self._heaviest_donor()
        outcome, start = panel.y.copy(), int(panel.pattern.adoption.min())
        if threat == "donor_closed":
            outcome[donor, start + 1 :] = 0.0
        else:
            cell = donor, rng.integers(start, panel.pattern.periods)
            amount = _SPIKE * panel.labels.natural(outcome[cell])
            transforms = {"log": np.log, "log1p": np.log1p}
            outcome[cell] = transforms.get(panel.labels.transform or "", np.positive)(amount)
        return self._with_outcome(outcome)

    def _heaviest_donor(self) -> int:
        """The never-treated row with the most weight, summed over the treated cells."""
        panel, totals = self.fit.panel, np.zeros(len(self.fit.panel.y))
        for patch in self.fit.counterfactual.patches:
            if patch.unit_weights is None:
                raise pw.PanelweaveError(
                    f"threat_method: {self.fit.method.name!r} has no donor weights, so no donor "
                    "is the heaviest. Remove it."
                )
            cells = len(patch.block.rows) * len(patch.block.columns)
            totals[patch.block.donors] += cells * np.abs(patch.unit_weights.dense().mean(axis=1))
        return int(panel.pattern.controls[totals[panel.pattern.controls].argmax()])

    def _with_outcome(self, outcome: Floats) -> pw.Panel:
        panel = self.fit.panel
        return panel.with_outcomes(np.concatenate([outcome[None], panel.outcomes[1:]]))

    def _moved(self, panel: pw.Panel) -> float:
        """By how many standard errors of the untouched fit a fit from scratch differs."""
        att = pw.Target.of(self.att.estimand, panel, self.fit.method(panel, self.fit.request))
        return abs(float(att.estimates[0] - self.att.estimates[0])) / self.se
