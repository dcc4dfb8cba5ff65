"""Computes the rows that every view leads with: the mean effect, its percent, total and arms."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.diagnostics.refits import NOT_RUN, Refitter
from panelweave.estimands.averages import Arm, Att
from panelweave.estimands.interface import Estimand
from panelweave.estimands.scale_notes import seems_logged
from panelweave.estimands.target import Target
from panelweave.estimands.totals import Percent, Total
from panelweave.pipeline.inference import Analysis, rescaled
from panelweave.resampling.fit import Fit
from panelweave.tables.estimates import estimate_rows
from panelweave.variances.inference import Inference
from panelweave.variances.interface import VarianceEstimator, VarianceTrait


def _further_estimands(fit: Fit) -> Iterator[tuple[Estimand, bool]]:
    """What goes beside the mean effect, each with whether it is that effect on another scale.

    Percents need amounts, and totals equal weights. Of undeclared logs, both would mislead.
    """
    panel, restatements = fit.panel, list[Percent | Total]()
    if not seems_logged(panel):
        if panel.labels.transform is not None or np.fmin.reduce(panel.y, axis=None) >= 0:
            restatements.append(Percent())
        if np.ptp(panel.weights[panel.pattern.treated]) == 0:
            restatements.append(Total())
    for estimand in restatements:
        with suppress(PanelweaveError):
            resolved = estimand.resolved(panel, fit.counterfactual)
            yield resolved, not resolved.by_size
    if len(panel.labels.arms) > 2:
        yield Arm(), False


def headline_targets(
    fit: Fit, asked: Sequence[Target], variance: VarianceEstimator
) -> list[Target]:
    """The targets of the headline that were not asked for, if the others' refits can serve them."""
    if not fit.request.effects:
        return []
    wanted = [Att(), *(estimand for estimand, same in _further_estimands(fit) if not same)]
    lacking = [estimand for estimand in wanted if all(estimand != t.estimand for t in asked)]
    used = [variance.delegate(fit, target) for target in asked] if lacking else []
    refitting = [chosen for chosen in used if VarianceTrait.REFITS in chosen.traits()]
    targets = []
    for estimand in lacking if refitting else ():
        with suppress(PanelweaveError):
            target = Target.of(estimand, fit.panel, fit.counterfactual)
            chosen = variance.delegate(fit, target)
            if chosen in refitting and not chosen.refusal(fit.method, fit.panel, estimand):
                targets.append(target)
    return targets


def overall_rows(refits: Refitter, *, quick: bool) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the headline, with the columns `how` and `basis`; and their warnings."""
    fit = refits.with_effects

    def with_inference(estimand: Estimand) -> tuple[Target, Inference]:
        if analysis := refits.mean(refits.variance, estimand, quick=quick):
            return analysis.targets[0], analysis.inferences[0]
        target = Target.of(estimand, fit.panel, fit.counterfactual)
        return restated(target, attrs.evolve(Inference.absent(len(target.keys)), how=NOT_RUN))

    def restated(target: Target, inference: Inference) -> tuple[Target, Inference]:
        scale = target.estimand.rescale(fit.panel, target.functional)
        return rescaled(target.shifted(scale), inference, scale)

    lines = [with_inference(Att())]
    mean = lines[0][1]
    for estimand, same in _further_estimands(fit):
        with suppress(PanelweaveError):
            target = Target.of(estimand, fit.panel, fit.counterfactual)
            lines.append(restated(target, mean) if same else with_inference(estimand))
    targets, inferences = zip(*lines, strict=True)
    how = np.repeat([inference.how for inference in inferences], [len(t.keys) for t in targets])
    rows = estimate_rows(Analysis(fit, targets, (), inferences)).assign(how=how, basis=mean.basis)
    remarks = [note for t in targets for note in t.estimand.remarks(fit.panel, fit.counterfactual)]
    return rows, list(dict.fromkeys([*mean.notes, *remarks]))
