"""Placebos, each judged against its own noise and fit before treatment."""

from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, counted, refit_all
from panelweave_resampling.arm_placebos import from_scaled_members
from panelweave_resampling.balance import many_like_the_controls
from panelweave_resampling.error_predictors import RowWeights, TreatedHistories
from panelweave_resampling.error_scale import ErrorPredictors, ErrorScale
from panelweave_resampling.history import History, history_lengths
from panelweave_resampling.placebo import Placebo
from panelweave_resampling.placebo_table import placebo_table, unlike_note
from panelweave_resampling.pre_gaps import PreGaps
from panelweave_resampling.reference_scores import ReferenceScores
from panelweave_resampling.replicates import (
    MOST_CELLS_TO_REFIT,
    admitting_approximation,
    count_groups,
    no_interval_note,
    noun,
    too_few_values,
)

_LEAST_BEFORE = 0.75
"""A gap before treatment is no surprise if it is of the fit's usual size there."""
_MOST_GAPS = 20_000_000


class ScaledPlacebo(Placebo):
    """Placebo errors, rescaled from each placebo's noise before treatment to the real fit's.

    Treated units may be larger or noisier than the controls. It assumes that errors grow with
    noise, with distance from the controls' level and with misfit as they do among the placebos.
    For outcomes under each arm, the arm's own members are the placebos.
    """

    name = "scaled_placebo"
    offers = Placebo.offers | {pw.VarianceTrait.ONE_SIDED, pw.VarianceTrait.SCALED}

    interval: Literal["outcome", "mean"] = pydantic.Field(
        "outcome",
        description="For outcomes under each arm: cover the realised outcome, or its expected "
        "value, without the unit's own later noise.",
    )

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if panel.labels.simultaneous:
            return "it needs periods before treatment"
        if self.interval == "mean" and pw.MethodTrait.ARMS not in estimand.needs:
            return '`interval = "mean"` is for outcomes under each arm'
        return super().objection(method, panel, estimand)

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        """Above a regression's formulas, and above the bootstrap unless that is safe."""
        needs_no_refit = pw.MethodTrait.ARMS in target.estimand.needs
        affordable = needs_no_refit or fit.panel.y.size <= MOST_CELLS_TO_REFIT
        if affordable and pw.MethodTrait.LINEAR in fit.method.traits():
            return pw.Preference.BEATS_FORMULAS
        alike = many_like_the_controls(fit, target)
        return pw.Preference.SOUND if alike else pw.Preference.ALLOWS_UNLIKE

    def _for_arms(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        return from_scaled_members(fit, target, expected=self.interval == "mean")

    def _for_effects(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        panel, lengths = fit.panel, history_lengths(fit)
        placebos, how, notes = self._draw(fit, "rough and wide")
        weights = [RowWeights.of(panel, target) for target in targets]

        # Every refit also reports its gaps before treatment. Gaps by cohort are enough for an
        # estimand whose rows take their cohorts whole.
        groupings = {flag: PreGaps.of(panel, lengths, by_unit=flag) for flag in (False, True)}
        by_unit = [rows.splits(panel, groupings[False]) for rows in weights]
        gap_targets = {
            flag: target
            for flag in dict.fromkeys(by_unit)
            if groupings[flag].cells * len(placebos) <= _MOST_GAPS
            and (target := groupings[flag].target(fit))
        }
        replicates, failures = refit_all(
            fit, [*targets, *gap_targets.values()], placebos.__getitem__, len(placebos), self.name
        )
        gaps = {
            flag: np.vstack([target.estimates, rows])
            for (flag, target), rows in zip(
                gap_targets.items(), replicates[len(targets) :], strict=True
            )
        }

        history = History.of(fit, int(lengths.max()), panel.pattern.controls)
        if history.changes.shape[1] == 0:
            text = (
                "One period before treatment cannot show how noisy the treated units are, so the "
                "intervals take them to be as noisy as the controls."
            )
            notes.append(pw.Note("noise_unknown", text))
        histories, inferences = TreatedHistories.of(history, lengths, placebos), []
        for rows, flag, estimates in zip(weights, by_unit, replicates, strict=False):
            predictors = rows.predictors(histories, groupings[flag], gaps.get(flag))
            judged = self._judge(fit, rows, estimates, predictors, history.rounding)
            inferences.append(
                attrs.evolve(judged, how=how, notes=(*failures, *notes, *judged.notes))
            )
        return inferences

    def _judge(
        self,
        fit: pw.Fit,
        rows: RowWeights,
        replicates: Floats,
        predictors: ErrorPredictors,
        rounding: float,
    ) -> pw.Inference:
        """Hold each estimate, over its expected error, against the same score of the placebos.

        The first row of `predictors` is the real fit's, and the others are the placebos'.
        """
        panel, target, errors = fit.panel, rows.target, replicates - rows.null
        controls = count_groups(panel, panel.pattern.controls)
        degrees = min(controls, len(errors)) - 1 if self.student else controls - 1
        scales = ErrorScale.of(errors, predictors[1:], degrees).expected(predictors)
        scales = np.fmax(scales, np.fmax(_LEAST_BEFORE * predictors.misfit * rows.before, rounding))
        scarce = too_few_values(errors)
        scales[:, scarce] = np.nan
        scores, scale = errors / scales[1:], scales[0]
        reference = ReferenceScores.of(scores, degrees, fit.alternative)
        critical = reference.critical(fit.level)
        two_sided = ReferenceScores.of(scores, degrees, "two-sided").critical(0.95)
        banded = pw.EstimandTrait.BANDS in target.estimand.traits()
        table = placebo_table(target.estimand.name, predictors, scales)
        inference = pw.Inference(
            two_sided * scale / special.ndtri(0.975),
            target.estimates - critical * scale,
            target.estimates + critical * scale,
            reference.p_value(target.estimates / scale, fit.level),
            self.name,
            (*no_interval_note(target, scarce), *unlike_note(table)),
            deviations=scores * scale,
            widening=reference.joint(scores, fit.level) / critical if banded else None,
            basis=f"Judged against {counted(len(errors), 'placebo')} drawn from "
            f"{counted(controls, f'control {noun(panel)}')}, each rescaled from its own noise "
            "before treatment to that of the treated.",
            tables=(("placebos", table),),
            replicates=scores * scale + rows.null,
        )
        return admitting_approximation(inference, len(errors), "Student's t")
