"""The fit itself: Panel in, estimates and inference out, all in NumPy."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import attrs
import numpy as np

from panelweave.core.estimand import Estimand, Rescaling, request_for
from panelweave.core.fit import Alternative, Fit, Target
from panelweave.core.method import Method
from panelweave.core.panel import Panel
from panelweave.core.parallel import single_threaded
from panelweave.core.traits import Trait
from panelweave.core.variance import Inference, VarianceEstimator
from panelweave.fitting.backtest import brief_losses, explosions
from panelweave.fitting.choosing import Auto
from panelweave.fitting.estimands.arms import Forecasts
from panelweave.fitting.screening import recalling, screen
from panelweave.fitting.stages import staged, unstaged

_CELLS_WORTH_THREADS = 1_000_000


@attrs.frozen(eq=False)
class Analysis:
    """A fit and, for each estimand, its target, the variance that served it and the inference.

    `riders` are analyses of one estimand each, which were not asked for but shared the refits.
    """

    fit: Fit
    targets: tuple[Target, ...]
    variances: tuple[VarianceEstimator, ...]
    inferences: tuple[Inference, ...]
    riders: tuple["Analysis", ...] = ()

    def part(self, start: int, stop: int) -> "Analysis":
        """The analysis of some of the estimands."""
        at = slice(start, stop)
        return Analysis(self.fit, self.targets[at], self.variances[at], self.inferences[at])

    def warnings(self) -> list[str]:
        panel, found = self.fit.panel, self.fit.counterfactual
        estimands = [target.estimand for target in self.targets]
        notes = [*panel.notes, *found.notes, *unstaged(self.fit.method).remarks(panel, estimands)]
        for target, inference in zip(self.targets, self.inferences, strict=True):
            notes += [*target.estimand.remarks(panel, found), *inference.notes]
        return list(dict.fromkeys(notes))


def analyse(
    panel: Panel,
    method: Method,
    estimands: Sequence[Estimand],
    variance: VarianceEstimator,
    *,
    level: float = 0.95,
    alternative: Alternative = "two-sided",
    seed: int = 0,
    jobs: int = 1,
    diagnose: bool = True,
    progress: bool = False,
    riders: Callable[[Fit, Sequence[Target], VarianceEstimator], list[Target]] | None = None,
) -> Analysis:
    """Screen, fit, evaluate the estimands and quantify their uncertainty."""
    request = request_for(estimands, diagnose)
    method = method.serving(request)
    panel = screen(panel, method, estimands, variance)
    method = staged(_with_refill(method, panel, variance), panel, estimands)
    threads = single_threaded() if panel.outcomes.size < _CELLS_WORTH_THREADS else nullcontext()
    with threads, recalling(panel.notes):
        found = method(panel, request)
        fit = Fit(method, panel, request, found, level, seed, jobs, progress, alternative)
        if diagnose and request.horizon:
            fit = _with_forecasts_checked(fit, estimands)
        asked = [Target.of(estimand, panel, fit.counterfactual) for estimand in estimands]
        whole = infer(fit, asked + (riders(fit, asked, variance) if riders else []), variance)
    extra = tuple(whole.part(at, at + 1) for at in range(len(asked), len(whole.targets)))
    return attrs.evolve(whole.part(0, len(asked)), riders=extra)


def _with_refill(method: Method, panel: Panel, variance: VarianceEstimator) -> Method:
    """Published tables rest on the classical variances, so those fill each refit afresh."""
    quick = variance.scaled if isinstance(variance, Auto) else Trait.SCALED in variance.traits()
    if not quick or panel.complete or method.missing != "impute" or method.refill:
        return method
    return method.model_copy(update={"refill": "updated"})


def _with_forecasts_checked(fit: Fit, estimands: Sequence[Estimand]) -> Fit:
    asked = any(isinstance(each, Forecasts) and each.check for each in estimands)
    notes = (*fit.counterfactual.notes, *explosions(fit), *(brief_losses(fit) if asked else ()))
    return attrs.evolve(fit, counterfactual=attrs.evolve(fit.counterfactual, notes=notes))


def infer(fit: Fit, targets: Sequence[Target], variance: VarianceEstimator) -> Analysis:
    """Inference on an existing fit. Estimands with the same variance share its replications."""
    scales = [target.estimand.rescale(fit.panel, target.functional) for target in targets]
    targets = [
        target if scale is None else attrs.evolve(target, estimates=target.estimates + scale.shift)
        for target, scale in zip(targets, scales, strict=True)
    ]
    chosen = [variance.delegate(fit, target) for target in targets]
    found: dict[int, Inference] = {}
    for place, estimator in enumerate(chosen):
        if place not in found:
            same = [other for other, each in enumerate(chosen) if each == estimator]
            served = [targets[at] for at in same]
            # Refits for periods inside the panel are spared the forecasts.
            ahead = request_for(target.estimand for target in served).horizon
            request = fit.request if ahead else attrs.evolve(fit.request, horizon=0)
            asked = attrs.evolve(fit, request=request)
            found.update(zip(same, estimator(asked, served), strict=True))
    pairs = [rescaled(target, found[place], scales[place]) for place, target in enumerate(targets)]
    return Analysis(fit, tuple(t for t, _ in pairs), tuple(chosen), tuple(i for _, i in pairs))


def rescaled(target: Target, found: Inference, scale: Rescaling | None) -> tuple[Target, Inference]:
    """A target and its inference on the scale that the estimand reports."""
    if scale is None:
        return target, found
    ends = scale.function(found.lower), scale.function(found.upper)
    slope = scale.slope(target.estimates) if callable(scale.slope) else scale.slope
    found = attrs.evolve(
        found,
        se=found.se * np.abs(slope),
        lower=np.where(slope < 0, ends[1], ends[0]),
        upper=np.where(slope < 0, ends[0], ends[1]),
        p_value=found.p_value if scale.tests else np.full(len(target.keys), np.nan),
    )
    return attrs.evolve(target, estimates=scale.function(target.estimates)), found
