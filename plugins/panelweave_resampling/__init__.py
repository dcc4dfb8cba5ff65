"""Inference by repeating a fit. It serves any method."""

from panelweave import hookimpl
from panelweave_resampling.bootstrap import Bootstrap
from panelweave_resampling.conformal import Conformal
from panelweave_resampling.jackknife import Jackknife
from panelweave_resampling.placebo import Placebo
from panelweave_resampling.real_placebo import RealPlacebo
from panelweave_resampling.scaled_placebo import ScaledPlacebo


@hookimpl
def panelweave_variances() -> list[type]:
    return [ScaledPlacebo, Placebo, Bootstrap, Jackknife, Conformal]


@hookimpl
def panelweave_designs() -> list[type]:
    return [RealPlacebo]
