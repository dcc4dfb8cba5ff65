"""The answer that every view leads with: the mean effect, as a percent and as a total."""

import functools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.diagnostics.refits import NOT_RUN, Refitter
from panelweave.estimands.averages import Att
from panelweave.estimands.interface import Estimand
from panelweave.estimands.scaled import Percent, Total
from panelweave.estimands.target import Target
from panelweave.pipeline.analysis import Analysis, rescaled
from panelweave.resampling.fit import Fit
from panelweave.tables.estimates import estimate_rows
from panelweave.variances.interface import Inference, VarianceEstimator

_NAMED_AS_LOG = re.compile(r"^(l_|ln|log(?!i))|[_ .](log|ln)$", re.IGNORECASE)


def headline_targets(
    fit: Fit, asked: Sequence[Target], variance: VarianceEstimator
) -> list[Target]:
    """The targets of the answer that were not asked for, if the others' refits can serve them."""
    if not fit.request.effects:
        return []
    wanted = (Att(), *filter(functools.partial(_stands_alone, fit), _restatements(fit)))
    lacking, found = [each for each in wanted if all(each != t.estimand for t in asked)], []
    used = [variance.delegate(fit, target) for target in asked] if lacking else []
    refitting = [each for each in used if "replications" in type(each).model_fields]
    for estimand in lacking if refitting else ():
        with suppress(PanelweaveError):
            target = Target.of(estimand, fit.panel, fit.counterfactual)
            chosen = variance.delegate(fit, target)
            if chosen in refitting and not chosen.refusal(fit.method, fit.panel, estimand):
                found.append(target)
    return found


def overall_rows(refits: Refitter, *, quick: bool) -> tuple[pd.DataFrame, list[str]]:
    """The rows of `att` and of any `percent` and `total`, with `how` and `basis`; and warnings."""
    fit, att = refits.with_effects, refits.att
    skipped = attrs.evolve(Inference.absent(1), how=NOT_RUN)
    mean = refits.mean(refits.variance, quick=quick)
    found = mean.inferences[0] if mean else skipped
    pairs = [(att, found)]
    for estimand in _restatements(fit):
        with suppress(PanelweaveError):
            alone = _stands_alone(fit, estimand)
            if alone and (own := refits.mean(refits.variance, estimand, quick=quick)):
                pairs.append((own.targets[0], own.inferences[0]))
                continue
            target = Target.of(estimand, fit.panel, fit.counterfactual)
            scale = estimand.rescale(fit.panel, target.functional)
            if scale is not None:
                target = attrs.evolve(target, estimates=target.estimates + scale.shift)
            pairs.append(rescaled(target, skipped if alone else found, scale))
    targets, inferences = zip(*pairs, strict=True)
    rows = estimate_rows(Analysis(fit, targets, (), inferences))
    how = [each.how for each in inferences]
    return rows.assign(how=how, basis=found.basis), list(found.notes)


def _stands_alone(fit: Fit, estimand: Estimand) -> bool:
    """A total of logs weighs the cells anew, so the mean's interval is not its own."""
    return isinstance(estimand, Total) and fit.panel.labels.transform is not None


def named_as_log(outcome: str) -> bool:
    """Whether a column's name says that it holds logs: `log_wage`, `l_price`, `gdp_ln`."""
    return bool(_NAMED_AS_LOG.search(outcome))


def _restatements(fit: Fit) -> Iterator[Estimand]:
    """Percents need amounts, and totals equal weights. Of logs, both would mislead."""
    panel = fit.panel
    if panel.labels.transform is None and named_as_log(panel.labels.outcomes[0]):
        return
    if panel.labels.transform is not None or np.fmin.reduce(panel.y, axis=None) >= 0:
        yield Percent()
    if np.ptp(panel.weights[panel.pattern.treated]) == 0:
        yield Total()
