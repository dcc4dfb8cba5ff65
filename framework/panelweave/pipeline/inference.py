"""Gives a fit's estimates their intervals, on the scale that each estimand reports."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.estimands.interface import Estimand, EstimandTrait, Rescaling, request_for
from panelweave.estimands.target import Target
from panelweave.pipeline.leads import with_held_out_leads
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
    extras: tuple[Analysis, ...] = ()

    def part(self, start: int, stop: int) -> Analysis:
        """The analysis of some of the estimands."""
        at = slice(start, stop)
        return Analysis(self.fit, self.targets[at], self.variances[at], self.inferences[at])

    def asked_for(self, count: int) -> Analysis:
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


class CompoundEstimand(Estimand):
    """An estimand whose rows or intervals take more than one pass of the variance.

    Examples are a ratio of two estimated totals, and rows that are adjusted for their number.
    """

    @abstractmethod
    def conclude(
        self, fit: Fit, target: Target, inference: Inference, variance: VarianceEstimator
    ) -> tuple[Target, Inference]:
        """The rows to report, from the `inference` that `variance` gave for this one's `target`."""


def infer(fit: Fit, targets: Sequence[Target], variance: VarianceEstimator) -> Analysis:
    """Inference on an existing fit. Estimands with the same variance share its replications."""
    wants_leads = [EstimandTrait.LEADS in target.estimand.traits() for target in targets]
    extended, lead_notes = with_held_out_leads(fit) if any(wants_leads) else (fit, [])
    fits = [extended if leads else fit for leads in wants_leads]
    targets = [
        _with_leads(extended, target, variance) if leads else target
        for target, leads in zip(targets, wants_leads, strict=True)
    ]
    scales = [target.estimand.rescale(fit.panel, target.functional) for target in targets]
    targets = [target.shifted(scale) for target, scale in zip(targets, scales, strict=True)]
    chosen = [variance.delegate(*pair) for pair in zip(fits, targets, strict=True)]
    reported = []
    for at, inference in enumerate(_shared_inferences(fits, targets, chosen)):
        inference = _without_base(targets[at], inference).noting(*lead_notes * wants_leads[at])
        target, inference = rescaled(targets[at], inference, scales[at], chosen[at])
        if isinstance(target.estimand, CompoundEstimand):
            target, inference = target.estimand.conclude(fits[at], target, inference, chosen[at])
        reported.append((target, inference))
    final_targets, inferences = zip(*reported, strict=True)
    return Analysis(fit, final_targets, tuple(chosen), inferences)


def _with_leads(fit: Fit, target: Target, variance: VarianceEstimator) -> Target:
    if reason := variance.refusal(fit.method, fit.panel, target.estimand):
        raise PanelweaveError(
            f"variance: {variance.name!r} cannot serve held-out leads, which come from several "
            f'fits: {reason}. Use "auto".'
        )
    return Target.of(target.estimand, fit.panel, fit.counterfactual)


def _shared_inferences(
    fits: Sequence[Fit], targets: Sequence[Target], chosen: Sequence[VarianceEstimator]
) -> list[Inference]:
    """Each target's inference, with one call for all that have the same fit and variance."""
    inferences: dict[int, Inference] = {}
    pairs = list(zip(fits, chosen, strict=True))
    for place, (fit, variance) in enumerate(pairs):
        if place not in inferences:
            places = [at for at, pair in enumerate(pairs) if pair == (fit, variance)]
            served = [targets[at] for at in places]
            # Refits for periods inside the panel are spared the forecasts.
            needs_forecasts = request_for(target.estimand for target in served).horizon
            request = fit.request if needs_forecasts else attrs.evolve(fit.request, horizon=0)
            answers = variance(attrs.evolve(fit, request=request), served)
            inferences.update(zip(places, answers, strict=True))
    return [inferences[at] for at in range(len(targets))]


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
    covers_outcome = variance is not None and variance.covers_outcome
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
