"""The answer that every view leads with: the mean effect, as a percent and as a total."""

import re
from collections.abc import Iterator
from contextlib import suppress

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.estimand import Estimand
from panelweave.core.fit import Fit, Target
from panelweave.core.variance import Inference
from panelweave.fitting.analysis import Analysis, rescaled
from panelweave.fitting.estimands.scaled import Percent, Total
from panelweave.fitting.refits import Refits
from panelweave.fitting.rows import estimate_rows

_NAMED_AS_LOG = re.compile(r"^(l_|ln|log(?!i))|[_ .](log|ln)$", re.IGNORECASE)


def overall_rows(refits: Refits, *, quick: bool) -> tuple[pd.DataFrame, list[str]]:
    """The rows of `att` and of any `percent` and `total`, with `how` and `basis`; and warnings."""
    fit, att = refits.with_effects, refits.att
    if (mean := refits.mean(refits.variance, quick=quick)) is None:
        skipped = attrs.evolve(Inference.absent(1), how="not run")
        mean = Analysis(fit, (att,), (refits.variance,), (skipped,))
    found = mean.inferences[0]
    pairs = [(att, found)]
    for estimand in _restatements(fit):
        with suppress(PanelweaveError):
            target = Target.of(estimand, fit.panel, fit.counterfactual)
            scale = estimand.rescale(fit.panel, target.functional)
            shifted = attrs.evolve(
                target, estimates=target.estimates + (scale.shift if scale else 0)
            )
            # A total of logs weighs the cells anew, so the mean's interval is not its own.
            same = isinstance(estimand, Percent) or fit.panel.labels.transform is None
            pairs.append(rescaled(shifted, found if same else Inference.absent(1), scale))
    targets, inferences = zip(*pairs, strict=True)
    rows = estimate_rows(attrs.evolve(mean, targets=targets, inferences=inferences))
    return rows.assign(how=found.how, basis=found.basis), list(found.notes)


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
