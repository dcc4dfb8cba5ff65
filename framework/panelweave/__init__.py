"""Counterfactuals in panel data, composed from replaceable parts.

These are the public names. Each loads on first use, so that importing the package, and `--help`,
cost almost nothing.
"""

lazy from importlib import metadata as _metadata

lazy from . import datasets as datasets
lazy from . import testing as testing
lazy from . import toolkit as toolkit
lazy from .api import fit as fit
lazy from .core.block import Block as Block
lazy from .core.block import Reduction as Reduction
lazy from .core.block import Unidentified as Unidentified
lazy from .core.counterfactual import Counterfactual as Counterfactual
lazy from .core.counterfactual import Patch as Patch
lazy from .core.errors import PanelweaveError as PanelweaveError
lazy from .core.notes import Note as Note
lazy from .core.panel import Panel as Panel
lazy from .core.panel import Pattern as Pattern
lazy from .core.subspace import Subspace as Subspace
lazy from .core.weights import Characteristics as Characteristics
lazy from .core.weights import WeightProblem as WeightProblem
lazy from .core.weights import Weights as Weights
lazy from .data.dataset import Dataset as Dataset
lazy from .data.demo import demo_data as demo_data
lazy from .data.reading import read_panel as read_panel
lazy from .data.spec import DataConfig as DataConfig
lazy from .diagnostics.interface import Caption as Caption
lazy from .diagnostics.interface import Diagnosis as Diagnosis
lazy from .diagnostics.interface import Diagnostic as Diagnostic
lazy from .diagnostics.refits import Refitter as Refitter
lazy from .estimands.functional import Functional as Functional
lazy from .estimands.functional import Term as Term
lazy from .estimands.functional import effect_term as effect_term
lazy from .estimands.functional import opening_patches as opening_patches
lazy from .estimands.interface import Estimand as Estimand
lazy from .estimands.interface import EstimandTrait as EstimandTrait
lazy from .estimands.presentation import Presentation as Presentation
lazy from .estimands.target import Target as Target
lazy from .methods.interface import Method as Method
lazy from .methods.interface import Request as Request
lazy from .methods.traits import MethodTrait as MethodTrait
lazy from .numerics.spectral import choose_rank as choose_rank
lazy from .parts.component import Component as Component
lazy from .parts.component import slot as slot
lazy from .parts.forecaster import Forecast as Forecast
lazy from .parts.forecaster import Forecaster as Forecaster
lazy from .parts.forecaster import ForecasterTrait as ForecasterTrait
lazy from .parts.hooks import hookimpl as hookimpl
lazy from .parts.preset import Preset as Preset
lazy from .parts.reducer import MaskReducer as MaskReducer
lazy from .parts.reducer import ReducerTrait as ReducerTrait
lazy from .parts.registry import register as register
lazy from .parts.subspace_estimator import SubspaceEstimator as SubspaceEstimator
lazy from .parts.subspace_estimator import SubspaceTrait as SubspaceTrait
lazy from .parts.weight_learner import LearnerTrait as LearnerTrait
lazy from .parts.weight_learner import WeightLearner as WeightLearner
lazy from .pipeline.inference import CompoundEstimand as CompoundEstimand
lazy from .report.canvas import Canvas as Canvas
lazy from .report.plot_interface import Plot as Plot
lazy from .report.plots import overlay as overlay
lazy from .report.side_by_side import side_by_side as side_by_side
lazy from .resampling.fit import Fit as Fit
lazy from .result import Result as Result
lazy from .result import load as load
lazy from .running import run as run
lazy from .studies.compare import compare as compare
lazy from .studies.design import Design as Design
lazy from .studies.design import Draw as Draw
lazy from .studies.planning.plan import plan as plan
lazy from .studies.planning.result import Plan as Plan
lazy from .studies.study import study as study
lazy from .studies.vary import vary as vary
lazy from .traits import Trait as Trait
lazy from .variances.inference import Inference as Inference
lazy from .variances.interface import Preference as Preference
lazy from .variances.interface import VarianceEstimator as VarianceEstimator
lazy from .variances.interface import VarianceTrait as VarianceTrait

__all__ = [name for name in globals() if not name.startswith("_")]


def __getattr__(name: str) -> str:
    if name != "__version__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _metadata.version(__name__)
