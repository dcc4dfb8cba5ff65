"""For each interface: a small input, and how to read a part's answer to it as one array."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import Labels
from panelweave.core.panel import Panel
from panelweave.core.weights import WeightProblem
from panelweave.estimands.interface import Estimand
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, Index
from panelweave.parts.catalogue import needs_options
from panelweave.parts.component import Component
from panelweave.parts.registry import registry
from panelweave.pipeline.analysis import Analysis, analyse
from panelweave.variances.interface import VarianceEstimator

UNITS, PERIODS = 24, 30
ORDER = np.arange(UNITS)
SHUFFLED = np.random.default_rng(1).permutation(UNITS)


def sample_panel(adoption: tuple[int, ...] = (24, 24, 24, 26, 26, 26), layers: int = 1) -> Panel:
    """The checks' panel: units u0 to u23 over periods 0 to 29, the first few of them treated.

    It has rank 3 plus noise, an effect of 2, and a unit-level column `score` of +1 and -1.
    """
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, PERIODS)) + np.sin(np.arange(PERIODS) / [[3], [5]])
    signal = 10 + rng.normal(size=(UNITS, 2)) @ rng.normal(1, 1, (layers, 2, 2)) @ factors
    starts = np.append(adoption, [PERIODS] * (UNITS - len(adoption)))
    treated = np.arange(PERIODS) >= starts[:, None]
    labels = Labels(
        np.array([f"u{number}" for number in ORDER], object),
        Calendar.counting(PERIODS),
        outcomes=tuple(f"outcome{layer}" for layer in range(layers)),
        attributes={"score": np.resize([1, -1], UNITS)},
    )
    return Panel.of(signal + 0.1 * rng.normal(size=signal.shape) + 2 * treated, treated, labels)


def weight_problem(order: Index = ORDER, **asked: Any) -> WeightProblem:
    panel = sample_panel(())
    donors, targets = panel.y[order].T.copy(), (0.6 * panel.y[:3] + 0.4 * panel.y[3:6]).T + 0.05
    return WeightProblem(donors, targets, noise=0.1, names=panel.labels.units, ids=order, **asked)


def fit_method(method: Method, panel: Panel) -> Counterfactual:
    traits = method.traits()
    return method(
        panel,
        Request(
            MethodTrait.EFFECTS in traits,
            MethodTrait.ARMS in traits,
            2 * (MethodTrait.FORECASTS in traits),
        ),
    )


def method_panel(method: Method) -> Panel:
    return sample_panel(layers=2 if MethodTrait.LAYERS in method.traits() else 1)


def _defaults(kind: str) -> Iterator[Any]:
    """The registered parts of a kind, the framework's own distribution first."""
    parts = (part for part in registry.of(kind).values() if not needs_options(part))
    for part in sorted(
        parts, key=lambda part: not registry.provider(part).startswith("panelweave ")
    ):
        yield part()


def host(part: Component, order: Index = ORDER) -> Analysis:
    """An analysis that uses an estimand or a variance, with the first method that it accepts."""
    reasons = []
    panels = (sample_panel(), sample_panel((26,)))
    for panel, method in itertools.product(panels, _defaults("method")):
        estimands = [Estimand.build(name) for name in method.default_estimands()]
        variance = part if isinstance(part, VarianceEstimator) else VarianceEstimator.build("none")
        if isinstance(part, Estimand):
            estimands = [part]
        if not all(each.needs.keys() <= method.traits() for each in (part, *estimands)):
            continue
        if (reason := variance.refusal(method, panel, estimands[0])) is None:
            return analyse(panel.take(order), method, estimands, variance, diagnose=False)
        reasons.append(reason)
    raise PanelweaveError(f"No registered method can host it. {' '.join(reasons[:1])}")


@attrs.frozen(eq=False)
class Probe:
    """A part's answer, with units put back in their first order, and the arrays it was lent."""

    answer: Floats
    lent: tuple[tuple[Floats, Floats], ...] = ()


def _learner(part: Any, order: Index) -> Probe:
    problem, fresh = (weight_problem(order, sum_to_one=True, penalty=0.1) for _ in range(2))
    answer = part(problem).dense()[np.argsort(order)]
    return Probe(answer, ((problem.donors, fresh.donors), (problem.targets, fresh.targets)))


def _subspace(part: Any, order: Index) -> Probe:
    matrix = sample_panel(()).y[order]
    found = part(lent := matrix.copy())
    return Probe((found.left * found.values @ found.right.T)[np.argsort(order)], ((lent, matrix),))


def _forecaster(part: Any, order: Index) -> Probe:
    chosen = order[order < 3]
    series = np.random.default_rng(0).normal(size=(60, 3))[:, chosen]
    found = part(lent := series.copy(), 3, 4)
    return Probe(found.mean[:, np.argsort(chosen)], ((lent, series),))


def _reducer(part: Any, order: Index) -> Probe:
    pattern = sample_panel().take(order).pattern
    lent = (pattern.adoption, pattern.eligible)
    kept, answer = [array.copy() for array in lent], np.zeros((UNITS, UNITS, PERIODS))
    for block in part(pattern).blocks:
        answer[np.ix_(order[block.rows], order[block.donors], block.columns)] += len(block.anchors)
    return Probe(answer, tuple(zip(lent, kept, strict=True)))  # type: ignore[arg-type]


def _method(part: Any, order: Index) -> Probe:
    panel = method_panel(part).take(order)
    weights, found = panel.weights.copy(), fit_method(part, panel)
    answer = np.zeros((3, 2, UNITS, PERIODS + 2))
    for cells, patches in zip(answer, (found.patches, found.arms, found.forecasts), strict=True):
        for patch in patches:
            block = patch.block
            cells[block.arm][np.ix_(order[block.rows], block.columns)] = patch.cells(
                panel, block.columns
            )
    return Probe(answer, ((panel.weights, weights),))


def _hosted(part: Any, order: Index) -> Probe:
    found = host(part, order)
    answer = np.array([found.targets[0].estimates, found.inferences[0].se])
    return Probe(answer, ((found.fit.panel.weights, np.ones(UNITS)),))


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
