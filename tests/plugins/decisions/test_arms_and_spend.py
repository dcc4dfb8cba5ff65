"""Differences between arms, and returns on spend."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows
from panelweave_decisions.fieller import fieller

TREATED = adopting(40, 12, [8] * 12)
CLOSED = {"method": "did", "variance": "clustered"}
RATIOS = ["total", "return_on_spend", "cost_per_outcome"]
ENDS = ["estimate", "lower", "upper"]


def noise(seed=0):
    return 50 + np.random.default_rng(seed).normal(size=TREATED.shape)


def arms(names, **options):
    assigned = np.where(TREATED, np.resize(list(names), 40)[:, None], "none")
    frame = long_frame(noise() + 1.0 * (assigned == "b"), assigned)
    return pw.fit(frame, **ROLES, control="none", **{**CLOSED, **options})


def test_an_arm_difference_is_that_of_the_arm_rows_and_shared_donors_cancel():
    result = arms("ab", estimands=["arm", "arm_difference"])
    by_arm, difference = rows(result, "arm"), rows(result, "arm_difference").iloc[0]
    assert (difference.arm, difference.group) == ("b", "a")
    assert difference.estimate == pytest.approx(np.diff(by_arm.estimate)[0])
    changes = noise()[:12, 8:].mean(axis=1) - noise()[:12, :8].mean(axis=1)
    assert difference.se == pytest.approx(np.sqrt((changes[::2].var() + changes[1::2].var()) / 6))


def test_several_pairs_get_adjusted_p_values_and_intervals_that_agree_with_them():
    asked = ["arm_difference", {"name": "arm_difference", "adjust": "none"}]
    table = arms("abc", estimands=asked).tidy()
    adjusted, plain = table[:3].reset_index(), table[3:].reset_index()
    np.testing.assert_allclose(adjusted.p_value, 1 - (1 - plain.p_value) ** 3)
    assert (adjusted.upper > plain.upper).all() and (adjusted.se == plain.se).all()
    assert ((adjusted.p_value < 0.05) == (adjusted.lower * adjusted.upper > 0)).all()


def test_the_headline_says_that_it_pools_arms_and_shows_each():
    text = " ".join(arms("ab").summary().split())
    assert "This pools 2 different treatments: a, b." in text
    assert text.index("Under a") < text.index("Under b") < text.index("Can I trust")


def spending(y, cost, **options):
    frame, options = long_frame(y, TREATED, cost=cost), {"spend": "cost", **CLOSED, **options}
    return pw.fit(frame, **ROLES, estimands=RATIOS, **options)


@pytest.mark.parametrize("options", [{}, {"spend": 96.0}, {"transform": "log"}])
def test_a_known_spend_divides_the_total_and_its_interval(options):
    table = spending(noise() + 6 * TREATED, 2.0 * TREATED, **options).tidy()
    total, gain, cost = table[ENDS].to_numpy()
    np.testing.assert_allclose(gain, total / 96)
    np.testing.assert_allclose(cost, 96 / total[[0, 2, 1]])
    assert table.p_value[0] == table.p_value[1]


def test_a_one_sided_test_of_a_gain_bounds_the_return_below_and_the_cost_above():
    table = spending(noise() + 6 * TREATED, 2.0 * TREATED, alternative="greater").tidy()
    assert table.lower[1] == pytest.approx(table.lower[0] / 96) == 1 / table.upper[2]
    assert (table.upper[1], table.lower[2]) == (np.inf, -np.inf)


def test_spend_by_controls_is_taken_off_and_its_noise_counted():
    spend = noise(1) + 2 * TREATED
    gain = spending(noise() + 6 * TREATED, spend).tidy().iloc[1]
    exact = spending(noise() + 6 * TREATED, 2.0 * TREATED).tidy().iloc[1]
    assert gain.lower < 3 < gain.upper and gain.se > 2 * exact.se


def test_noise_that_spend_and_outcome_share_cancels_in_the_return():
    spend = noise(1) + 2 * TREATED
    gain = spending(3 * spend + noise() / 100, spend).tidy().iloc[1]
    assert 2.9 < gain.lower < 3 < gain.upper < 3.1


def test_a_cost_is_unbounded_when_the_effect_may_be_zero():
    result = spending(noise(), 2.0 * TREATED)
    assert result.tidy().upper[2] == np.inf
    assert "ratio_unbounded" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("estimand", "text"), [("return_on_spend", "needs `spend`"), ("arm_difference", "two treated")]
)
def test_a_missing_role_is_named(estimand, text):
    with pytest.raises(pw.PanelweaveError, match=text):
        pw.fit(long_frame(noise(), TREATED), **ROLES, estimands=estimand)


SIZES = st.floats(0.1, 10)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-10, 10), SIZES, SIZES, SIZES, st.floats(-0.9, 0.9))
def test_at_each_finite_end_the_gap_equals_its_margin(top, bottom, above, below, correlation):
    lower, upper = fieller(top, bottom, above, below, correlation)
    assert lower <= top / bottom <= upper
    for end in filter(np.isfinite, (lower, upper)):
        margin = above**2 - 2 * correlation * end * above * below + (end * below) ** 2
        assert (top - end * bottom) ** 2 == pytest.approx(margin, rel=1e-6)
