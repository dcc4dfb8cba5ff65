"""Synthetic Interventions, and the parts it is made of."""

from panelweave import hookimpl
from panelweave_si.any_pattern import SNN, AnyPattern
from panelweave_si.by_arm import ByArm
from panelweave_si.design import SiCoverage, SiSimulation
from panelweave_si.method import SyntheticInterventions
from panelweave_si.pcr import Pcr, SubsetPcr
from panelweave_si.penalised import L1Ball, Ridge
from panelweave_si.svd import Svd
from panelweave_si.unfoldings import Unfoldings
from panelweave_si.variance import SiPlugin, TwoSided


@hookimpl
def panelweave_methods() -> list[object]:
    return [SyntheticInterventions, SNN]


@hookimpl
def panelweave_weight_learners() -> list[type]:
    return [Pcr, SubsetPcr, Ridge, L1Ball]


@hookimpl
def panelweave_subspaces() -> list[type]:
    return [Svd]


@hookimpl
def panelweave_reducers() -> list[type]:
    return [ByArm, AnyPattern]


@hookimpl
def panelweave_variances() -> list[type]:
    return [SiPlugin, TwoSided]


@hookimpl
def panelweave_diagnostics() -> list[type]:
    return [Unfoldings]


@hookimpl
def panelweave_designs() -> list[type]:
    return [SiSimulation, SiCoverage]
