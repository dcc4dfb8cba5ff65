"""Gives a fit's estimates their intervals, on the scale that each estimand reports."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.notes import Note
from panelweave.estimands.interface import Rescaling, request_for
from panelweave.estimands.target import Target
from panelweave.pipeline.stages import unstaged
from panelweave.resampling.fit import Fit
from panelweave.variances.interface import Inference, VarianceEstimator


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

    def asked_for(self, count: int) -> "Analysis":
        """The analysis of the first `count` estimands, with the others as its `extras`."""
        extras = tuple(self.part(at, at + 1) for at in range(count, len(self.targets)))
        return attrs.evolve(self.part(0, count), extras=extras)

    def warnings(self) -> list[str]:
        """The notes of the data, the method, the estimands and the variances, each once."""
        panel, counterfactual = self.fit.panel, self.fit.counterfactual
        estimands = [target.estimand for target in self.targets]
        notes = [*panel.notes, *counterfactual.notes]
        notes += unstaged(self.fit.method).remarks(panel, estimands)
        for target, inference in zip(self.targets, self.inferences, strict=True):
            notes += [*target.estimand.remarks(panel, counterfactual), *inference.notes]
        return [Note.of(note) for note in dict.fromkeys(notes)]


def infer(fit: Fit, targets: Sequence[Target], variance: VarianceEstimator) -> Analysis:
    """Inference on an existing fit. Estimands with the same variance share its replications."""
    scales = [target.estimand.rescale(fit.panel, target.functional) for target in targets]
    targets = [target.shifted(scale) for target, scale in zip(targets, scales, strict=True)]
    chosen = [variance.delegate(fit, target) for target in targets]
    inferences: dict[int, Inference] = {}
    for place, estimator in enumerate(chosen):
        if place not in inferences:
            places = [at for at, other in enumerate(chosen) if other == estimator]
            served = [targets[at] for at in places]
            # Refits for periods inside the panel are spared the forecasts.
            needs_forecasts = request_for(target.estimand for target in served).horizon
            request = fit.request if needs_forecasts else attrs.evolve(fit.request, horizon=0)
            answers = estimator(attrs.evolve(fit, request=request), served)
            inferences.update(zip(places, answers, strict=True))
    reported = [
        rescaled(target, _without_base(target, inferences[at]), scales[at], chosen[at])
        for at, target in enumerate(targets)
    ]
    final_targets, final_inferences = zip(*reported, strict=True)
    return Analysis(fit, final_targets, tuple(chosen), final_inferences)


def _without_base(target: Target, inference: Inference) -> Inference:
    """No interval for rows that are zero by construction, whatever the variance made of them."""
    if not target.base.any():
        return inference
    columns = {name: getattr(inference, name) for name in ("se", "lower", "upper", "p_value")}
    blanked: Any = {name: np.where(target.base, np.nan, rows) for name, rows in columns.items()}
    return attrs.evolve(inference, **blanked)


def rescaled(
    target: Target,
    inference: Inference,
    scale: Rescaling | None,
    variance: VarianceEstimator | None = None,
) -> tuple[Target, Inference]:
    """A target and its inference on the scale that the estimand reports."""
    if scale is None:
        return target, inference
    covers_outcome = getattr(variance, "interval", None) == "outcome"
    bound = scale.realised if covers_outcome and scale.realised else scale.function
    ends = bound(inference.lower), bound(inference.upper)
    slope = scale.slope(target.estimates) if callable(scale.slope) else scale.slope
    deviations, replicates = inference.deviations, inference.replicates
    inference = attrs.evolve(
        inference,
        se=inference.se * np.abs(slope),
        lower=np.where(slope < 0, ends[1], ends[0]),
        upper=np.where(slope < 0, ends[0], ends[1]),
        p_value=inference.p_value if scale.tests else np.full(len(target.keys), np.nan),
        deviations=None if deviations is None else deviations * slope,
        replicates=None if replicates is None else scale.function(replicates),
    )
    return attrs.evolve(target, estimates=scale.function(target.estimates)), inference
