"""The VarianceEstimator interface: standard errors, intervals and p-values that agree."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np
from scipy import special

from panelweave.core.counterfactual import Rows
from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.numerics.arrays import Floats
from panelweave.parts.component import Capability, Component
from panelweave.resampling.fit import Alternative, Fit


@attrs.frozen(eq=False)
class Inference:
    """One value per row of a target, NaN where there is none, and `how` in a phrase.

    `deviations` (replications, rows) carry the correlation between rows, for simultaneous bands.
    Or `widening` says outright how many times as wide as its interval each row's band is. `basis`
    is a sentence on what the estimate was judged against, and `tables` are named diagnostics.
    """

    se: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    how: str
    notes: tuple[str, ...] = ()
    deviations: Floats | None = None
    widening: Floats | None = None
    basis: str = ""
    tables: tuple[tuple[str, Rows], ...] = ()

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
        basis: str = "",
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
        ends = estimates - half, estimates + half
        return cls(se, *ends, 2 * tail, how, tuple(notes), deviations, basis=basis)

    @classmethod
    def absent(cls, rows: int, notes: Sequence[str] = ()) -> "Inference":
        """No interval."""
        nothing = np.full(rows, np.nan)
        return cls(nothing, nothing, nothing, nothing, "no interval", tuple(notes))


class VarianceTrait(Capability):
    """What a variance can declare in `offers`."""

    CLUSTERS = "clusters", "Accounts for `cluster`"
    DECLINES = "declines", "May give no interval on purpose"
    ONE_SIDED = "one_sided", "Honours `fit.alternative` itself"
    SCALED = "scaled", "Rescales its errors to each fit's own noise"


class VarianceEstimator(Component):
    """Quantifies the uncertainty of a fit's estimands."""

    kind: ClassVar[str] = "variance"

    @abstractmethod
    def infer(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        """One Inference for each target, two-sided at `fit.level`.

        One-sided bounds are derived from it, unless this offers "one_sided". It then gives the
        p-value for `fit.alternative` and a bound on each side at `fit.level`, of which one is kept.
        """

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
        if panel.clusters is not None and VarianceTrait.CLUSTERS not in self.traits():
            return "it cannot account for `cluster`"
        return self.objection(method, panel, estimand)

    def __call__(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        """Infer, check, and keep the side that `fit.alternative` asks for."""
        one_sided, asked = fit.alternative != "two-sided", fit
        if one_sided and fit.level <= 0.5:
            raise PanelweaveError(
                f"A one-sided bound needs a `level` above 0.5, such as 0.95; got {fit.level}."
            )
        if one_sided and VarianceTrait.ONE_SIDED not in self.traits():
            asked = attrs.evolve(fit, level=2 * fit.level - 1, alternative="two-sided")
        found = self.infer(asked, targets)
        if len(found) != len(targets):
            raise self.fault(f"{len(found)} results for {len(targets)} estimands")
        for each, target in zip(found, targets, strict=True):
            columns = (each.se, each.lower, each.upper, each.p_value)
            if any(np.shape(column) != target.estimates.shape for column in columns):
                raise self.fault(f"the wrong number of rows for {target.estimand.name!r}")
            unexplained = np.isnan(each.se) & np.isfinite(target.estimates)
            if unexplained.any() and not each.notes and VarianceTrait.DECLINES not in self.traits():
                raise self.fault("NaN standard errors without a note that says why")
        pairs = list(zip(found, targets, strict=True))
        if asked is not fit:
            pairs = [(_halved(each, t.estimates, fit.alternative), t) for each, t in pairs]
        return [_noting_strays(_opened(each, fit.alternative), target) for each, target in pairs]


def _halved(found: Inference, estimates: Floats, alternative: Alternative) -> Inference:
    """One tail of a two-sided p-value. An interval that excludes zero says on which side."""
    below = (found.upper < 0) | ((found.lower <= 0) & (estimates < 0))
    tail = found.p_value / 2
    return attrs.evolve(found, p_value=np.where(below == (alternative == "less"), tail, 1 - tail))


def _opened(found: Inference, alternative: Alternative) -> Inference:
    """The interval without the end that a one-sided test has no use for."""
    if alternative == "less":
        return attrs.evolve(found, lower=np.where(np.isnan(found.upper), np.nan, -np.inf))
    if alternative == "greater":
        return attrs.evolve(found, upper=np.where(np.isnan(found.lower), np.nan, np.inf))
    return found


def _noting_strays(found: Inference, target: Target) -> Inference:
    slack = 1e-9 * np.abs(target.estimates)
    outside = (target.estimates < found.lower - slack) | (target.estimates > found.upper + slack)
    if not outside.any():
        return found
    note = (
        f"The estimate lies outside its own interval in {counted(int(outside.sum()), 'row')} of "
        f"{target.estimand.name!r}. The interval ({found.how}) is not built around the estimate, "
        "and the two disagree when the model fits badly. Trust neither: check the fit before "
        "treatment, add donors, or try another variance."
    )
    return attrs.evolve(found, notes=tuple(dict.fromkeys((*found.notes, note))))
