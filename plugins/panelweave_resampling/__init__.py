"""Inference by repeating a fit. It serves any method."""

from panelweave import hookimpl
from panelweave_resampling.bootstrap import Bootstrap
from panelweave_resampling.conformal import Conformal
from panelweave_resampling.jackknife import Jackknife
from panelweave_resampling.placebo import Placebo


@hookimpl
def panelweave_variances() -> list[type]:
    return [Placebo, Bootstrap, Jackknife, Conformal]
