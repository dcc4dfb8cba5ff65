"""The VarianceEstimator interface, and the checks that every variance's answer goes through."""

import enum
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Protocol, Self, runtime_checkable

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.numerics.arrays import Floats
from panelweave.parts.component import Capability, Component
from panelweave.resampling.fit import Alternative, Fit
from panelweave.variances.inference import Inference as Inference
from panelweave.variances.rare_changes import rare_change, with_floor


class VarianceTrait(Capability):
    """What a variance can declare in `offers`."""

    CLUSTERS = "clusters", "Accounts for `cluster`"
    DECLINES = "declines", "May give no interval on purpose"
    CHOOSES = "chooses", "Only chooses another variance, in `delegate`"
    REFITS = "refits", "Repeats the fit up to `replications` times, once for all estimands"
    ONE_SIDED = "one_sided", "Honours `fit.alternative` itself"
    PLACEBOS = "placebos", "Judges an effect by the errors of controls that are treated as placebos"
    SCALED = "scaled", "Rescales its errors to each fit's own noise"


class Preference(float, enum.Enum):
    """How well a variance suits an estimand, from worst to best. `auto` takes the best.

    The levels are numbers, so `preference` may also return one in between.
    """

    NEVER = 0.0
    """Used only when it is named."""
    LAST_RESORT = 1.0
    ROUGH = 2.0
    """Known to cover too seldom here, as a bootstrap of few treated units does."""
    DOUBTED = 2.5
    """A formula that failed its own check on these data."""
    ASSUMES_ALIKE = 3.0
    """Sound if the treated are as noisy as the controls."""
    FEW_CONTROLS = 3.5
    """Needs no supply of controls, where there is none."""
    SOUND = 3.9
    MANY_TREATED = 4.0
    """Rests on there being many treated units, and there are."""
    ALLOWS_UNLIKE = 4.5
    """Allows for treated units that are few, or unlike the controls."""
    FORMULA = 5.0
    """A closed form whose conditions hold."""
    CHECKED_FORMULA = 6.0
    """The method's own formula, which passed its check on these data."""
    BEATS_FORMULAS = 6.5
    """Measured to cover better than the method's own formula."""


@runtime_checkable
class WeightedSum(Protocol):
    """A method whose cells are fixed multiples of other methods' cells, added up.

    A variance that needs what only those methods offer, such as a closed form, goes through them.
    """

    def summands(self) -> Sequence[Method]: ...

    def infer_from_summands(
        self, variance: VarianceEstimator, fit: Fit, targets: Sequence[Target]
    ) -> list[Inference]: ...


class VarianceEstimator(Component):
    """Quantifies the uncertainty of a fit's estimands.

    A subclass gives `infer`. It may say where it is not valid, in `objection`, and where `auto`
    should choose it, in `preference`.
    """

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
        """How well this suits a target, as a `Preference`."""
        return Preference.NEVER

    def delegate(self, fit: Fit, target: Target) -> VarianceEstimator:
        """The estimator that will do the work for a target: this one, unless it only chooses."""
        return self

    def limited_to(self, refits: int) -> Self:
        """This variance with at most so many refits. Override it to allow for a small count."""
        if VarianceTrait.REFITS not in self.traits():
            return self
        return self.model_copy(update={"replications": min(refits, dict(self)["replications"])})

    @property
    def gives_intervals(self) -> bool:
        """False for a variance that stands for asking for none."""
        return VarianceTrait.DECLINES not in self.traits() or VarianceTrait.CHOOSES in self.traits()

    @property
    def covers_outcome(self) -> bool:
        """Whether an outcome's interval is for its realised value, not its expected one.

        By default, whether this has the option `interval` and it is "outcome".
        """
        return dict(self).get("interval") == "outcome"

    def refusal(self, method: Method, panel: Panel, estimand: Estimand) -> str | None:
        """The first unmet declared need, or else the objection."""
        if not self.serves_directly(method) and isinstance(method, WeightedSum):
            reasons = (self.refusal(summand, panel, estimand) for summand in method.summands())
            return next(filter(None, reasons), None)
        for trait, phrase in self.needs.items():
            if trait not in method.traits():
                return f"it needs {phrase}, which {method.name!r} as configured does not give"
        if panel.clusters is not None and VarianceTrait.CLUSTERS not in self.traits():
            return "it cannot account for `cluster`"
        return self.objection(method, panel, estimand)

    def serves_directly(self, method: Method) -> bool:
        """Whether the method itself offers all that this `needs`."""
        return not self.needs or self.needs.keys() <= method.traits()

    def infer_for(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        """`infer`, through the method's summands if only they meet this variance's needs."""
        if not self.serves_directly(fit.method) and isinstance(fit.method, WeightedSum):
            return fit.method.infer_from_summands(self, fit, targets)
        return self.infer(fit, targets)

    def __call__(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        """Infer, check the answer, and keep the side that `fit.alternative` asks for."""
        one_sided, asked = fit.alternative != "two-sided", fit
        if one_sided and fit.level <= 0.5:
            raise PanelweaveError(
                f"A one-sided bound needs a `level` above 0.5, such as 0.95; got {fit.level}."
            )
        if one_sided and VarianceTrait.ONE_SIDED not in self.traits():
            asked = attrs.evolve(fit, level=2 * fit.level - 1, alternative="two-sided")
        inferences = self.infer_for(asked, targets)
        if len(inferences) != len(targets):
            raise self.fault(f"{len(inferences)} results for {len(targets)} estimands")
        change = None if VarianceTrait.DECLINES in self.traits() else rare_change(fit.panel)
        finished = []
        for inference, target in zip(inferences, targets, strict=True):
            self._check(inference, target)
            if change is not None:
                inference = with_floor(inference, asked, target, change)
            if asked is not fit:
                inference = _one_tail(inference, target.estimates, fit.alternative)
            finished.append(_warn_if_outside(_one_bound(inference, fit.alternative), target))
        return finished

    def _check(self, inference: Inference, target: Target) -> None:
        columns = (inference.se, inference.lower, inference.upper, inference.p_value)
        if any(np.shape(column) != target.estimates.shape for column in columns):
            raise self.fault(f"the wrong number of rows for {target.estimand.name!r}")
        lacking = (np.isnan(inference.se) & np.isfinite(target.estimates)).any()
        if lacking and not inference.notes and VarianceTrait.DECLINES not in self.traits():
            raise self.fault("NaN standard errors without a note that says why")


def _one_tail(inference: Inference, estimates: Floats, alternative: Alternative) -> Inference:
    """One tail of a two-sided p-value. An interval that excludes zero says on which side."""
    below = (inference.upper < 0) | ((inference.lower <= 0) & (estimates < 0))
    tail = inference.p_value / 2
    p_value = np.where(below == (alternative == "less"), tail, 1 - tail)
    return attrs.evolve(inference, p_value=p_value)


def _one_bound(inference: Inference, alternative: Alternative) -> Inference:
    """The interval without the end that a one-sided test has no use for."""
    if alternative == "less":
        return attrs.evolve(inference, lower=np.where(np.isnan(inference.upper), np.nan, -np.inf))
    if alternative == "greater":
        return attrs.evolve(inference, upper=np.where(np.isnan(inference.lower), np.nan, np.inf))
    return inference


def _warn_if_outside(inference: Inference, target: Target) -> Inference:
    estimates, slack = target.estimates, 1e-9 * np.abs(target.estimates)
    outside = (estimates < inference.lower - slack) | (estimates > inference.upper + slack)
    if not outside.any():
        return inference
    text = (
        f"The estimate lies outside its own interval in {counted(int(outside.sum()), 'row')} of "
        f"{target.estimand.name!r}. The interval ({inference.how}) is not built around the "
        "estimate, and the two disagree when the model fits badly. Trust neither: check the fit "
        "before treatment, add donors, or try another variance."
    )
    return inference.noting(Note("outside_interval", text))
