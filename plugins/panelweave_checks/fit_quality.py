"""What the fit shows by itself. These diagnostics need no refit, so every fit gets them."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

import panelweave as pw
from panelweave.toolkit import Flags, Floats, mean_unit_weights, ratio, rectangle, root_mean_square

_CELLS_AT_ONCE = 500_000


class FitQuality(pw.Diagnostic):
    """Each cohort's error before treatment, and a warning for units beyond their donors' range."""

    name = "fit"
    runs = "fit"
    order = 0
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "fit": pw.Caption(
            "Fit by cohort",
            "How closely each cohort is matched before it is treated. An error as large as the "
            "effect calls the estimate into doubt.",
            fitted_scale=True,
        )
    }

    def applies(self, fit: pw.Fit) -> bool:
        return True

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        panel, cohorts = fit.panel, []
        beyond = np.zeros(len(panel.y), bool)
        for patch in pw.opening_patches(panel, fit.counterfactual):
            block, by_period = patch.block, patch.time_weights
            beyond[block.rows] = outside_range(fit, patch)
            gaps = panel.y[block.rows[:, None], block.anchors] - patch.cells(panel, block.anchors)
            shares = panel.weights[block.rows]
            mean_gaps = ratio(shares @ np.nan_to_num(gaps), shares @ np.isfinite(gaps))
            first_row = int(block.rows[0])
            adoption = int(panel.pattern.adoption[first_row])
            cohorts.append(
                {
                    "cohort": panel.labels.periods[adoption],
                    "units": len(block.rows),
                    "donors": len(block.donors),
                    "periods_before": len(block.anchors),
                    "rmse_before": root_mean_square(mean_gaps[None])[0],
                    "effective_donors": _effective_count(mean_unit_weights(fit, patch)),
                    "effective_periods": _effective_count(
                        by_period.dense()[:, 0] if by_period else None
                    ),
                    "outside_range": int(beyond[block.rows].sum()),
                }
            )
        warning = pw.Note(
            "outside_range",
            "Outside the donors' range in most periods before treatment, so the counterfactual "
            f"extrapolates: {panel.pattern.name(beyond)}.",
        )
        notes = [warning] if beyond.any() else []
        return pw.Diagnosis(tables={"fit": pd.DataFrame(cohorts)}, notes=notes)


def _effective_count(weights: Floats | None) -> float:
    """How many equal weights would be as concentrated as these."""
    if weights is None or not weights.any():
        return np.nan
    return float(np.abs(weights).sum() ** 2 / (weights**2).sum())


def outside_range(fit: pw.Fit, patch: pw.Patch) -> Flags:
    """Which of a patch's rows lie above or below every donor in most periods before treatment."""
    block, outcomes = patch.block, (fit.counterfactual.panel or fit.panel).y
    if not len(block.donors):
        return np.zeros(len(block.rows), bool)
    donors, treated = (rectangle(outcomes, at, block.anchors) for at in (block.donors, block.rows))
    if patch.unit_weights is None or patch.unit_weights.intercept is not None:
        # An intercept absorbs levels, so only the shapes of the paths need to overlap.
        mean = np.full((len(block.anchors), 1), 1 / len(block.anchors))
        donors -= donors @ mean
        treated -= treated @ mean
    slack = 1e-9 * np.fmax.reduce(np.abs(treated), axis=None)
    outside = (treated > np.fmax.reduce(donors) + slack) | (
        treated < np.fmin.reduce(donors) - slack
    )
    mostly: Flags = outside.mean(axis=1) > 0.5
    return mostly


class NegativeCounterfactuals(pw.Diagnostic):
    """Warns if the outcome is never negative and a counterfactual is."""

    name = "negative_counterfactuals"
    runs = "fit"

    def applies(self, fit: pw.Fit) -> bool:
        logs = fit.panel.labels.transform not in (None, "log1p")
        return not logs and bool(np.fmin.reduce(fit.panel.y, axis=None) >= 0)

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        panel, counterfactual, lowest = fit.panel, fit.counterfactual, 0.0
        shown = [(p, p.block.anchors) for p in pw.opening_patches(panel, counterfactual)]
        shown += [(p, p.block.columns) for p in (*counterfactual, *counterfactual.margins)]
        for patch, columns in shown:
            pieces = -(-len(patch.block.rows) * len(columns) // _CELLS_AT_ONCE)
            for piece in np.array_split(columns, min(max(pieces, 1), len(columns))):
                lowest = np.fmin.reduce(patch.cells(panel, piece), axis=None, initial=lowest)
        if not self.applies(fit) or lowest >= -1e-9 * np.fmax.reduce(panel.y, axis=None):
            return pw.Diagnosis()
        way_out = (
            '`transform = "log"` rules that out if there are no zeros; longer periods help if '
            "there are"
            if panel.labels.transform
            else 'For counts and amounts, try `transform = "log1p"`, or "log" if there are no zeros'
        )
        value = float(panel.labels.natural(np.array(lowest)))
        text = f"The outcome is never negative, but a counterfactual is ({value:.3g}). {way_out}."
        return pw.Diagnosis(value=value, notes=[pw.Note("negative_counterfactual", text)])


class Convergence(pw.Diagnostic):
    """A caution if the method's solver stopped short of its solution."""

    name = "convergence"
    title = "Convergence"
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "solver": pw.Caption("Solver", "How precisely the weights were found.")
    }

    def applies(self, fit: pw.Fit) -> bool:
        return not fit.counterfactual.converged

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if fit.counterfactual.converged:
            return pw.Diagnosis("ok", 1.0, "The solver reached its solution.")
        detail = "The solver stopped short: see the warnings."
        return pw.Diagnosis("caution", 0.0, detail, headline="Caution: the fit did not converge.")
