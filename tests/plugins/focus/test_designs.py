import numpy as np
import pytest

import panelweave as pw


def draw(seed=0, **options):
    return pw.Design.build({"name": "focus_dgp", **options}).draw(np.random.default_rng(seed))


def test_the_first_32_units_are_scored_at_the_horizon():
    truth = draw(horizon=3).truth.reshape(64, 3)
    assert np.isfinite(truth[:32, 2]).all() and np.isfinite(truth).sum() == 32


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_first_truth_is_the_last_outcome_halved_at_each_step(horizon):
    found = draw(horizon=horizon)
    noise = found.panel.y[:32, -1] - found.truth[horizon - 1 :: horizon][:32] / 0.5**horizon
    assert np.sqrt(np.nanmean(noise**2)) == pytest.approx(0.1, rel=0.35)
    assert np.isfinite(found.panel.y).mean() == pytest.approx(0.7, abs=0.02)


def test_in_the_second_design_units_leave_for_good_on_two_dates():
    seen = np.isfinite(draw(process=2, units=4000, periods=32).panel.y)
    assert (np.diff(1 * seen) <= 0).all()
    stays, counts = np.unique(seen.sum(axis=1), return_counts=True)
    assert stays.tolist() == [11, 23, 32]
    np.testing.assert_allclose(counts / 4000, [0.3125, 0.125, 0.5625], atol=0.02)


def test_far_ahead_only_the_quadratic_trend_is_left():
    near, far = (draw(process=3, periods=50, horizon=h).truth[h - 1] for h in (50, 150))
    assert far / near == pytest.approx(4)
