"""From a panel to estimates with intervals, for `run` and for the studies and checks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from panelweave.core.memory import within_memory
from panelweave.core.panel import Panel
from panelweave.core.parallel import single_threaded
from panelweave.estimands.interface import Estimand, request_for
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.methods.request import Request
from panelweave.pipeline.inference import Analysis, infer
from panelweave.pipeline.screening import recalling, screen
from panelweave.pipeline.stages import staged
from panelweave.resampling.fit import Fit
from panelweave.variances.interface import VarianceEstimator, VarianceTrait

_CELLS_WORTH_THREADS = 1_000_000


def prepare(
    method: Method, panel: Panel, estimands: Sequence[Estimand], variance: VarianceEstimator
) -> Method:
    """The method as it is run: with its forecaster and way of refilling, in stages if need be."""
    method = method.serving(request_for(estimands))
    return staged(with_refill(method, panel, variance), panel, estimands)


@contextmanager
def fitting(panel: Panel) -> Iterator[None]:
    """Hold BLAS to one thread on a small panel, and explain what goes wrong inside."""
    threads = single_threaded() if panel.outcomes.size < _CELLS_WORTH_THREADS else nullcontext()
    advice = "Choose a lighter `method` or `variance`, fewer `estimands`, or fewer periods."
    with threads, recalling(panel.notes), within_memory("The fit", advice):
        yield


def first_fit(method: Method, panel: Panel, request: Request, **settings: Any) -> Fit:
    """Call the method, which projects out covariates, fills holes, fits and forecasts."""
    return Fit(method, panel, request, method(panel, request), **settings)


def analyse(
    panel: Panel,
    method: Method,
    estimands: Sequence[Estimand],
    variance: VarianceEstimator,
    *,
    diagnose: bool = True,
    **settings: Any,
) -> Analysis:
    """The steps of `run` from screening to inference. `settings` are those of a Fit."""
    panel, request = screen(panel, method, estimands, variance), request_for(estimands, diagnose)
    method = prepare(method, panel, estimands, variance)
    with fitting(panel):
        fit = first_fit(method, panel, request, **settings)
        targets = [Target.of(estimand, panel, fit.counterfactual) for estimand in estimands]
        return infer(fit, targets, variance)


def with_refill(method: Method, panel: Panel, variance: VarianceEstimator) -> Method:
    """The method, with the way of filling holes in refits that suits the variance.

    Published tables rest on the classical variances, so those fill each refit afresh.
    """
    undecided = not panel.complete and method.missing == "impute" and method.refill is None
    if undecided and VarianceTrait.SCALED in variance.traits():
        return method.model_copy(update={"refill": "updated"})
    return method
