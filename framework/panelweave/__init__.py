"""Counterfactuals in panel data, composed from replaceable parts.

Names load on first use, so that importing the package, and `--help`, cost almost nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from panelweave.core.component import Component as Component
    from panelweave.core.component import slot as slot
    from panelweave.core.counterfactual import Counterfactual as Counterfactual
    from panelweave.core.counterfactual import Patch as Patch
    from panelweave.core.design import Design as Design
    from panelweave.core.design import Draw as Draw
    from panelweave.core.errors import PanelweaveError as PanelweaveError
    from panelweave.core.estimand import Estimand as Estimand
    from panelweave.core.estimand import Functional as Functional
    from panelweave.core.estimand import Term as Term
    from panelweave.core.estimand import effect_term as effect_term
    from panelweave.core.fit import Fit as Fit
    from panelweave.core.fit import Target as Target
    from panelweave.core.forecaster import Forecast as Forecast
    from panelweave.core.forecaster import Forecaster as Forecaster
    from panelweave.core.hooks import hookimpl as hookimpl
    from panelweave.core.method import Method as Method
    from panelweave.core.method import Request as Request
    from panelweave.core.panel import Panel as Panel
    from panelweave.core.panel import Pattern as Pattern
    from panelweave.core.reducer import Block as Block
    from panelweave.core.reducer import MaskReducer as MaskReducer
    from panelweave.core.reducer import Reduction as Reduction
    from panelweave.core.reducer import Unidentified as Unidentified
    from panelweave.core.registry import register as register
    from panelweave.core.subspace import Subspace as Subspace
    from panelweave.core.subspace import SubspaceEstimator as SubspaceEstimator
    from panelweave.core.variance import Inference as Inference
    from panelweave.core.variance import VarianceEstimator as VarianceEstimator
    from panelweave.core.weights import WeightLearner as WeightLearner
    from panelweave.core.weights import WeightProblem as WeightProblem
    from panelweave.core.weights import Weights as Weights
    from panelweave.fitting.demo import demo_data as demo_data
    from panelweave.fitting.result import Result as Result
    from panelweave.fitting.running import fit as fit
    from panelweave.fitting.running import run as run
    from panelweave.numerics.spectral import choose_rank as choose_rank
    from panelweave.report.side_by_side import side_by_side as side_by_side
    from panelweave.report.storage import load as load
    from panelweave.studies.compare import compare as compare
    from panelweave.studies.study import study as study

_HOMES = {
    "core.component": "Component slot",
    "core.counterfactual": "Counterfactual Patch",
    "core.design": "Design Draw",
    "core.errors": "PanelweaveError",
    "core.estimand": "Estimand Functional Term effect_term",
    "core.fit": "Fit Target",
    "core.forecaster": "Forecast Forecaster",
    "core.hooks": "hookimpl",
    "core.method": "Method Request",
    "core.panel": "Panel Pattern",
    "core.reducer": "Block MaskReducer Reduction Unidentified",
    "core.registry": "register",
    "core.subspace": "Subspace SubspaceEstimator",
    "core.variance": "Inference VarianceEstimator",
    "core.weights": "WeightLearner WeightProblem Weights",
    "fitting.demo": "demo_data",
    "fitting.result": "Result",
    "fitting.running": "fit run",
    "numerics.spectral": "choose_rank",
    "report.side_by_side": "side_by_side",
    "report.storage": "load",
    "studies.compare": "compare",
    "studies.study": "study",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_MODULES)
