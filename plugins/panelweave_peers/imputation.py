"""The imputation estimator."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Recounts, Refits
from panelweave_peers import departures
from panelweave_peers.identified import identified_patches
from panelweave_peers.imputation_batch import refit_together
from panelweave_peers.regression import (
    TWO_WAY_REGRESSION,
    TwoWayRegression,
    connected_periods,
    usable_cells,
)


class Imputation(pw.Method):
    """Unit and period effects, fitted on all untreated cells, predict the treated ones.

    Covariates are fitted with the effects, and holes are left as they are. A unit that may not
    be a donor informs only its own effect.
    """

    name = "imputation"
    known_as = ("did_imputation", "didimputation", "did2s", "bjs", "ImputationDiD")
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.COVARIATES,
            pw.MethodTrait.HOLES,
            pw.MethodTrait.ADDITIVE,
            pw.MethodTrait.PRESET,
            pw.MethodTrait.BATCHED,
            TWO_WAY_REGRESSION,
        }
    )
    cite = (
        "Borusyak, Jaravel and Spiess (2024). "
        "Revisiting Event-Study Designs: Robust and Efficient Estimation."
    )

    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.MethodTrait.STACKS} if self.missing == "keep" else set())

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterable[str]:
        return (*super().remarks(panel, estimands), *departures.imputation(panel, estimands))

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        cells, regression = untreated_regression(panel)
        periods, coefficients, _ = regression.fit(panel.y)
        rows = panel.pattern.treated
        rows = rows[cells[rows].any(axis=1)]
        gaps = panel.y[rows] - periods - np.tensordot(coefficients, panel.covariates[:, rows], 1)
        left = np.ones((len(cells), 2))
        left[rows, 0] = gaps.mean(axis=1, where=cells[rows])
        right = np.column_stack([np.ones(len(periods)), periods])
        linked = cells.any(axis=0)
        return identified_patches(panel, (left, right), coefficients, rows, linked, state=linked)

    def fit_together(
        self, panel: pw.Panel, original: pw.Counterfactual, recounts: Recounts
    ) -> list[Refits] | None:
        units, periods = panel.y.shape
        # With more periods than units, one refit at a time works in the smaller dimension.
        if len(panel.covariates) or periods > 2 * units:
            return None
        return refit_together(panel, original.patches, recounts)


def untreated_regression(panel: pw.Panel) -> tuple[Flags, TwoWayRegression]:
    """The cells that give each unit its effect, and the regression on those of the donors."""
    cells, donors = usable_cells(panel), panel.pattern.eligible[:, None]
    cells &= connected_periods(cells & donors)
    return cells, TwoWayRegression.on(cells & donors, panel.covariates, panel.labels.covariates)
