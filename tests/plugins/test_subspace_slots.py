"""What holds for a subspace in any method's slot."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import adopting, factor_outcomes

DEMO = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
SLOTS = {
    "bilinear": lambda subspace: {"subspace": subspace},
    "focus": lambda subspace: {"subspace": subspace},
    "mc_nnm": lambda subspace: {"subspace": subspace},
    "mssa": lambda subspace: {"subspace": subspace},
    "si": lambda subspace: {"missing": "keep", "weights": {"name": "pcr", "subspace": subspace}},
    "sdid": lambda subspace: {
        "missing": "keep",
        "unit_weights": {"name": "pcr", "subspace": subspace},
    },
}
FORECAST = {"name": "forecast", "horizon": 2, "check": False}


def with_holes():
    rng, d = np.random.default_rng(0), adopting(24, 20, (15,) * 4)
    y = factor_outcomes(rng, 24, 20, noise=0.3) + d
    return pw.Panel.of(np.where((rng.random(y.shape) < 0.08) & ~d, np.nan, y), d)


def renamed(interface, name):
    return type("Copy", (type(interface.build(name)),), {"name": "copy"})()


@pytest.mark.parametrize("name", ["pairwise_pca", "refined_pca", "soft_impute"])
@pytest.mark.parametrize("method", SLOTS)
def test_a_subspace_under_another_name_gives_the_same_estimates(method, name):
    def rows(subspace):
        estimands = {"focus": ["att", FORECAST], "mssa": FORECAST}.get(method, "att")
        options = {"name": method, **SLOTS[method](subspace)}
        return pw.fit(with_holes(), method=options, estimands=estimands, variance="none").tidy()

    pd.testing.assert_frame_equal(rows(renamed(pw.SubspaceEstimator, name)), rows(name))


@pytest.mark.parametrize(
    ("slot", "name", "variance"),
    [
        ("subspace", "pairwise_pca", "auto"),
        ("subspace", "refined_pca", "auto"),
        ("forecaster", "blend", "auto"),
        ("forecaster", "periodic_var", {"name": "focus_bootstrap", "replications": 4}),
    ],
)
def test_parts_of_focus_under_another_name_give_the_same_intervals(slot, name, variance):
    def rows(part):
        method = {"name": "focus", "cycle": 2, slot: part}
        return pw.fit(with_holes(), method=method, estimands=FORECAST, variance=variance).tidy()

    interface = pw.SubspaceEstimator if slot == "subspace" else pw.Forecaster
    expected = rows(name)
    assert expected.se.notna().any()
    pd.testing.assert_frame_equal(rows(renamed(interface, name)), expected)


def test_focus_runs_a_subclass_that_estimates_differently():
    class RankOne(type(pw.SubspaceEstimator.build("refined_pca"))):
        name = "rank_one"

        def estimate(self, matrix, observed, rank):
            return super().estimate(matrix, observed, 1)

    def kept(subspace):
        result = pw.fit(
            with_holes(),
            method={"name": "focus", "subspace": subspace},
            estimands="att",
            variance="none",
        )
        return result.table("spectrum").kept.sum()

    assert (kept("refined_pca"), kept(RankOne())) == (2, 1)


@pytest.mark.parametrize("subspace", ["pairwise_pca", "refined_pca"])
@pytest.mark.parametrize("method", ["bilinear", "si", "sdid", "focus", "mc_nnm"])
def test_holes_leave_the_estimate_right_or_called_unreliable(method, subspace):
    def fit(frame):
        options = {"name": method, **SLOTS[method](subspace)}
        return pw.fit(frame, **DEMO, method=options, estimands="att", variance="none")

    frame = pw.demo_data()
    complete = fit(frame).att
    for seed in range(3):
        kept = (frame.promo == 1) | (np.random.default_rng(seed).random(len(frame)) > 0.08)
        result = fit(frame[kept])
        unreliable = any(pw.Note.of(note).code == "unreliable_pairing" for note in result.warnings)
        assert unreliable == (subspace == "pairwise_pca" and method in ("bilinear", "si", "sdid"))
        assert unreliable or result.att == pytest.approx(complete, abs=0.45)


class AroundTheSpell(pw.MaskReducer):
    """Each treated cell on its own, anchored before and after it."""

    name = "around_the_spell"
    offers = frozenset({pw.ReducerTrait.REVERSAL})

    def reduce(self, pattern):
        free = pattern.untreated()
        return pw.Reduction(
            tuple(
                pw.Block(
                    np.array([row]), np.array([column]), pattern.controls, free[row].nonzero()[0]
                )
                for row, column in np.argwhere(~free)
            )
        )


@pytest.mark.parametrize("method", ["si", "bilinear"])
def test_anchors_may_follow_the_treated_periods(method):
    rng, d = np.random.default_rng(0), np.zeros((20, 16), bool)
    d[0, 1:5] = d[1, 1:3] = d[1, 9:11] = True
    y = rng.normal(size=(20, 3)) @ rng.normal(size=(3, 16)) + 2 * d
    method = {"name": method, "reducer": AroundTheSpell()}
    result = pw.fit(pw.Panel.of(y, d), method=method, estimands="unit", variance="none")
    np.testing.assert_allclose(result.tidy().estimate, [2, 2], atol=1e-8)
