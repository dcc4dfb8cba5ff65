"""Whether one donor carries the estimate."""

from collections.abc import Mapping
from contextlib import suppress
from typing import ClassVar

import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Index,
    counted,
    donor_table,
    leave_out,
    refit_all,
    replicate,
    thinned,
    without_donors,
)
from panelweave_checks import false_alarms
from panelweave_checks.data_faults import Screen, effect_without_faults
from panelweave_checks.mean_effect import MeanEffect, rough_error
from panelweave_checks.wording import effect_writer, unit_name

_MOST = pydantic.Field(50, ge=1, le=100_000, description="How many of the heaviest donors to try.")


def main_donors(fit: pw.Fit, most: int) -> tuple[pd.DataFrame, Index]:
    """The `most` heaviest donors, or an even spread if there are no weights, and their rows."""
    panel, donors = fit.panel, donor_table(fit)
    if donors.empty:
        rows = thinned(panel.pattern.controls, max(most, 2))
        donors = pd.DataFrame({"donor": panel.units[rows], "weight": np.nan})
    if len(donors) < 2:
        raise pw.PanelweaveError("Leaving a donor out needs at least two donors.")
    donors = donors.head(most)
    return donors, pd.Index(panel.units).get_indexer(pd.Index(donors["donor"]))


def effect_without(fit: pw.Fit, rows: Index | int) -> float:
    """The mean effect, fitted from scratch without some donors."""
    panel = without_donors(fit.panel, rows)
    target = pw.Target.of(pw.Estimand.build("att"), panel, fit.method(panel, fit.request))
    return float(target.estimates[0])


class LeaveOneOut(pw.Diagnostic):
    """The mean effect without each of the heaviest donors."""

    name = "leave_one_out"
    runs = "request"
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "leave_one_out": pw.Caption(
            "Leaving out a donor", "The overall effect without each main donor.", fitted_scale=True
        )
    }

    most: int = _MOST

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        fit = refits.with_effects
        donors, rows = main_donors(fit, self.most)
        estimates = replicate(
            lambda at: effect_without(fit, rows[at]),
            len(rows),
            jobs=fit.jobs,
            title="leave one out",
            progress=fit.progress,
        )
        changes = np.array(estimates) - refits.att.estimates[0]
        table = donors.assign(estimate=estimates, change=changes)
        return pw.Diagnosis(value=np.abs(changes).max(), tables={"leave_one_out": table})


class OneDonor(pw.Diagnostic):
    """The most that dropping a donor changes the effect. A caution past two standard errors.

    A faulty donor inflates the standard error, so that of a fit without it counts if smaller.
    """

    name = "one_donor"
    title = "Reliance on one donor"
    order = 50

    most: int = _MOST

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        refits.require(3)
        fit, effect = refits.with_effects, refits.att.estimates[0]
        most = min(refits.budget() - 1, self.most) if refits.quick else self.most
        donors, rows = main_donors(fit, most)
        (screened,), _ = refit_all(
            fit, [refits.att], lambda at: leave_out(fit.panel, rows[at]), len(rows), "donors"
        )
        # A donor without which there is no fit gives NaN, and matters most of all.
        row = rows[np.abs(screened[:, 0] - effect).argmax()]
        estimate = effect_without(fit, row)
        change = estimate - effect
        se = _uninflated_error(refits, int(row), change)
        write = effect_writer(fit, [effect, estimate], se)
        among = counted(len(rows), "donor")
        if len(rows) == most < len(fit.panel.pattern.controls):
            among = f"the {most} heaviest donors" if donors["weight"].any() else f"{among} tried"
        detail = (
            f"Of {among}, leaving out {unit_name(fit.panel.units[row])} moves the effect most: "
            f"from {write(effect)} to {write(estimate)}"
        )
        if not se > 0:
            detail += ", with no standard error to judge that by."
            return pw.Diagnosis("unclear", change, detail)
        detail += f", or {abs(change) / se:.1f} standard errors."
        if abs(change) <= false_alarms.ONE_DONOR * se:
            return pw.Diagnosis("unclear" if abs(change) > se else "ok", change, detail)
        name = unit_name(fit.panel.units[row])
        headline = f"Caution: the estimate rests on {name}, and is {write(estimate)} without it."
        with suppress(pw.PanelweaveError):
            if any(fault.row == row for fault in Screen.of(refits).single):
                headline = ""  # The screen of the data has said it.
        return pw.Diagnosis("caution", change, detail, headline=headline)


def _uninflated_error(refits: pw.Refitter, row: int, change: float) -> float:
    """The mean effect's standard error, or that without any suspect donors if it is smaller."""
    se = MeanEffect.of(refits).se
    if not se > 0:
        return se
    with suppress(pw.PanelweaveError):
        if Screen.of(refits).leaves_out:
            return _smaller(se, effect_without_faults(refits)[1], refits)
    with suppress(pw.PanelweaveError):
        # It takes another interval, which a change within the controls' usual scatter is spared.
        if not abs(change) <= false_alarms.ONE_DONOR * rough_error(refits):
            panel = without_donors(refits.with_effects.panel, row)
            return _smaller(se, refits.mean_on(("without", row), panel)[1], refits)
    return se


def _smaller(se: float, other: pw.Inference, refits: pw.Refitter) -> float:
    return float(np.fmin(se, other.se[0] if other.se[0] > 0 else rough_error(refits)))
