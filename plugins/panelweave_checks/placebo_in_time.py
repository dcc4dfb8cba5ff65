"""Placebos in time: the effect of a treatment that is pretended to have begun earlier."""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar

import attrs
import numpy as np
import pandas as pd
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import counted, earlier_start, span
from panelweave_checks import false_alarms
from panelweave_checks.mean_effect import MeanEffect
from panelweave_checks.wording import effect_writer

_MOST_PERIODS = 10**7
_TAIL_DEGREES = 5
"""Beyond the placebos, errors are taken to have the long tails of Student's t with this many."""


class FirstPeriods(pw.Estimand):
    """The mean effect over each unit's first `periods` treated periods."""

    name = "att"

    periods: int = pydantic.Field(le=_MOST_PERIODS)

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


def earlier_effect(
    refits: pw.Refitter, shift: int, variance: pw.VarianceEstimator
) -> dict[str, float]:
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
            return refits.analyse(earlier_start(panel, shift), variance=variance)
        # Holes would slow the batches. No estimate reads these cells, so any number will do.
        filler = float(panel.y[:, : dates.min()].mean())
        moved = earlier_start(panel, shift, filler=filler)
        return refits.analyse(moved, FirstPeriods(periods=shift), variance)

    target, inference = refits.cached(("earlier start", shift, repr(variance)), analysed)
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

    shifts: tuple[Annotated[int, pydantic.Field(le=_MOST_PERIODS)], ...] | None = pydantic.Field(
        None,
        min_length=1,
        max_length=1000,
        description="How many periods earlier; by default a sixth, a third and half the history.",
    )

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        shifts = self.shifts or sorted(set(usual_shifts(refits)))
        table = pd.DataFrame([earlier_effect(refits, shift, refits.auto) for shift in shifts])
        return pw.Diagnosis(tables={"placebo_time": table})


def last_third_held_out(refits: pw.Refitter) -> dict[str, float]:
    """The mean of the leads over the last third of the history, from a fit on the rest."""
    shift = usual_shifts(refits)[1]
    refits.require_interval()
    row = earlier_effect(refits, shift, refits.for_checks())
    if row["p_value"] < 1 - refits.fit.level and row["se"] > 0:
        # Few placebos give no small p-value, however far beyond them all the estimate lies.
        tail = 2 * special.stdtr(_TAIL_DEGREES, -abs(row["estimate"]) / row["se"])
        row["p_value"] = min(row["p_value"], tail)
    return row


class EarlierStart(pw.Diagnostic):
    """The effect found a third of the history early. A caution if it is significant at 1%."""

    name = "earlier_start"
    title = "Earlier fake start"
    order = 40

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        row = last_third_held_out(refits)
        estimate, lower, upper, se = row["estimate"], row["lower"], row["upper"], row["se"]
        write = effect_writer(fit, [estimate], se)
        detail = (
            f"A start {counted(int(row['shift']), 'period')} early, scored only before the real "
            f"one, finds {write(estimate)}"
        )
        if math.isnan(lower) or np.isinf([lower, upper]).all():
            return pw.Diagnosis("unclear", estimate, f"{detail}, with no interval to judge it by.")
        detail += f" ({span(lower, upper, write)}), where there should be nothing."
        if row["p_value"] < false_alarms.EARLIER_START:
            return pw.Diagnosis("caution", estimate, detail)
        if not lower <= 0 <= upper:
            detail += " Among so many checks, that may be chance."
            return pw.Diagnosis("unclear", estimate, detail)
        visible = min(upper - estimate, estimate - lower) + false_alarms.POWER_MARGIN * se
        detail += f" A bias of {write(visible)} in those periods would probably have shown"
        if MeanEffect.of(refits).could_be(visible):
            detail += ", but the estimate is no larger than that."
            return pw.Diagnosis("unclear", estimate, detail)
        return pw.Diagnosis("ok", estimate, f"{detail}.")
