"""Placebos in time: the effect of a treatment that is pretended to have begun earlier."""

import math
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import counted, earlier_start, span
from panelweave_checks.wording import effect_writer


class FirstPeriods(pw.Estimand):
    """The mean effect over each unit's first `periods` treated periods."""

    name = "att"

    periods: int

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        terms = []
        for patch in counterfactual.patches:
            term = pw.effect_term(panel, patch, 0)
            early = term.columns < panel.pattern.adoption[patch.block.rows, None] + self.periods
            kept = early if term.counted is None else early & term.counted
            terms.append(attrs.evolve(term, counted=kept))
        return pw.Functional(1, tuple(terms))


def usual_shifts(refits: pw.Refitter) -> list[int]:
    """A sixth, a third and a half of the median treated unit's history."""
    treated = refits.with_effects.panel.pattern.treated
    history = int(np.median(refits.absorbing.pattern.adoption[treated]))
    return [max(history * sixths // 6, 1) for sixths in (1, 2, 3)]


def earlier_effect(refits: pw.Refitter, shift: int) -> dict[str, float]:
    """The estimate and inference had treatment begun `shift` periods earlier."""
    fit, panel = refits.with_effects, refits.absorbing
    dates = panel.pattern.adoption[panel.pattern.treated]
    if dates.max() < 2:
        raise pw.PanelweaveError("A placebo in time needs two periods before treatment.")
    if not 0 < shift < dates.max():
        raise pw.PanelweaveError(
            f"A placebo in time needs shifts between 1 and {dates.max() - 1} periods, which is all "
            "the history there is."
        )

    def analysed() -> tuple[pw.Target, pw.Inference]:
        if not (fit.batches and panel.complete and np.ptp(dates) and not len(panel.covariates)):
            return refits.analyse(earlier_start(panel, shift))
        # Holes would slow the batches. No estimate reads these cells, so any number will do.
        filler = float(panel.y[:, : dates.min()].mean())
        moved = earlier_start(panel, shift, filler=filler)
        return refits.analyse(moved, FirstPeriods(periods=shift))

    target, inference = refits.cached(("earlier start", shift), analysed)
    numbers = {key: getattr(inference, key)[0] for key in ("se", "lower", "upper", "p_value")}
    return {"shift": shift, "estimate": target.estimates[0], **numbers}


class PlaceboInTime(pw.Diagnostic):
    """The effect had treatment begun some periods earlier. It should be zero."""

    name = "placebo_time"
    runs = "request"
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "placebo_time": pw.Caption(
            "Placebo in time",
            "The effect had treatment begun some periods earlier. It should be near zero.",
            fitted_scale=True,
        )
    }

    shifts: tuple[int, ...] | None = pydantic.Field(
        None,
        min_length=1,
        description="How many periods earlier; by default a sixth, a third and half the history.",
    )

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        shifts = self.shifts or sorted(set(usual_shifts(refits)))
        table = pd.DataFrame([earlier_effect(refits, shift) for shift in shifts])
        return pw.Diagnosis(tables={"placebo_time": table})


class EarlierStart(pw.Diagnostic):
    """The effect found a third of the history early. A caution if its interval excludes zero."""

    name = "earlier_start"
    title = "Earlier fake start"
    order = 40

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        shift = usual_shifts(refits)[1]
        refits.require_interval()
        row = earlier_effect(refits, shift)
        estimate, lower, upper = row["estimate"], row["lower"], row["upper"]
        write = effect_writer(fit, [estimate], row["se"])
        detail = (
            f"A start {counted(shift, 'period')} early, scored only before the real one, finds "
            + write(estimate)
        )
        if math.isnan(lower) or np.isinf([lower, upper]).all():
            return pw.Diagnosis("unclear", estimate, f"{detail}, with no interval to judge it by.")
        detail += f" ({span(lower, upper, write)}), where there should be nothing."
        if not lower <= 0 <= upper:
            return pw.Diagnosis("caution", estimate, detail)
        inferred = refits.infer()
        claimed = inferred is not None and inferred[1].p_value[0] < 1 - fit.level
        if claimed and lower <= refits.att.estimates[0] <= upper:
            detail += " That range is too wide to rule out a bias as large as the estimate."
            return pw.Diagnosis("unclear", estimate, detail)
        return pw.Diagnosis("ok", estimate, detail)
