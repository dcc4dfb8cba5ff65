"""Whether the treated units were like the donors, and as well matched, before treatment."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Groups, Rows, known_mean, unit_noise
from panelweave_checks.false_alarms import BEYOND_THE_WORST
from panelweave_checks.fit_quality import outside_range
from panelweave_checks.wording import effect_writer


def _placebo_table(refits: pw.Refitter, variance: str | None = None) -> Rows:
    """The real fit's measures beside the placebos', if the mean effect's variance gives them."""
    inferred = refits.infer(variance=refits.for_checks(variance) if variance else None)
    return dict(inferred[1].tables).get("placebos", {}) if inferred else {}


class FitBefore(pw.Diagnostic):
    """The error before treatment over the median placebo's. A caution if far past the worst."""

    name = "fit_before"
    title = "Fit before treatment"
    order = 30
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "placebos": pw.Caption(
            "The treated beside the placebos",
            "Measured before treatment. The interval is least sure where the treated lie outside "
            "the placebos' range.",
            fitted_scale=True,
        )
    }

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if not (table := _placebo_table(refits)):
            refits.require_interval()
            table = _placebo_table(refits, "scaled_placebo")
        if not table:
            pattern = fit.panel.pattern
            cause = "these data give none that differ"
            if len(Groups.of(fit.panel, pattern.controls)) <= len(
                Groups.of(fit.panel, pattern.treated)
            ):
                cause = "so more untreated units than treated ones"
            raise pw.PanelweaveError(
                f"It needs placebos, and {cause}. The table `fit` has each cohort's error."
            )
        row = list(table["measure"]).index("rmse_before")
        errors = [table[side][row] for side in ("treated", "placebo_median", "placebo_highest")]
        real, usual, worst = errors
        if math.isnan(real + worst):
            raise pw.PanelweaveError("This method gives no fitted values before treatment.")
        rounding = 1e-7 * float(np.nanstd(fit.panel.y))
        if max(real, worst) <= rounding:
            exact = "The treated and every placebo are matched exactly, which tests nothing."
            return pw.Diagnosis("unclear", detail=exact)
        write = effect_writer(fit, errors, max(real, usual, worst / 100))
        return pw.Diagnosis(
            "caution" if real > BEYOND_THE_WORST * worst else "unclear" if real > worst else "ok",
            real / max(usual, rounding),
            f"The counterfactual misses by {write(real)} in a typical period; by {write(usual)} "
            f"for the median placebo, and {'only ' * bool(real > worst)}{write(worst)} for the "
            "worst.",
        )


class Resemblance(pw.Diagnostic):
    """The treated's noise over the median donor's. A caution if most lie beyond every donor."""

    name = "resemblance"
    title = "Treated resemble donors"
    order = 60

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        fit = refits.with_effects
        patches = pw.opening_patches(fit.panel, fit.counterfactual)
        places = np.concatenate([np.empty((0, 3)), *(_among_donors(fit, p) for p in patches)])
        if not len(places):
            raise pw.PanelweaveError("It needs three donors, and two periods before treatment.")
        level, noise = np.median(places[:, :2], axis=0)
        units, unlike = len(places), bool(np.any(_placebo_table(refits).get("unlike", False)))
        beyond = {
            "Outside the donors' range": sum(int(outside_range(fit, p).sum()) for p in patches),
            "Far noisier than any donor": int(places[:, 2].sum()),
        }
        who = "the treated unit" if units == 1 else "the median treated unit"
        sentences = [
            f"Before treatment, {who} is above {level:.0%} of the donors, and {noise:.1f} times as "
            "noisy as the median donor.",
            *(f"{how}: {count:,} of {units:,} treated." for how, count in beyond.items() if count),
            *["No placebo is like the treated."] * unlike,
        ]
        alarm = unlike or 2 * max(beyond.values()) > units
        return pw.Diagnosis("caution" if alarm else "ok", noise, " ".join(sentences))


def _among_donors(fit: pw.Fit, patch: pw.Patch) -> Floats:
    """(rows, 3): each treated unit among its donors, before treatment.

    The share of donors whose mean is lower; its noise over the median donor's; and 1 if it is
    far noisier than them all.
    """
    block, count = patch.block, len(patch.block.donors)
    if count < 3 or len(block.anchors) < 2:
        return np.empty((0, 3))
    rows = np.append(block.donors, block.rows)
    paths = (fit.counterfactual.panel or fit.panel).y[rows[:, None], block.anchors]
    level, noise = known_mean(paths), unit_noise(paths, slice(count))
    if not np.isfinite(noise[:count]).any():
        return np.empty((0, 3))
    noise = np.maximum(noise, 1e-9 * np.nanmax(np.abs(level)) + 1e-300)
    donors, treated = noise[:count], noise[count:]
    lower = np.searchsorted(np.sort(level[:count]), level[count:]) / count
    noisiest = treated > BEYOND_THE_WORST * np.nanmax(donors)
    places: Floats = np.c_[lower, treated / np.nanmedian(donors), noisiest]
    return places[np.isfinite(treated)]
