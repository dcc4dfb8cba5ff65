"""The tests before treatment: what they catch, how often they err, and what they say of power."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave_checks.departures import Departures, shapes

CASTLE = {"unit": "state", "time": "year", "outcome": "l_homicide", "treatment": "law"}
MPDTA = {"unit": "countyreal", "time": "year", "outcome": "lemp", "adoption": "first.treat"}
FEW = {"name": "auto", "replications": 20}
HELD_OUT = {"name": "event", "leads": "held_out"}


def noisy_walks(rng, units=40, periods=20):
    shocks = rng.normal(size=(2, units, periods)) * rng.lognormal(0, 0.4, (units, 1))
    return shocks[0] + 0.5 * shocks[1].cumsum(axis=1)


def departures(y, dates, **roles):
    return Departures.of(pw.Panel.of(y, adopting(*y.shape, dates), **roles), y)


def test_a_trend_added_to_the_adopting_states_draws_a_caution_by_the_headline(shared):
    frame = pd.read_csv(shared / "data/castle.csv")
    adopts = frame.groupby("state").law.transform("max")
    trending = frame.assign(l_homicide=frame.l_homicide + 0.05 * (frame.year - 2000) * adopts)
    sound, biased = (pw.fit(f, **CASTLE, method="callaway_santanna") for f in (frame, trending))
    assert (sound.att, biased.att) == pytest.approx((0.110, 0.253), abs=1e-3)
    assert "caution" not in set(sound.trust().verdict)
    assert biased.trust().set_index("check").verdict["pretrend"] == "caution"
    assert "trend of their own" in biased.summary().partition("Effect on the treated")[0]


def test_the_wald_row_matches_the_reference_and_is_saved_if_the_config_names_it(shared, tmp_path):
    options = {"method": "callaway_santanna", "variance": "clustered"}
    result = pw.fit(shared / "data/mpdta.csv", **MPDTA, **options, diagnostics=["pretrend"])
    table = result.pretrend()
    assert list(table) == ["test", "statistic", "p_value"]
    wald = table.set_index("test").loc["wald"]
    assert wald.statistic == pytest.approx(5.6339, rel=0.01)
    assert wald.p_value == pytest.approx(stats.chi2.sf(wald.statistic, 3))
    pd.testing.assert_frame_equal(pw.load(result.save(tmp_path / "r.json")).pretrend(), table)


def test_the_wald_row_follows_from_the_covariance_and_needs_one_of_full_rank():
    y = noisy_walks(np.random.default_rng(0), 40, 8)
    panel = pw.Panel.of(y, adopting(40, 8, [6] * 3))
    result = pw.fit(panel, variance={"name": "placebo", "replications": 60}, estimands=HELD_OUT)
    leads, covariance = result.tidy().estimate[:6], result.vcov("event").iloc[:6, :6]
    statistic = result.pretrend().set_index("test").statistic["wald"]
    assert statistic == pytest.approx(leads @ np.linalg.solve(covariance, leads))
    assert "wald" not in set(pw.fit(panel, method="did", variance="jackknife").pretrend().test)


@pytest.mark.parametrize("shape", range(4))
def test_the_largest_statistic_has_the_planted_shape_and_size(shape):
    y = noisy_walks(np.random.default_rng(0), 400)
    size = (0.5, 1.0, 3.0, 3.0)[shape]
    y[:100] += size * shapes(15, 20)[shape]
    scored = departures(y, [15] * 100)
    assert np.abs(scored.statistics).argmax() == shape and scored.p_value < 1e-6
    assert scored.size(shape) == pytest.approx(size, rel=0.15)


def test_the_statistics_ignore_scale_order_two_way_effects_and_the_effect():
    rng = np.random.default_rng(0)
    y, dates = noisy_walks(rng), (12, 12, 15)
    changed = 7 * y + rng.normal(size=(40, 1)) + rng.normal(size=20) + 99 * adopting(40, 20, dates)
    changed[3:] = rng.permutation(changed[3:])
    np.testing.assert_allclose(*(departures(v, dates).statistics for v in (y, changed)), atol=1e-8)


@pytest.mark.parametrize(
    ("units", "dates"), [(40, [15]), (8, [15] * 2), (40, [15] * 32), (40, [8, 8, 12, 15, 17])]
)
def test_the_joint_test_keeps_its_level(units, dates):
    rng = np.random.default_rng(0)
    p_values = [departures(noisy_walks(rng, units), dates).p_value for _ in range(150)]
    assert np.mean(np.less(p_values, 0.04)) < 0.09


def test_a_cluster_of_copies_counts_once():
    y = noisy_walks(np.random.default_rng(0))
    copied = departures(y.repeat(5, axis=0), [15] * 15, clusters=np.arange(40).repeat(5))
    np.testing.assert_allclose(copied.statistics, departures(y, [15] * 3).statistics, atol=1e-8)


@pytest.mark.parametrize("shape", [0, 1])
def test_the_size_that_would_probably_show_does_so_at_least_four_times_in_five(shape):
    rng, caught = np.random.default_rng(0), []
    for _ in range(120):
        y = noisy_walks(rng)
        sound = departures(y, [15] * 3)
        y[:3] += sound.size_for(shape, sound.critical(0.04) + 0.84) * shapes(15, 20)[shape]
        caught.append(departures(y, [15] * 3).p_value < 0.04)
    # The other shapes' tests add a little to the power that was solved for.
    assert 0.75 < np.mean(caught) < 0.97


def test_an_estimate_no_larger_than_a_bias_that_could_hide_is_unclear():
    y = 50 + factor_outcomes(np.random.default_rng(0), 25, 24, 1)
    treatment = adopting(25, 24, [18] * 3)
    plain = pw.fit(pw.Panel.of(y, treatment))
    verdicts = [
        pw.fit(pw.Panel.of(y + (errors * plain.se - plain.att) * treatment, treatment))
        .diagnose("pretrend")
        .verdict
        for errors in (0, 2.2, 20)
    ]
    assert verdicts == ["ok", "unclear", "ok"]


def test_a_trend_that_the_donors_share_is_a_caution_only_for_a_method_that_cannot_match_it():
    rng = np.random.default_rng(0)
    slopes = np.append(np.full(20, 1.0), rng.normal(size=80))
    y = slopes[:, None] * np.arange(16) + rng.normal(size=(100, 16))
    panel = pw.Panel.of(y, adopting(100, 16, [12] * 20))
    verdicts = [
        pw.fit(panel, method=method, variance=FEW).diagnose("pretrend").verdict
        for method in ("did", "gsynth")
    ]
    assert verdicts == ["caution", "unclear"]
