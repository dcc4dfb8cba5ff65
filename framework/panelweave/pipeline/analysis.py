"""The fit itself: Panel in, estimates and inference out, all in NumPy."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.core.parallel import single_threaded
from panelweave.estimands.interface import Estimand, Rescaling, request_for
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.pipeline.screening import recalling, screen
from panelweave.pipeline.stages import staged, unstaged
from panelweave.resampling.fit import Alternative, Fit
from panelweave.variances.auto import Auto
from panelweave.variances.interface import Inference, VarianceEstimator, VarianceTrait

_CELLS_WORTH_THREADS = 1_000_000


@attrs.frozen(eq=False)
class Analysis:
    """A fit and, for each estimand, its target, the variance that served it and the inference.

    `extras` are analyses of one estimand each, which were not asked for but shared the refits.
    """

    fit: Fit
    targets: tuple[Target, ...]
    variances: tuple[VarianceEstimator, ...]
    inferences: tuple[Inference, ...]
    extras: tuple["Analysis", ...] = ()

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
    extra_targets: Callable[[Fit, Sequence[Target], VarianceEstimator], list[Target]] | None = None,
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
        asked = [Target.of(estimand, panel, fit.counterfactual) for estimand in estimands]
        whole = infer(
            fit, asked + (extra_targets(fit, asked, variance) if extra_targets else []), variance
        )
    extra = tuple(whole.part(at, at + 1) for at in range(len(asked), len(whole.targets)))
    return attrs.evolve(whole.part(0, len(asked)), extras=extra)


def _with_refill(method: Method, panel: Panel, variance: VarianceEstimator) -> Method:
    """Published tables rest on the classical variances, so those fill each refit afresh."""
    quick = (
        variance.scaled if isinstance(variance, Auto) else VarianceTrait.SCALED in variance.traits()
    )
    if not quick or panel.complete or method.missing != "impute" or method.refill:
        return method
    return method.model_copy(update={"refill": "updated"})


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
