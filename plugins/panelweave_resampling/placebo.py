"""The placebo variance: controls are given the treated units' treatment."""

from collections.abc import Sequence

import numpy as np

import panelweave as pw
from panelweave.toolkit import Placebos, Resample, counted, refit_all
from panelweave_resampling.arm_placebos import from_members
from panelweave_resampling.balance import noisier_note
from panelweave_resampling.replicates import (
    RandomRefits,
    admitting_approximation,
    count_groups,
    from_spread,
    noun,
)

_FEW_CONTROLS = 10


class Placebo(RandomRefits):
    """The spread of the estimates when controls play the treated units.

    It works with one treated unit, and assumes that treated units are as noisy as controls.
    When there are no more distinct assignments than replications, all are fitted, without a seed.
    For outcomes under each arm, the arm's own members are the placebos.
    """

    name = "placebo"
    offers = RandomRefits.offers | {pw.VarianceTrait.PLACEBOS}

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.MethodTrait.ARMS in estimand.needs and pw.EstimandTrait.PER_UNIT in estimand.traits():
            return None if panel.clusters is None else "within arms it cannot account for `cluster`"
        if reason := super().objection(method, panel, estimand):
            return reason
        sides = panel.pattern.treated, panel.pattern.controls
        treated, controls = (count_groups(panel, rows) for rows in sides)
        if controls <= treated:
            return (
                f"it needs more control {noun(panel)}s than treated ones, and there are "
                f"{controls} for {treated}"
            )
        if count_groups(panel, np.concatenate(sides)) < treated + controls:
            return "some clusters hold both treated and control units"
        return None

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return pw.Preference.ASSUMES_ALIKE

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        effects = [target for target in targets if pw.MethodTrait.EFFECTS in target.estimand.needs]
        answers = iter(self._for_effects(fit, effects) if effects else ())
        return [
            next(answers) if target in effects else self._for_arms(fit, target)
            for target in targets
        ]

    def _for_arms(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        return from_members(fit, target)

    def _for_effects(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        placebos, how, notes = self._draw(fit, "rough and may be too narrow")
        count = len(placebos)
        replicates, failures = refit_all(fit, targets, placebos.__getitem__, count, self.name)
        notes = [*failures, *notes, *noisier_note(fit)]
        basis = (
            f"Judged against {counted(count, 'placebo')} drawn from the controls, taking the "
            "treated to be as noisy as they are."
        )
        inferences = (
            from_spread(fit, target, rows, how, basis, notes, student=self.student)
            for target, rows in zip(targets, replicates, strict=True)
        )
        law = "Student's t" if self.student else "the normal distribution"
        return [admitting_approximation(inference, count, law) for inference in inferences]

    def _draw(self, fit: pw.Fit, with_few_controls: str) -> tuple[list[Resample], str, list[str]]:
        """The placebos, a phrase for them, and warnings if they or the controls are few."""
        assignments = Placebos.of(fit.panel)
        placebos = assignments.draw(self.replications, fit.seed)
        exhaustive = assignments.exhaustive(self.replications)
        notes = [] if exhaustive else self.few_refits_note()
        if len(assignments.controls) < _FEW_CONTROLS:
            controls = counted(len(assignments.controls), f"control {noun(fit.panel)}")
            text = f"With only {controls}, placebo intervals are {with_few_controls}."
            notes.append(pw.Note("few_controls", text))
        return placebos, f"{self.name}, {'all ' * exhaustive}{len(placebos)} assignments", notes
