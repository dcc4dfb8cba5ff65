"""Effects inside the panel, when shocks hit every unit."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from plugins.focus.worlds import RELEASED, holey


def att(y, treated, **options):
    method = {"name": "focus", **options}
    return pw.fit(pw.Panel.of(y, treated), method=method, estimands="att", variance="none")


def shocked():
    """From period 15 every unit rises by 1, and the five treated by 2 more."""
    rng, after = np.random.default_rng(0), np.arange(20) >= 15
    y = 10 + 3 * rng.normal(size=(40, 1)) + 0.1 * rng.normal(size=(40, 20)) + after
    treated = (np.arange(40) < 5)[:, None] & after
    return y + 2 * treated, treated


@pytest.mark.parametrize("subspace", ["refined_pca", "pairwise_pca", "soft_impute"])
def test_a_shock_that_hits_everyone_is_not_an_effect(subspace):
    found = att(*shocked(), subspace=subspace)
    assert found.att == pytest.approx(2, abs=0.05)
    assert not any("unreliable" in note for note in found.warnings)


def test_no_path_that_all_units_share_moves_the_effect():
    y, treated = holey(), np.arange(60) >= np.r_[30, 40, 40, [60] * 37][:, None]
    path = 50 * np.random.default_rng(0).normal(size=60)
    assert att(y + path, treated).att == pytest.approx(att(y, treated).att, abs=1e-8)


def test_a_config_of_the_last_release_keeps_its_effect_with_a_warning():
    config = {"format": 1, "data": {}, "method": RELEASED, "estimands": "att", "variance": "none"}
    found = pw.run(config, pw.Panel.of(*shocked()))
    assert found.att == pytest.approx(3.063858496325125, abs=1e-9)
    assert any("unreliable" in note and "period_effects" in note for note in found.warnings)
    assert pw.run(found.config, pw.Panel.of(*shocked())).att == found.att


def test_period_effects_need_unit_levels():
    with pytest.raises(pw.PanelweaveError, match="needs `center = true`"):
        att(*shocked(), center=False, period_effects=True)


def test_made_up_laws_in_castles_untreated_states_have_no_effect_on_average(shared):
    frame = pd.read_csv(shared / "data/castle.csv")
    frame = frame[frame.groupby("state").law.transform("max") == 0]
    y = frame.pivot(index="state", columns="year", values="l_motor").to_numpy()
    picks = (np.random.default_rng(seed).permutation(len(y)) < 10 for seed in range(20))
    effects = [att(y, np.outer(pick, np.arange(11) >= 7)).att for pick in picks]
    assert abs(np.mean(effects)) < 0.5 * np.std(effects)


def test_the_rank_is_lowered_to_what_the_treated_units_history_supports():
    y, treated = holey(noise=0.01), np.outer(np.arange(40) < 3, np.arange(60) >= 4)
    y[:3, :4] = 1.0
    found = att(y, treated)
    assert np.isfinite(found.att)
    assert any("lowered from 2 to 1" in note for note in found.warnings)


@pytest.mark.parametrize(
    ("estimand", "code"), [("att", "loadings_undetermined"), ("forecast", "units_not_identified")]
)
def test_a_unit_that_is_seen_only_while_a_factor_stands_still_is_named(estimand, code):
    steps = np.arange(30)
    factors = np.array([np.sin(steps / 3), np.where(steps < 15, 0, 2 * np.cos(steps / 2))])
    y = np.random.default_rng(0).normal(size=(20, 2)) @ factors
    method = {"name": "focus", "subspace": {"name": "soft_impute", "rank": 2}}
    result = pw.fit(y, treated=[0], start=15, method=method, estimands=estimand, variance="none")
    (warning,) = (warning for warning in result.warnings if warning.code == code)
    assert "a factor does not vary" in warning and " 0" in warning
