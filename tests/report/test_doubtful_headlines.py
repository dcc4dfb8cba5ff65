"""Where a headline number cannot be as sure or as simple as it looks, the result says so."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("method", ["sdid", "sc", "did", "si", "gsynth", "bilinear", "mc_nnm"])
def test_a_single_event_is_no_certain_effect(method):
    events = np.zeros((24, 20))
    events[0, 17] = events[7, 3] = events[9, 8] = 1
    few = {"name": "auto", "refits": 39}
    result = pw.fit(
        events, treated=[0, 1, 2], start=16, method=method, estimands="att", variance=few
    )
    row = result.tidy().iloc[0]
    # One event more or less among the twelve treated cells moves the mean by a twelfth.
    assert row.se >= 1 / 12 - 1e-12 and row.lower < 0 < row.upper and row.p_value > 0.05
    assert "rare_changes" in codes(result)


def test_an_outcome_that_never_changes_has_no_interval():
    result = pw.fit(np.zeros((24, 20)), treated=[0, 1, 2], start=16)
    assert np.isnan(result.se) and "no_variation" in codes(result)


@pytest.mark.parametrize("replications", [2, 5])
def test_few_replications_are_a_warning_unless_auto_allows_for_them(replications):
    rng = np.random.default_rng(0)

    def fit(name, seed):
        variance = {"name": name, "replications": replications}
        noise = rng.normal(size=(30, 8))
        return pw.fit(noise, treated=[0, 1, 2], start=6, method="did", variance=variance, seed=seed)

    assert "few_replications" in codes(fit("placebo", 0))
    assert np.mean([fit("auto", seed).tidy().p_value[0] < 0.05 for seed in range(100)]) <= 0.1


@pytest.mark.parametrize(("effect", "admitted"), [(0.0, False), (5.0, True)])
def test_a_p_value_below_the_smallest_rank_is_called_an_approximation(effect, admitted):
    outcomes = np.random.default_rng(1).normal(size=(15, 20))
    outcomes[0, 15:] += effect
    result = pw.fit(outcomes, treated=[0], start=15)
    assert (result.tidy().p_value[0] < 1 / 15) == admitted
    assert ("rests on an approximation" in " ".join(result.summary().split())) == admitted


def test_weights_fixed_for_the_treated_unit_get_no_placebo_in_space():
    fixed = {"name": "fixed", "weights": {"u005": 0.5, "u006": 0.5}}
    method = {"name": "sc", "unit_weights": fixed}
    result = pw.fit(staggered_frame(dates=(8,)), **ROLES, method=method, variance="none")
    with pytest.raises(pw.PanelweaveError, match="weights that are learned for each unit"):
        result.placebo_in_space()


def test_a_headline_that_pools_arms_says_so_and_shows_each(shared):
    roles = {"unit": "state", "time": "year", "outcome": "cigsale", "treatment": "policy"}
    result = pw.fit(shared / "data/tobacco_policies.csv", **roles, control="none")
    summary = " ".join(result.summary().split())
    assert "pools 2 different treatments" in summary and "arms_pooled" in codes(result)
    assert "Under program" in summary and "Under taxes" in summary


def test_a_covariate_that_is_missing_in_a_treated_cell_is_named():
    frame = staggered_frame()
    frame.loc[frame.d.idxmax(), "x"] = np.nan
    result = pw.fit(frame, **ROLES, covariates="x", variance="none")
    assert any("1 missing cell of the covariate 'x'" in warning for warning in result.warnings)
