"""Controls play the treated units."""

from collections.abc import Sequence

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import counted, refit_all
from panelweave_resampling.casting import cast_placebos
from panelweave_resampling.members import from_members
from panelweave_resampling.replicates import Resampling, count_groups, from_spread, noun
from panelweave_resampling.sides import noisier_note

_FEW_CONTROLS = 10


class Placebo(Resampling):
    """The spread of the estimates when controls play the treated units.

    It works with one treated unit, and assumes that treated units are as noisy as controls.
    When there are no more distinct assignments than replications, all are fitted, without a seed.
    For outcomes under each arm, the arm's own members are the placebos.
    """

    name = "placebo"
    offers = Resampling.offers | {pw.VarianceTrait.REFITS}

    replications: int = pydantic.Field(200, ge=2, description="The most refits to run.")

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        pattern = panel.pattern
        treated, controls = (count_groups(panel, r) for r in (pattern.treated, pattern.controls))
        if pw.MethodTrait.ARMS in estimand.needs and pw.EstimandTrait.PER_UNIT in estimand.traits():
            return None if panel.clusters is None else "within arms it cannot account for `cluster`"
        if reason := super().objection(method, panel, estimand):
            return reason
        if controls <= treated:
            return (
                f"it needs more control {noun(panel)}s than treated ones, and there are "
                f"{controls} for {treated}"
            )
        both = np.concatenate([pattern.treated, pattern.controls])
        if count_groups(panel, both) < treated + controls:
            return "some clusters hold both treated and control units"
        return None

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return 3.0

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        effects = [target for target in targets if pw.MethodTrait.EFFECTS in target.estimand.needs]
        found = iter(self._for_effects(fit, effects) if effects else ())
        return [next(found) if each in effects else self._for_arms(fit, each) for each in targets]

    def _for_arms(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        return from_members(fit, target)

    def _for_effects(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        placebos, every = cast_placebos(fit, self.replications)
        draws, notes = refit_all(fit, targets, placebos.__getitem__, len(placebos), self.name)
        how = f"placebo, {'all ' if every else ''}{len(placebos)} assignments"
        notes += [*few_controls_note(fit.panel, "rough and may be too narrow"), *noisier_note(fit)]
        basis = (
            f"Judged against {counted(len(placebos), 'placebo')} drawn from the controls, taking "
            "the treated to be as noisy as they are."
        )
        return [
            from_spread(fit, *pair, how, basis, notes) for pair in zip(targets, draws, strict=True)
        ]


def few_controls_note(panel: pw.Panel, fault: str) -> list[str]:
    if (controls := count_groups(panel, panel.pattern.controls)) >= _FEW_CONTROLS:
        return []
    some = counted(controls, f"control {noun(panel)}")
    return [f"With only {some}, placebo intervals are {fault}."]
