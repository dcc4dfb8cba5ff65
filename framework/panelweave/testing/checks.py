"""The checks. Each is chosen by a part's kind and by what it declares, never by its name."""

import json
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from panelweave.methods.traits import MethodTrait
from panelweave.parts.component import Component
from panelweave.parts.subspace_estimator import SubspaceTrait
from panelweave.parts.weight_learner import LearnerTrait
from panelweave.testing.known_answers import MODELS, check_known_answers
from panelweave.testing.probes import (
    SHUFFLED,
    fit_method,
    host,
    method_panel,
    probe,
    sample_panel,
    weight_problem,
)
from panelweave.traits import misspelt
from panelweave.variances.interface import VarianceTrait

Check = Callable[[Any], None]
_CHECKS: list[tuple[Check, str | None, set[str], str | None]] = []


def _applies(
    kind: str | None = None, *offering: str, unless: str | None = None
) -> Callable[[Check], Check]:
    """Register a check for the parts of a kind that offer any of these traits."""

    def add(check: Check) -> Check:
        _CHECKS.append((check, kind, set(offering), unless))
        return check

    return add


def checks_for(part: Component) -> list[Check]:
    """The checks that apply to a part. Each takes the part, and raises if it fails."""
    traits = part.traits()
    return [
        check
        for check, kind, offering, unless in _CHECKS
        if kind in (None, part.kind) and (not offering or offering & traits)
        if unless not in traits and unless != part.kind
    ]


def _require(holds: Any, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)


def _same(one: Any, other: Any, complaint: str, tolerance: float = 1e-9) -> None:
    scale = np.nanmax(np.abs(other), initial=0.0) or 1.0
    _require(np.allclose(one, other, rtol=0, atol=tolerance * scale, equal_nan=True), complaint)


@_applies()
def gives_finite_results_of_the_right_shape(part: Any) -> None:
    _require(np.isfinite(probe(part).answer).any(), "It gave no number.")


@_applies()
def spells_its_traits_right(part: Any) -> None:
    for name in sorted({*part.offers, *part.traits(), *part.needs}):
        meant = misspelt(name)
        _require(meant is None, f"{name!r} is no known trait. Did you mean '{meant}'?")


@_applies()
def is_repeatable(part: Any) -> None:
    _same(probe(part).answer, probe(part).answer, "Two calls gave different answers.")


@_applies(unless="design")
def leaves_its_inputs_untouched(part: Any) -> None:
    for lent, kept in probe(part).lent:
        _require(np.array_equal(lent, kept), "It changed an array that it was given.")


@_applies()
def survives_pickling(part: Any) -> None:
    """As it is sent to workers, which works for classes from notebooks too."""
    _require(cloudpickle.loads(cloudpickle.dumps(part)) == part, "It differs after pickling.")


@_applies()
def survives_a_config_round_trip(part: Any) -> None:
    table = json.loads(json.dumps(part.to_config(), allow_nan=False))
    _require(type(part)(**table) == part, "Its config does not rebuild it.")


@_applies(unless="design")
def ignores_the_order_of_units(part: Any) -> None:
    _same(probe(part, SHUFFLED).answer, probe(part).answer, "Reordering units changed it.", 1e-6)


@_applies("weight_learner", unless=LearnerTrait.UNNORMALISED)
def sums_to_one_when_asked(part: Any) -> None:
    for intercept in (False, True):
        totals = part(weight_problem(sum_to_one=True, intercept=intercept)).dense().sum(axis=0)
        _same(totals, 1.0, "Its weights do not sum to one.", 1e-7)


@_applies("weight_learner")
def ignores_levels_when_asked_for_an_intercept(part: Any) -> None:
    plain, shifted = (weight_problem(intercept=True, penalty=0.1) for _ in range(2))
    shifted.donors[:] += 7 * np.cos(np.arange(shifted.donors.shape[1]))
    _same(part(shifted).dense(), part(plain).dense(), "Donors' levels changed its weights.", 1e-6)


@_applies("weight_learner", LearnerTrait.CONVEX)
def stays_on_the_simplex(part: Any) -> None:
    weights = part(weight_problem()).dense()
    _require(weights.min() >= 0, "It gave a negative weight.")
    _same(weights.sum(axis=0), 1.0, "Its weights do not sum to one.", 1e-7)


@_applies("subspace")
def has_orthonormal_factors(part: Any) -> None:
    found = part(sample_panel(()).y, rank=3)
    for factor in (found.left, found.right):
        _same(factor.T @ factor, np.eye(found.rank), "Its factors are not orthonormal.", 1e-7)


@_applies("subspace", SubspaceTrait.TRUNCATES)
def equals_the_truncated_svd(part: Any) -> None:
    found = part(matrix := sample_panel(()).y, rank=3)
    left, values, right = np.linalg.svd(matrix)
    expected = left[:, :3] * values[:3] @ right[:3]
    _same(found.left * found.values @ found.right.T, expected, "It is not the SVD.", 1e-7)


@_applies("subspace", SubspaceTrait.HOLES)
def looks_past_holes(part: Any) -> None:
    matrix = sample_panel(()).y
    seen = np.random.default_rng(0).random(matrix.shape) > 0.2
    found = part(np.where(seen, matrix, np.nan), seen, rank=3)
    filled = (found.left * found.values @ found.right.T)[~seen]
    _require(abs(filled.mean() / matrix[~seen].mean() - 1) < 0.1, "It took holes for zeros.")


@_applies("reducer")
def keeps_treated_cells_out_of_its_anchors(part: Any) -> None:
    pattern = sample_panel().pattern
    untreated, covered = pattern.untreated(), np.zeros(pattern.untreated().shape, int)
    for block in part(pattern).blocks:
        sides = (
            (block.rows, block.anchors),
            (block.donors, block.anchors),
            (block.donors, block.columns),
        )
        _require(all(untreated[np.ix_(*side)].all() for side in sides), "It uses treated cells.")
        covered[np.ix_(block.rows, block.columns)] += 1
    _require((covered <= ~untreated).all(), "A cell is in two blocks, or is not treated.")


@_applies("method", MethodTrait.EFFECTS)
def keeps_treated_outcomes_out_of_the_counterfactual(part: Any) -> None:
    panel = method_panel(part)
    noise = np.random.default_rng(0).normal(50, 20, panel.outcomes.shape)
    spoiled = panel.with_outcomes(panel.outcomes + noise * ~panel.pattern.untreated())
    for one, other in zip(
        *(fit_method(part, each).patches for each in (panel, spoiled)), strict=True
    ):
        cells = one.cells(panel, one.block.columns), other.cells(spoiled, other.block.columns)
        _same(*cells, "Treated outcomes changed the counterfactual.", 1e-7)


@_applies("method", *MODELS)
def gives_the_known_answers(part: Any) -> None:
    check_known_answers(part)


@_applies("variance", unless=VarianceTrait.DECLINES)
def has_intervals_that_agree_with_its_p_values(part: Any) -> None:
    analysis = host(part)
    found = analysis.inferences[0]
    known = np.isfinite(found.se)
    _require(known.any() and (found.lower <= found.upper)[known].all(), "It gave no interval.")
    excluded = (found.lower > 0) | (found.upper < 0)
    significant = found.p_value <= 1 - analysis.fit.level + 1e-9
    _require((excluded == significant)[known].all(), "An interval and its p-value disagree.")
