"""The pluggy hooks. Each only registers: it returns classes, or presets, of one kind."""

from collections.abc import Iterable

import pluggy

hookspec = pluggy.HookspecMarker("panelweave")
hookimpl = pluggy.HookimplMarker("panelweave")

HOOKS = {
    "method": "panelweave_methods",
    "weight_learner": "panelweave_weight_learners",
    "subspace": "panelweave_subspaces",
    "forecaster": "panelweave_forecasters",
    "reducer": "panelweave_reducers",
    "variance": "panelweave_variances",
    "estimand": "panelweave_estimands",
    "diagnostic": "panelweave_diagnostics",
    "plot": "panelweave_plots",
    "design": "panelweave_designs",
    "dataset": "panelweave_datasets",
}


@hookspec
def panelweave_methods() -> Iterable[object] | None:
    """Subclasses of Method."""


@hookspec
def panelweave_weight_learners() -> Iterable[object] | None:
    """Subclasses of WeightLearner."""


@hookspec
def panelweave_subspaces() -> Iterable[object] | None:
    """Subclasses of SubspaceEstimator."""


@hookspec
def panelweave_forecasters() -> Iterable[object] | None:
    """Subclasses of Forecaster."""


@hookspec
def panelweave_reducers() -> Iterable[object] | None:
    """Subclasses of MaskReducer."""


@hookspec
def panelweave_variances() -> Iterable[object] | None:
    """Subclasses of VarianceEstimator."""


@hookspec
def panelweave_estimands() -> Iterable[object] | None:
    """Subclasses of Estimand."""


@hookspec
def panelweave_designs() -> Iterable[object] | None:
    """Subclasses of Design."""


@hookspec
def panelweave_diagnostics() -> Iterable[object] | None:
    """Subclasses of Diagnostic."""


@hookspec
def panelweave_plots() -> Iterable[object] | None:
    """Subclasses of Plot."""


@hookspec
def panelweave_datasets() -> Iterable[object] | None:
    """Subclasses of Dataset."""
