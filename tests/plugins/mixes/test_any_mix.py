"""What holds for every mix: batches, nesting, spells, and no use of treated outcomes."""

import attrs
import numpy as np
import pytest

import panelweave as pw
from mix_panels import PERIODS, UNITS, batched_and_alone, estimates, growing

SMALL_GRID = {"time_weights": ["uniform", "decay", "last"]}
MIXES = {
    "default": "ensemble",
    "relative": "relative",
    "partly batched": {"name": "ensemble", "members": ["si", "sdid"]},
    "other blocks": {
        "name": "ensemble",
        "members": ["did", {"name": "sdid", "reducer": "not_yet_treated"}],
    },
    "by placebo": {"name": "tuned", "method": "did", "grid": SMALL_GRID, "trials": 10},
    "by start": {"name": "tuned", "method": "did", "grid": SMALL_GRID, "by": "earlier_start"},
    "nested": {
        "name": "relative",
        "method": {
            "name": "tuned",
            "method": {"name": "ensemble", "members": ["did", "sdid"]},
            "grid": {"members.1.penalty": [0.1, 5]},
            "trials": 10,
        },
    },
}


@pytest.mark.parametrize("draw", ["placebo", "bootstrap"])
@pytest.mark.parametrize("name", MIXES)
def test_a_batch_gives_what_its_resamples_give_one_by_one(name, draw):
    np.testing.assert_allclose(*batched_and_alone(MIXES[name], growing(), draw), rtol=1e-5)


@pytest.mark.parametrize("extra", ["covariates", "holes", "clusters"])
def test_the_default_keeps_its_batches_with_other_roles(extra):
    panel, rng = growing((14, 14, 16, 16)), np.random.default_rng(0)
    if extra == "covariates":
        panel = growing((14, 14, 16, 16), covariates=rng.normal(size=(UNITS, PERIODS)))
    elif extra == "holes":
        panel = panel.with_outcomes(np.where(np.eye(UNITS, PERIODS, -20), np.nan, panel.y))
    else:
        panel = attrs.evolve(panel, clusters=np.append([0, 0, 1, 1], 2 + np.arange(20) // 3))
    np.testing.assert_allclose(*batched_and_alone("ensemble", panel), rtol=1e-5)


@pytest.mark.parametrize("name", MIXES)
def test_treated_outcomes_reach_no_choice_and_no_weight(name):
    panel = growing()
    changes = 500 * np.random.default_rng(0).normal(size=panel.y.shape) * ~panel.pattern.untreated()
    one, other = (
        pw.fit(panel.with_outcomes(y), method=MIXES[name], variance="none").counterfactual()
        for y in (panel.y, panel.y + changes)
    )
    np.testing.assert_allclose(one.counterfactual, other.counterfactual, rtol=1e-9)


@pytest.mark.parametrize("name", MIXES)
def test_the_order_and_the_scale_of_the_data_play_no_part(name):
    panel = growing()
    other = panel.take(np.random.default_rng(0).permutation(UNITS))
    other = other.with_outcomes(1e-6 * other.y)
    expected = 1e-6 * estimates(panel, MIXES[name])[0]
    assert estimates(other, MIXES[name])[0] == pytest.approx(expected, rel=1e-6)


def test_campaigns_that_end_are_fitted_in_stages_with_an_interval():
    panel = growing((12, 12, 14))
    arms = panel.pattern.arms[0].copy()
    arms[:2, 16:] = 0
    result = pw.fit(panel.with_arms(arms), method="ensemble", estimands=["att", "cohort"])
    early = panel.during(np.arange(16)).take(np.delete(np.arange(UNITS), 2))
    assert result.tidy().estimate[1] == pytest.approx(estimates(early, "ensemble")[0])
    assert result.se > 0


def test_a_method_that_was_never_registered_can_be_a_member():
    class DonorMean(pw.Method):
        name = "donor_mean"

        def fit(self, panel, request):
            path = panel.y[panel.pattern.controls].mean(axis=0)[:, None]
            ones = np.ones((len(panel.y), 1))
            patches = pw.toolkit.treated_patches(panel, ones, path, panel.pattern.treated)
            return pw.Counterfactual(patches)

    panel, members = growing(), [{"name": "relative", "method": DonorMean()}, "did"]
    result = pw.fit(panel, method={"name": "ensemble", "members": members})
    assert result.att == pytest.approx(np.mean([estimates(panel, own)[0] for own in members]))
    assert result.se > 0
