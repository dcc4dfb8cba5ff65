"""The refits behind a result's checks. Each runs once, however many checks and views read it."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import attrs

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Att
from panelweave.estimands.interface import Estimand
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.parts.component import reading_format
from panelweave.pipeline.analysis import analyse
from panelweave.pipeline.inference import Analysis, infer
from panelweave.pipeline.stages import spells_for, unstaged
from panelweave.resampling.fit import Fit
from panelweave.variances.auto import NoVariance
from panelweave.variances.interface import Inference, VarianceEstimator, VarianceTrait

NOT_RUN = "not run"
REPLICATIONS = 200
"""What an interval is taken to cost, in refits."""
QUICK_CELLS = 4_000_000
"""What a diagnostic may spend unasked, in refits times the panel's cells."""
_BATCH_GAIN = 10
_FEW_REFITS = 50
_ATT = Att()
_ASK = 'Call `trust()`, or set `diagnostics = ["trust"]`.'


@attrs.frozen(eq=False)
class Refitter:
    """Further fits of one analysis, which all its diagnostics share.

    Attributes
    ----------
    fit
        The fit itself.
    estimands, variance
        Those that the user asked for.
    quick
        True when nobody asked for the diagnostic, as in a summary. `require` then refuses long
        work. Cost is judged by size and not by the clock, so every machine shows the same.
    auto
        The variance `auto`, as the config's format has it.
    """

    fit: Fit
    estimands: tuple[Estimand, ...]
    variance: VarianceEstimator
    quick: bool
    auto: VarianceEstimator
    _inferred: dict[str, Analysis]
    _thrifty: bool = True
    _cache: dict[Hashable, Any] = attrs.field(factory=dict)

    @classmethod
    def of(cls, analysis: Analysis, variance: VarianceEstimator, format: int | None = None) -> Self:
        """The refits of an analysis that was run under a config of this `format`."""
        with reading_format(format):
            auto = VarianceEstimator.build("auto")
        asked = (analysis.part(at, at + 1) for at in range(len(analysis.targets)))
        inferred = {
            repr((part.targets[0].estimand, part.variances[0])): part
            for part in (*asked, *analysis.extras)
        }
        estimands = tuple(target.estimand for target in analysis.targets)
        return cls(analysis.fit, estimands, variance, True, auto, inferred, format not in (1, 2))

    def cached[Cached](self, key: Hashable, compute: Callable[[], Cached]) -> Cached:
        """`compute()`, run once for all diagnostics. The answer must not depend on `quick`."""
        if key not in self._cache:
            self._cache[key] = compute()
        value: Cached = self._cache[key]
        return value

    def budget(self, *, batched: bool = True) -> int:
        """How many refits may run unasked. Those that go through `refit_all` are `batched`."""
        gain = _BATCH_GAIN if batched and self.fit.batches else 1
        return gain * QUICK_CELLS // self.fit.panel.y.size

    def require(self, count: int = REPLICATIONS, *, batched: bool = True) -> None:
        """Refuse if `count` refits are too many to run unasked. The default is an interval's."""
        if self.quick and count > self.budget(batched=batched):
            raise PanelweaveError(f"It would take long on a panel this large. {_ASK}")

    def require_interval(self, count: int = 1) -> None:
        """Refuse to spend intervals unasked on a large panel, or where the user wanted none."""
        if self.quick and not self.variance.gives_intervals:
            raise PanelweaveError(f"It needs an interval, and none was asked for. {_ASK}")
        self.require(count * REPLICATIONS)

    def for_checks(self, name: str = "auto") -> VarianceEstimator:
        """A variance for a check's own intervals, which costs no more than the user's did.

        Placebos cost more than other refits, so it gets few unless the user's drew them too.
        """
        variance = self.auto if name == self.auto.name else VarianceEstimator.build(name)
        chosen = self.variance.delegate(self.with_effects, self.att)
        if not self._thrifty or not chosen.gives_intervals:
            return variance
        most = dict(chosen).get("replications") or _FEW_REFITS
        if VarianceTrait.PLACEBOS not in chosen.traits():
            most = min(most, _FEW_REFITS)
        return variance.limited_to(most) if most < REPLICATIONS else variance

    @property
    def method(self) -> Method:
        """The method as configured. `fit.method` may wrap it, for treatments that end."""
        return unstaged(self.fit.method)

    @property
    def absorbing(self) -> Panel:
        """The panel with each unit treated from when it may first react, to the end."""
        panel = self.fit.panel
        spells = spells_for(self.method, panel)
        return panel if spells.plain else spells.absorbing(panel)

    @property
    def with_effects(self) -> Fit:
        """The fit, redone for effects on the treated if its estimands needed none."""
        fit, request = self.fit, Request(diagnose=False)
        if MethodTrait.EFFECTS not in fit.method.traits() or not len(fit.panel.pattern.treated):
            raise PanelweaveError("This needs treated units and a method that gives effects.")
        counterfactual = fit.counterfactual
        if not fit.request.effects:
            counterfactual = self.cached("effects", lambda: fit.method(fit.panel, request))
        return attrs.evolve(fit, request=request, counterfactual=counterfactual)

    @property
    def att(self) -> Target:
        """The mean effect on the treated, on the scale that was fitted."""
        fit = self.with_effects
        return self.cached("att", lambda: Target.of(_ATT, fit.panel, fit.counterfactual))

    def infer(
        self, estimand: Estimand = _ATT, variance: VarianceEstimator | None = None
    ) -> tuple[Target, Inference] | None:
        """An estimand of effects, by default their mean, with its inference on this fit.

        The variance is by default the user's, and `auto` if it cannot serve the estimand. The
        answer is None if that would be too long to run unasked.
        """
        analysis = self.mean(variance or self.variance, estimand, quick=self.quick)
        return None if analysis is None else (analysis.targets[0], analysis.inferences[0])

    def mean(
        self, variance: VarianceEstimator, estimand: Estimand = _ATT, *, quick: bool
    ) -> Analysis | None:
        """What `infer` gives, as the pipeline's own `Analysis`."""
        fit = self.with_effects
        if variance.refusal(fit.method, fit.panel, estimand) is not None:
            variance = self.auto
        target = self.att
        if estimand != _ATT:
            target = Target.of(estimand, fit.panel, fit.counterfactual)
        chosen = variance.delegate(fit, target)
        if (key := repr((estimand, chosen))) in self._inferred:
            return self._inferred[key]
        free = VarianceTrait.DECLINES in chosen.traits()
        if quick and not free and self.budget() < REPLICATIONS:
            return None
        return self.cached(key, lambda: infer(fit, [target], chosen))

    def mean_on(self, key: Hashable, panel: Panel) -> tuple[Target, Inference]:
        """The mean effect on an altered panel, which `key` names, under the user's variance.

        It has no interval if that would be too long to run unasked.
        """
        variance = self.variance
        if self.quick and self.budget() < REPLICATIONS:
            variance = NoVariance()
        elif variance.refusal(self.fit.method, panel, _ATT) is not None:
            variance = self.auto
        return self.cached((key, repr(variance)), lambda: self.analyse(panel, _ATT, variance))

    def analyse(
        self, panel: Panel, estimand: Estimand = _ATT, variance: VarianceEstimator | None = None
    ) -> tuple[Target, Inference]:
        """An estimand on another panel, fitted from scratch, with `auto`'s inference by default."""
        fit, method = self.fit, self.method
        if method.missing == "error":
            method = method.model_copy(update={"missing": "drop"})
        settings = {key: getattr(fit, key) for key in ("level", "seed", "jobs", "progress")}
        other = analyse(
            panel, method, [estimand], variance or self.auto, diagnose=False, **settings
        )
        return other.targets[0], other.inferences[0]
