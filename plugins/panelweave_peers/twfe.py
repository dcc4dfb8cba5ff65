"""The plain two-way fixed-effects regression."""

from collections.abc import Iterator, Sequence
from typing import Literal, Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Rows, counted, listing
from panelweave_peers.identified import identified_patches
from panelweave_peers.regression import TREATMENT_REGRESSION, TwoWayRegression


@attrs.frozen(eq=False)
class TreatmentRegression:
    """A panel's outcome on the treatment, the covariates, and unit and period effects.

    `others` is the regression on all but the treatment, and `variation` (N, T) is what it leaves
    of `treatment` (N, T). The coefficient `effect` comes from that variation alone (Frisch, Waugh
    and Lovell).
    """

    others: TwoWayRegression
    treatment: Floats
    variation: Floats
    effect: float

    @classmethod
    def on(cls, panel: pw.Panel) -> Self:
        """Fit on the observed cells of the treated units and the donors."""
        treatment = 1.0 * ~panel.pattern.untreated()
        used = panel.pattern.eligible | treatment.any(axis=1)
        weights = (panel.weights * used)[:, None] * _weights_within_units(panel)
        others = TwoWayRegression.on(weights, panel.covariates, panel.labels.covariates)
        variation = others.fit(treatment)[2]
        weighted = others.effects.weights * variation
        if (size := np.vdot(weighted, variation)) <= 1e-12 * np.vdot(
            others.effects.weights, treatment
        ):
            raise pw.PanelweaveError(
                "Unit effects, period effects and any covariates already explain the treatment, "
                "so its effect is not identified. Add units that adopt at another time or never, "
                "or remove a covariate that follows the treatment."
            )
        effect = float(np.vdot(weighted, np.nan_to_num(panel.y)) / size)
        return cls(others, treatment, variation, effect)

    def outcome_weights(self) -> Floats:
        """(N, T): the weights that give `effect` from the outcomes. Treated cells' sum to one."""
        weighted = self.others.effects.weights * self.variation
        shares: Floats = weighted / np.vdot(weighted, self.variation)
        return shares


def _weights_within_units(panel: pw.Panel) -> Floats:
    """(N, T): zero for a hole, and elsewhere one, or a rate's denominator."""
    observed = np.isfinite(panel.y + panel.covariates.sum(axis=0))
    weights: Floats = np.where(observed, 1.0 if panel.denominator is None else panel.denominator, 0)
    return weights


class Twfe(pw.Method):
    """The two-way fixed-effects regression: the outcome on treatment, unit and period effects.

    `att` is the treatment's coefficient, with any covariates, and with `weight` on every unit.
    The counterfactual is the regression's prediction without treatment. Units that are already
    treated serve as controls too, so with staggered adoption the coefficient is no plain mean of
    effects: a warning gives the share of its weight that is negative.
    """

    name = "twfe"
    known_as = ("feols", "reghdfe", "xtreg", "TwoWayFixedEffects", "PanelOLS")
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.COVARIATES,
            pw.MethodTrait.HOLES,
            pw.MethodTrait.REVERSAL,
            pw.MethodTrait.ADDITIVE,
            pw.MethodTrait.PRESET,
            pw.MethodTrait.READS_TREATED,
            TREATMENT_REGRESSION,
        }
    )
    cite = (
        "de Chaisemartin and D'Haultfœuille (2020). "
        "Two-Way Fixed Effects Estimators with Heterogeneous Treatment Effects."
    )

    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
        yield from super().remarks(panel, estimands)
        by_row = [
            repr(estimand.name)
            for estimand in estimands
            if isinstance(estimand, pw.Estimand) and not estimand.presentation.headline
        ]
        if by_row:
            yield pw.Note(
                "one_coefficient",
                f"{self.name!r} fits one effect for all cells. The rows of {listing(by_row)} add "
                "mean residuals to it, and so understate how effects differ; they are not a "
                "regression with a term for each. Use `imputation` or `callaway_santanna`.",
            )

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        regression = TreatmentRegression.on(panel)
        untreated = panel.y - regression.effect * regression.treatment
        periods, coefficients, _ = regression.others.fit(untreated)
        weights, rows = _weights_within_units(panel), panel.pattern.treated
        rows = rows[weights[rows].any(axis=1)]
        gaps = untreated[rows] - periods - np.tensordot(coefficients, panel.covariates[:, rows], 1)
        left = np.ones((len(panel.y), 2))
        left[rows, 0] = np.average(np.nan_to_num(gaps), axis=1, weights=weights[rows])
        right = np.column_stack([np.ones(len(periods)), periods])
        fitted = identified_patches(panel, (left, right), coefficients, rows, weights.any(axis=0))
        paths = regression.treatment[rows]
        if request.original is not None or (paths == paths[0]).all():
            return fitted
        note, table = _negative_weights(regression)
        return attrs.evolve(
            fitted,
            notes=(*fitted.notes, note),
            tables=(*fitted.tables, ("negative_weights", table)),
        )


def _negative_weights(regression: TreatmentRegression) -> tuple[pw.Note, Rows]:
    """The sum of the negative weights on the treated cells' effects, which all sum to one."""
    treated = regression.treatment * regression.others.effects.weights > 0
    weights = regression.outcome_weights()[treated]
    negative = weights[weights < -1e-12]
    share = float(abs(negative.sum()))
    note = pw.Note(
        "negative_weights",
        "Adoption is staggered, so 'twfe' also compares with units that are already treated, and "
        f"weighs the effects unevenly: {share:.1%} of its weight is negative, in {len(negative):,} "
        f"of {counted(len(weights), 'treated cell')}. If effects differ between cohorts or over "
        "time, it is not their mean; use `imputation` or `callaway_santanna`.",
    )
    table = {
        "treated_cells": len(weights),
        "negative_cells": len(negative),
        "negative_share": share,
    }
    return note, table
