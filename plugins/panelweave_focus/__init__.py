"""FOCUS: forecasts under every arm from factors with dynamics, and the parts it is made of."""

from panelweave import hookimpl
from panelweave_focus.asymptotic import FocusPlugin
from panelweave_focus.blend import Blend
from panelweave_focus.bootstrap import FocusBootstrap
from panelweave_focus.designs import FocusDgp
from panelweave_focus.forecasters import LastValue, PeriodicVar, Var
from panelweave_focus.method import Focus
from panelweave_focus.smoothing import Smoothing
from panelweave_focus.spline import SplineTrend
from panelweave_focus.subspaces import PairwisePca, RefinedPca


@hookimpl
def panelweave_methods() -> list[type]:
    return [Focus]


@hookimpl
def panelweave_subspaces() -> list[type]:
    return [PairwisePca, RefinedPca]


@hookimpl
def panelweave_forecasters() -> list[type]:
    return [Blend, Smoothing, Var, PeriodicVar, SplineTrend, LastValue]


@hookimpl
def panelweave_variances() -> list[type]:
    return [FocusPlugin, FocusBootstrap]


@hookimpl
def panelweave_designs() -> list[type]:
    return [FocusDgp]
