"""Every built-in keeps the contract, and every check catches a part that breaks it."""

import threading

import attrs
import numpy as np
import pydantic
import pytest

import panelweave as pw
from panelweave import testing
from panelweave.parts.registry import registry
from panelweave.testing import checks

OPTIONS = {
    ("weight_learner", "fixed"): {"weights": {"u7": 0.25, "u9": 0.75}},
    ("estimand", "subgroup"): {"column": "score"},
    ("estimand", "contrast"): {"column": "score"},
    ("estimand", "bilinear"): {"rows": {"u0": 1, "u4": -1}, "columns": {"28": 1}},
}


def built_ins():
    for entry in registry.entries():
        part = entry.part
        if entry.provider.startswith("panelweave ") and "data" not in part.model_fields:
            quick = (
                {"replications": 5}
                if part.model_fields.get("replications") and part.name != "auto"
                else {}
            )
            yield part(**OPTIONS.get((part.kind, part.name), quick))


@testing.parametrize_with_checks(built_ins())
def test_every_built_in_keeps_the_contract(part, check):
    check(part)


def test_a_design_that_reads_data_keeps_the_contract(tmp_path):
    pw.demo_data().to_csv(tmp_path / "data.csv", index=False)
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    design = {"name": "sdid_placebo", "data": {"path": str(tmp_path / "data.csv"), **roles}}
    assert "is_repeatable" in testing.check(pw.Design.build(design))


class Even(pw.WeightLearner):
    name = "even"

    def learn(self, problem):
        return pw.Weights(self.scores(problem) + np.zeros((1, problem.targets.shape[1])))

    def scores(self, problem):
        return np.full((problem.donors.shape[1], 1), 1 / problem.donors.shape[1])


def shares(values):
    return (values / values.sum())[:, None]


class Short(Even):
    def scores(self, problem):
        return super().scores(problem)[1:]


class Random(Even):
    def scores(self, problem):
        return shares(np.random.default_rng().random(problem.donors.shape[1]))


class Scribbling(Even):
    def scores(self, problem):
        problem.targets[0] = 0
        return super().scores(problem)


class Unpicklable(Even):
    _hook = pydantic.PrivateAttr(default_factory=threading.Lock)


class Drifting(Even):
    size: int = 1

    def to_config(self):
        return {"name": self.name, "size": self.size + 1}


class Positional(Even):
    def scores(self, problem):
        return shares(np.arange(problem.donors.shape[1]))


class Doubled(Even):
    def scores(self, problem):
        return 2 * super().scores(problem)


class Levelled(Even):
    def scores(self, problem):
        return shares(problem.donors.mean(axis=0))


class Signed(Even):
    offers = frozenset({"convex"})

    def scores(self, problem):
        return super().scores(problem) + np.resize([1, -1], (problem.donors.shape[1], 1))


class Sloppy(pw.SubspaceEstimator):
    name = "sloppy"
    offers = frozenset({"truncates", "holes"})

    def estimate(self, matrix, observed, rank):
        left, values, right = np.linalg.svd(matrix)
        return pw.Subspace(left[:, :1] * 2, values[:1] / 2, right[:1].T, values, "given")


class Greedy(pw.MaskReducer):
    name = "greedy"

    def reduce(self, pattern):
        rows = np.flatnonzero(pattern.adoption == 24)
        donors = np.flatnonzero(pattern.adoption > 24)
        return pw.Reduction((pw.Block(rows, np.arange(24, 30), donors, np.arange(24)),))


class Peeking(pw.Method):
    name = "peeking"

    def fit(self, panel, request):
        blocks = pw.MaskReducer.build("never_treated")(panel.pattern).blocks
        return pw.Counterfactual(tuple(pw.Patch(b, panel.y[b.rows], np.eye(30)) for b in blocks))


class Unshocked(pw.Method):
    """Claims period effects, and carries each unit's last outcome forward."""

    name = "unshocked"
    offers = frozenset({"effects", "additive"})

    def fit(self, panel, request):
        blocks = pw.MaskReducer.build("never_treated")(panel.pattern).blocks
        flat = np.ones((panel.pattern.periods, 1))
        last = [panel.y[block.rows, block.anchors[-1]][:, None] for block in blocks]
        return pw.Counterfactual(tuple(map(pw.Patch, blocks, last, [flat] * len(blocks))))


class Muddled(pw.VarianceEstimator):
    name = "muddled"

    def infer(self, fit, targets):
        found = [
            pw.Inference.from_se(t.estimates, t.estimates / 9, 0.95, "muddle") for t in targets
        ]
        return [attrs.evolve(each, p_value=each.p_value + 0.5) for each in found]


class Misspelt(Even):
    offers = frozenset({"convx", "my_own_trait"})


BROKEN = {
    checks.spells_its_traits_right: Misspelt,
    checks.gives_finite_results_of_the_right_shape: Short,
    checks.is_repeatable: Random,
    checks.leaves_its_inputs_untouched: Scribbling,
    checks.survives_pickling: Unpicklable,
    checks.survives_a_config_round_trip: Drifting,
    checks.ignores_the_order_of_units: Positional,
    checks.sums_to_one_when_asked: Doubled,
    checks.ignores_levels_when_asked_for_an_intercept: Levelled,
    checks.stays_on_the_simplex: Signed,
    checks.has_orthonormal_factors: Sloppy,
    checks.equals_the_truncated_svd: Sloppy,
    checks.looks_past_holes: Sloppy,
    checks.keeps_treated_cells_out_of_its_anchors: Greedy,
    checks.keeps_treated_outcomes_out_of_the_counterfactual: Peeking,
    checks.gives_the_known_answers: Unshocked,
    checks.has_intervals_that_agree_with_its_p_values: Muddled,
}


@pytest.mark.parametrize("check", {c: 0 for part in built_ins() for c in testing.checks_for(part)})
def test_each_check_catches_a_broken_part(check):
    with pytest.raises(AssertionError, match=f"\n{check.__name__}: "):
        testing.check(BROKEN[check])


def test_the_part_that_the_broken_ones_start_from_is_sound():
    assert len(testing.check(Even)) == 9


@pytest.mark.parametrize(
    ("declared", "meant"),
    [
        ({"offers": frozenset({"Convex"})}, "convex"),
        ({"offers": frozenset({"double-difference"})}, "double_difference"),
        ({"needs": {"effect": "effects"}}, "effects"),
    ],
)
def test_a_misspelt_trait_is_told_the_nearest_name(declared, meant):
    part = type("Part", (Even,), {**declared, "__module__": __name__})
    with pytest.raises(AssertionError, match=f"Did you mean '{meant}'"):
        checks.spells_its_traits_right(part())


def test_plain_strings_and_traits_of_ones_own_pass():
    class Own(Even):
        offers = frozenset({"convex", "sparse"})

    assert pw.Trait.CONVEX in Own().traits()
    assert "stays_on_the_simplex" in testing.check(Own)
