"""For each kind of part: how to run it on a sample, and read its answer as one array."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, Index
from panelweave.parts.catalogue import needs_options
from panelweave.parts.component import Component
from panelweave.parts.registry import registry
from panelweave.pipeline.analysis import analyse
from panelweave.pipeline.inference import Analysis
from panelweave.testing.samples import (
    ORDER,
    PERIODS,
    UNITS,
    noise,
    sample_panel,
    weight_problem,
    with_role,
)
from panelweave.variances.interface import VarianceEstimator


@attrs.frozen(eq=False)
class Probe:
    """A part's answer, with units back in their first order, and its inputs after and before."""

    answer: Floats
    inputs: tuple[tuple[Any, Any], ...] = ()


def fit_method(method: Method, panel: Panel) -> Counterfactual:
    """Every kind of patch that a method offers. Forecasts take no covariates."""
    traits = method.traits()
    forecasts = MethodTrait.FORECASTS in traits and not len(panel.covariates)
    request = Request(MethodTrait.EFFECTS in traits, MethodTrait.ARMS in traits, 2 * forecasts)
    return method(panel, request)


def method_panel(method: Method, panel: Panel | None = None) -> Panel:
    """The sample panel, or another, with the further data that a method takes."""
    traits = method.traits()
    panel = panel or sample_panel(layers=2 if MethodTrait.LAYERS in traits else 1)
    for role in {MethodTrait.BASELINE, MethodTrait.PREDICTORS} & traits:
        panel = with_role(panel, role, noise(len(panel.y), 2))
    return panel


def modelled(counterfactual: Counterfactual, panel: Panel, order: Index = ORDER) -> Floats:
    """(3, arms, N, T + 2): the cells of the patches, arms and forecasts, and zero elsewhere."""
    answer = np.zeros((3, 2, UNITS, PERIODS + 2))
    groups = counterfactual.patches, counterfactual.arms, counterfactual.forecasts
    for cells, patches in zip(answer, groups, strict=True):
        for patch in patches:
            rows, columns = order[patch.block.rows], patch.block.columns
            cells[patch.block.arm][np.ix_(rows, columns)] = patch.cells(panel, columns)
    return answer


def default_methods() -> Iterator[Method]:
    """The registered methods: first the framework's own, and of those the quickest to refit."""
    methods = [method() for method in registry.of("method").values() if not needs_options(method)]

    def rank(method: Method) -> tuple[bool, ...]:
        own = registry.provider(type(method)).startswith("panelweave ")
        holds_methods = Method in method.slots().values()
        return not own, holds_methods, MethodTrait.BATCHED not in method.traits()

    return iter(sorted(methods, key=rank))


def host(part: Component, *panels: Panel, **settings: Any) -> Analysis:
    """An analysis with an estimand or a variance, on the first method and panel that it accepts."""
    reasons = []
    variance = part if isinstance(part, VarianceEstimator) else VarianceEstimator.build("none")
    for panel, method in itertools.product(panels or hosting_panels(), default_methods()):
        names = [part] if isinstance(part, Estimand) else method.default_estimands()
        estimands = [Estimand.build(name) for name in names]
        if all(user.needs.keys() <= method.traits() for user in (part, *estimands)):
            try:
                return analyse(panel, method, estimands, variance, diagnose=False, **settings)
            except PanelweaveError as refusal:
                reasons.append(str(refusal))
    raise PanelweaveError(f"No registered method can host it. {' '.join(reasons[:1])}")


def hosting_panels() -> list[Panel]:
    """Staggered adoption, one treated unit, and two arms with a spend."""
    staggered = sample_panel()
    arms = staggered.pattern.arms[0] * np.resize([1, 2], UNITS)[:, None].astype(np.int8)
    labels = attrs.evolve(staggered.labels, arms=("control", "a", "b"), spend="spend")
    with_arms = attrs.evolve(Panel.of(staggered.y, arms, labels), spend=1.0 * (arms > 0))
    return [staggered, sample_panel((26,)), with_arms]


def _learner(part: Any, order: Index) -> Probe:
    problem, fresh = (weight_problem(order, sum_to_one=True, penalty=0.1) for _ in range(2))
    answer = part(problem).dense()[np.argsort(order)]
    return Probe(answer, ((problem.donors, fresh.donors), (problem.targets, fresh.targets)))


def _subspace(part: Any, order: Index) -> Probe:
    matrix = sample_panel(()).y[order]
    subspace = part(given := matrix.copy())
    approximation = subspace.left * subspace.values @ subspace.right.T
    return Probe(approximation[np.argsort(order)], ((given, matrix),))


def _forecaster(part: Any, order: Index) -> Probe:
    chosen = order[order < 3]
    series = np.random.default_rng(0).normal(size=(60, 3))[:, chosen]
    forecast = part(given := series.copy(), 3, 4)
    return Probe(forecast.mean[:, np.argsort(chosen)], ((given, series),))


def _reducer(part: Any, order: Index) -> Probe:
    pattern, fresh = (sample_panel().take(order).pattern for _ in range(2))
    answer = np.zeros((UNITS, UNITS, PERIODS))
    for block in part(pattern).blocks:
        answer[np.ix_(order[block.rows], order[block.donors], block.columns)] += len(block.anchors)
    return Probe(answer, ((pattern.adoption, fresh.adoption), (pattern.eligible, fresh.eligible)))


def _method(part: Any, order: Index) -> Probe:
    panel = method_panel(part).take(order)
    answer = modelled(fit_method(part, panel), panel, order)
    return Probe(answer, ((panel.weights, np.ones(UNITS)),))


def _hosted(part: Any, order: Index) -> Probe:
    analysis = host(part, *(panel.take(order) for panel in hosting_panels()))
    answer = np.array([analysis.targets[0].estimates, analysis.inferences[0].se])
    return Probe(answer, ((analysis.fit.panel.weights, np.ones(UNITS)),))


def _design(part: Any, order: Index) -> Probe:
    draw = part.draw(np.random.default_rng(0))
    request = draw.estimand.ask(Request(effects=False))
    if request.effects and not len(draw.panel.pattern.treated):
        raise PanelweaveError("Its estimand needs treated units, and its panel has none.")
    if draw.truth.ndim != 1 or not np.isfinite(draw.truth).any():
        raise PanelweaveError("Its truth must be a vector by key with at least one number.")
    return Probe(np.append(draw.panel.outcomes, draw.truth))


PROBES: dict[str, Callable[[Any, Index], Probe]] = {
    "weight_learner": _learner,
    "subspace": _subspace,
    "forecaster": _forecaster,
    "reducer": _reducer,
    "method": _method,
    "variance": _hosted,
    "estimand": _hosted,
    "design": _design,
}


def probe(part: Component, order: Index = ORDER) -> Probe:
    return PROBES[part.kind](part, order)
