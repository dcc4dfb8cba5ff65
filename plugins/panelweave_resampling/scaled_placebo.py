"""Placebos, each judged against its own record before treatment."""

from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, counted, refit_all
from panelweave_resampling.casting import cast_placebos
from panelweave_resampling.history import History, history_lengths
from panelweave_resampling.members import from_scaled_members
from panelweave_resampling.placebo import Placebo, few_controls_note
from panelweave_resampling.replicates import (
    MOST_CELLS_TO_REFIT,
    count_groups,
    lacking_note,
    noun,
)
from panelweave_resampling.resemblance import beside_placebos, unlike_note
from panelweave_resampling.sides import many_like_the_controls
from panelweave_resampling.signs import Cast, Gaps, Record, Shares
from panelweave_resampling.yardstick import Reference, Yardstick

_LEAST_BEFORE = 0.75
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
        cheap = (
            pw.MethodTrait.ARMS in target.estimand.needs or fit.panel.y.size <= MOST_CELLS_TO_REFIT
        )
        if cheap and pw.MethodTrait.LINEAR in fit.method.traits():
            return 6.5
        return 3.9 if many_like_the_controls(fit, target) else 4.5

    def _for_arms(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        return from_scaled_members(fit, target, expected=self.interval == "mean")

    def _for_effects(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        panel, lengths = fit.panel, history_lengths(fit)
        placebos, every = cast_placebos(fit, self.replications)
        shares = [Shares.of(panel, target) for target in targets]
        by_cohort, by_unit = (Gaps.of(panel, lengths, by_unit=each) for each in (False, True))
        # Gaps by cohort are enough for an estimand whose rows take their cohorts whole.
        kinds = [by_unit if each.splits(panel, by_cohort) else by_cohort for each in shares]
        riders = {
            id(kind): rider
            for kind in {id(kind): kind for kind in kinds}.values()
            if kind.cells * len(placebos) <= _MOST_GAPS and (rider := kind.target(fit))
        }
        asked = [*targets, *riders.values()]
        draws, notes = refit_all(fit, asked, placebos.__getitem__, len(placebos), self.name)
        gaps = {
            key: np.vstack([rider.estimates, rows])
            for (key, rider), rows in zip(riders.items(), draws[len(targets) :], strict=True)
        }
        history = History.of(fit, int(lengths.max()), panel.pattern.controls)
        cast = Cast.of(history, lengths, placebos)
        notes += few_controls_note(panel, "rough and wide")
        if history.changes.shape[1] == 0:
            notes.append(
                "One period before treatment cannot show how noisy the treated units are, so the "
                "intervals take them to be as noisy as the controls."
            )
        how = f"{self.name}, {'all ' if every else ''}{len(placebos)} assignments"
        found = [
            _judge(fit, each, rows, each.record(cast, kind, gaps.get(id(kind))), history.rounding)
            for each, kind, rows in zip(shares, kinds, draws, strict=False)
        ]
        return [attrs.evolve(each, how=how, notes=(*notes, *each.notes)) for each in found]


def _judge(
    fit: pw.Fit, shares: Shares, draws: Floats, record: Record, rounding: float
) -> pw.Inference:
    """Hold each estimate, over its expected error, against the same score of the placebos."""
    panel, target, errors = fit.panel, shares.target, draws - shares.null
    controls = count_groups(panel, panel.pattern.controls)
    scales = Yardstick.of(errors, record.signs[1:], controls - 1).scale(record.signs)
    # A gap before treatment is no surprise if it is of the fit's usual size there.
    scales = np.fmax(scales, np.fmax(_LEAST_BEFORE * record.misfit * shares.before, rounding))
    scarce = np.isfinite(errors).sum(axis=0) < max(2, len(errors) / 4)
    scales[:, scarce] = np.nan
    scores, scale = errors / scales[1:], scales[0]
    reference = Reference.of(scores, controls - 1, fit.alternative)
    critical, banded = (
        reference.critical(fit.level),
        pw.EstimandTrait.BANDS in target.estimand.traits(),
    )
    usual = Reference.of(scores, controls - 1, "two-sided").critical(0.95)
    table = beside_placebos(target.estimand.name, record, scales)
    return pw.Inference(
        usual * scale / special.ndtri(0.975),
        target.estimates - critical * scale,
        target.estimates + critical * scale,
        reference.p_value(target.estimates / scale, fit.level),
        "",
        (*lacking_note(target, scarce, "too few refits gave a value"), *unlike_note(table)),
        scores * scale,
        widening=reference.joint(scores, fit.level) / critical if banded else None,
        basis=f"Judged against {counted(len(errors), 'placebo')} drawn from "
        f"{counted(controls, f'control {noun(panel)}')}, each rescaled from its own noise before "
        "treatment to that of the treated.",
        tables=(("placebos", table),),
    )
