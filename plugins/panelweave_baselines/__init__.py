"""What the papers compare against: matrix completion and singular spectrum analysis."""

from panelweave import hookimpl
from panelweave_baselines.mc_nnm import McNnm
from panelweave_baselines.mssa import Mssa
from panelweave_baselines.soft_impute import SoftImpute


@hookimpl
def panelweave_methods() -> list[type]:
    return [McNnm, Mssa]


@hookimpl
def panelweave_subspaces() -> list[type]:
    return [SoftImpute]
