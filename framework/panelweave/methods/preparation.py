"""The steps before a method's own fit: covariates are projected out, and holes dealt with."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.panel import Panel
from panelweave.methods.covariates import project_covariates
from panelweave.methods.holes import fill_holes
from panelweave.methods.options import HoleOptions
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats
from panelweave.numerics.refilling import Filling


class Prepared(NamedTuple):
    """A panel ready to fit, the covariates' coefficients, warnings, and each layer's filling."""

    panel: Panel
    coefficients: Floats | None
    notes: tuple[str, ...] = ()
    fillings: Mapping[int, Filling] = {}

    def attached_to(self, fitted: Counterfactual) -> Counterfactual:
        """A method's answer on this panel, with the covariates' part given back to its patches."""
        tables = fitted.tables
        if self.coefficients is not None:
            rows = {"covariate": self.panel.labels.covariates, "coefficient": self.coefficients}
            tables = (("covariates", rows), *tables)
        return attrs.evolve(
            fitted,
            patches=tuple(map(self._with_coefficients, fitted.patches)),
            arms=tuple(map(self._with_coefficients, fitted.arms)),
            notes=(*self.notes, *fitted.notes),
            tables=tables,
            panel=self.panel,
            fillings=self.fillings,
        )

    def _with_coefficients(self, patch: Patch) -> Patch:
        if self.coefficients is None:
            return patch
        own = 0.0 if patch.coefficients is None else patch.coefficients
        return attrs.evolve(patch, coefficients=self.coefficients + own)


def prepare(method: HoleOptions, panel: Panel, original: Counterfactual | None) -> Prepared:
    """The panel as the method's `fit` gets it. In a refit, `original` is the first fit."""
    coefficients = None
    if len(panel.covariates) and MethodTrait.COVARIATES not in method.traits():
        panel, coefficients = project_covariates(panel)
    if panel.complete:
        return Prepared(panel, coefficients)
    if method.missing == "impute":
        earlier = original.fillings if original and method.refill == "updated" else {}
        panel, notes, fillings = fill_holes(panel, earlier)
        return Prepared(panel, coefficients, notes, fillings)
    panel, notes = (panel, ()) if method.skips_holes else method.filled(panel)
    if not panel.complete:
        observed = np.isfinite(panel.y + panel.covariates.sum(axis=0))
        panel = attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, observed=observed))
    return Prepared(panel, coefficients, notes)
