"""Each unit's best arm, and what following that advice gains."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, long_frame
from panelweave_decisions.policy_value import _held_out_means

ARMS = np.resize(["none", "a", "b"], 90)
AFTER = np.arange(20) >= 15
KIND = np.repeat([1.0, -1.0], 45)


def advised(suited=0.0, flat=0.0, sign=1, arms=ARMS, **options):
    """Arm a adds `suited` to one kind of unit and b to the other. Arm a adds `flat` to all."""
    rng = np.random.default_rng(0)
    y = 20 + 3 * np.outer(KIND, np.sin(np.arange(20))) + rng.normal(0, 0.3, (90, 20))
    effects = suited * KIND * ((arms == "a") * 1.0 - (arms == "b")) + flat * (arms == "a")
    frame = long_frame(
        sign * (y + np.outer(effects, AFTER)), np.where(AFTER, arms[:, None], "none")
    )
    return pw.fit(frame, **ROLES, control="none", method="si", **options)


def test_arms_that_do_nothing_have_no_clear_winner_and_no_gain():
    result = advised()
    assert result.best_arms().within_noise.mean() > 0.9
    gain = result.policy_value().iloc[0]
    assert gain.lower < 0 < gain.upper


@pytest.mark.parametrize(("sign", "goal"), [(1, "highest"), (-1, "lowest")])
def test_arms_that_suit_different_units_gain_what_they_add(sign, goal):
    result = advised(suited=2, sign=sign)
    best = result.best_arms(goal)
    assert best.arm.tolist() == ["a"] * 45 + ["b"] * 45 and not best.within_noise.any()
    gain = result.policy_value(goal).iloc[0]
    assert 0 < gain.lower < 2 < gain.upper and gain.estimate == pytest.approx(2, abs=0.15)


def test_one_arm_that_is_best_for_all_leaves_the_advice_nothing_to_gain():
    gain = advised(flat=5).policy_value().iloc[0]
    assert (gain.best_single_arm, gain.estimate, gain.lower) == ("a", 0, 0)


def test_held_out_outcomes_play_no_part_in_their_units_advice():
    result, held_out = advised(suited=1), np.arange(90) % 7 == 0
    fit = result._live().refits.fit
    moved = fit.panel.with_outcomes(fit.panel.y + 100 * np.outer(held_out, AFTER))
    other = pw.Fit(fit.method, moved, fit.request, fit.counterfactual)
    np.testing.assert_array_equal(*(_held_out_means(one, held_out, 15) for one in (fit, other)))


def test_without_intervals_nothing_is_said_about_noise():
    assert advised(variance="none").best_arms().within_noise.isna().all()


def test_a_config_puts_both_in_the_summary_with_the_assumption():
    result = advised(suited=2, diagnostics=["best_arms", "policy_value"])
    assert result.table("best_arms").to_dict() == result.best_arms().to_dict()
    assert "assigned at random" in " ".join(result.summary().split())


def test_an_arm_of_two_units_is_left_out_with_a_warning():
    result = advised(arms=np.where(np.arange(90) < 2, "c", ARMS))
    assert result.policy_value().units.item() == 88
    assert {"policy_arm_left_out", "policy_units_left_out"} <= {
        note.code for note in result.warnings
    }


def test_a_method_without_arms_is_refused():
    result = pw.fit(np.random.default_rng(0).normal(size=(9, 9)), treated=[0], start=5)
    with pytest.raises(pw.PanelweaveError, match="every unit's outcome under every arm"):
        result.policy_value()
