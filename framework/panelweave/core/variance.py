"""The VarianceEstimator interface: standard errors, intervals and p-values that agree."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np
from scipy import special

from panelweave.core.component import Component
from panelweave.core.estimand import Estimand
from panelweave.core.fit import Fit, Target
from panelweave.core.method import Method
from panelweave.core.panel import Panel
from panelweave.core.traits import Trait
from panelweave.numerics.arrays import Floats


@attrs.frozen(eq=False)
class Inference:
    """One value per row of a target, NaN where there is none, and `how` in a phrase.

    `deviations` (replications, rows) carry the correlation between rows, for simultaneous bands.
    """

    se: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    how: str
    notes: tuple[str, ...] = ()
    deviations: Floats | None = None

    @classmethod
    def from_se(
        cls,
        estimates: Floats,
        se: Floats,
        level: float,
        how: str,
        *,
        degrees: Floats | float | None = None,
        notes: Sequence[str] = (),
        deviations: Floats | None = None,
    ) -> "Inference":
        """Normal intervals and p-values, or Student's with `degrees` of freedom."""
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where((estimates == 0) & (se == 0), 0.0, -np.abs(estimates) / se)
        if degrees is None:
            half, tail = special.ndtri((1 + level) / 2) * se, special.ndtr(score)
        else:
            distinct, back = np.unique(degrees, return_inverse=True)
            half = special.stdtrit(distinct, (1 + level) / 2)[back] * se
            tail = special.stdtr(degrees, score)
        return cls(se, estimates - half, estimates + half, 2 * tail, how, tuple(notes), deviations)

    @classmethod
    def absent(cls, rows: int, notes: Sequence[str] = ()) -> "Inference":
        """No interval."""
        nothing = np.full(rows, np.nan)
        return cls(nothing, nothing, nothing, nothing, "no interval", tuple(notes))


class VarianceEstimator(Component):
    """Quantifies the uncertainty of a fit's estimands."""

    kind: ClassVar[str] = "variance"

    @abstractmethod
    def infer(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        """One Inference for each target."""

    def objection(self, method: Method, panel: Panel, estimand: Estimand) -> str | None:
        """Why this cannot be valid here, if so. It is asked before anything is fitted."""
        return None

    def preference(self, fit: Fit, target: Target) -> float:
        """How well this suits a target. `auto` takes the highest above zero."""
        return 0.0

    def delegate(self, fit: Fit, target: Target) -> "VarianceEstimator":
        """The estimator that will do the work for a target: this one, unless it only chooses."""
        return self

    def refusal(self, method: Method, panel: Panel, estimand: Estimand) -> str | None:
        """The first unmet declared need, or else the objection."""
        for trait, phrase in self.needs.items():
            if trait not in method.traits():
                return f"it needs {phrase}, which {method.name!r} as configured does not give"
        if panel.clusters is not None and Trait.CLUSTERS not in self.traits():
            return "it cannot account for `cluster`"
        return self.objection(method, panel, estimand)

    def __call__(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        """Infer and check."""
        found = self.infer(fit, targets)
        if len(found) != len(targets):
            raise self.fault(f"{len(found)} results for {len(targets)} estimands")
        for each, target in zip(found, targets, strict=True):
            columns = (each.se, each.lower, each.upper, each.p_value)
            if any(np.shape(column) != target.estimates.shape for column in columns):
                raise self.fault(f"the wrong number of rows for {target.estimand.name!r}")
            unexplained = np.isnan(each.se) & np.isfinite(target.estimates)
            if unexplained.any() and not each.notes and Trait.DECLINES not in self.traits():
                raise self.fault("NaN standard errors without a note that says why")
        return found
