"""What must hold for every variance, on panels of every kind."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelweave as pw
from panels import ROLES, staggered_frame

QUICK = {"replications": 25}
TOGETHER = {"dates": (20, 20, 20), "periods": 24, "units": 14}
RANK_2 = {"name": "pcr", "subspace": {"rank": 2}}
SETTINGS = {
    "scaled_placebo": ({}, "sdid", {"name": "scaled_placebo", **QUICK}, ["att", "event", "unit"]),
    "few controls": ({"dates": (9,), "units": 6}, "sc", "scaled_placebo", ["att", "event"]),
    "placebo": ({}, "sc", {"name": "placebo", **QUICK}, ["att", "period"]),
    "bootstrap": ({}, "sdid", {"name": "bootstrap", **QUICK}, ["att", "cohort"]),
    "jackknife": ({}, "sdid", "jackknife", ["att", "trend"]),
    "conformal": (TOGETHER, "did", "conformal", ["att"]),
    "clustered": ({}, "did", "clustered", ["att", "cohort"]),
    "two_sided": ({}, "si", "two_sided", ["att", "arm_effect"]),
    "two_sided for sc": ({}, {"name": "sc", "unit_weights": RANK_2}, "two_sided", ["att"]),
    "si_plugin": ({}, "si", "si_plugin", ["arm_effect"]),
    "members": ({}, "si", "placebo", ["arm_effect"]),
    "scaled members": ({}, "si", "scaled_placebo", ["arm_mean", "arm_effect", "arm_path"]),
}
every_variance = pytest.mark.parametrize("setting", SETTINGS)
NUMBERS = ["estimate", "se", "lower", "upper"]


def fit(setting, seed=0, effect=0.7, change=lambda frame: frame, **options):
    shape, method, variance, estimands = SETTINGS[setting]
    frame = change(staggered_frame(seed, effect=effect, **shape))
    return pw.fit(frame, **ROLES, method=method, variance=variance, estimands=estimands, **options)


@every_variance
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_estimate_interval_and_p_value_agree(setting, alternative):
    verdicts = set()
    for seed, (effect, level) in enumerate([(0, 0.95), (-9, 0.9), (9, 0.9), (1, 0.75)]):
        result = fit(setting, seed, effect, level=level, alternative=alternative)
        rows = result.tidy()
        assert rows.p_value.notna().all()
        excluded = (rows.lower > 0) | (rows.upper < 0)
        assert ((rows.p_value < 1 - level) == excluded).all()
        inside = rows.estimate.between(rows.lower, rows.upper).all()
        assert inside or any("outside its own interval" in each for each in result.warnings)
        assert (rows.lower == -np.inf).all() == (alternative == "less")
        assert (rows.upper == np.inf).all() == (alternative == "greater")
        verdicts |= set(excluded)
    assert verdicts == {True, False}


@every_variance
def test_intervals_scale_with_the_outcome_and_ignore_the_order_of_units(setting):
    def shuffled(frame):
        names = frame.unit.unique()
        renamed = dict(zip(names, np.random.default_rng(0).permutation(names), strict=True))
        return frame.assign(unit=frame.unit.map(renamed), y=frame.y * 1e6).sort_values("unit")

    plain, other = (
        each.tidy().sort_values("estimate")
        for each in (fit(setting), fit(setting, change=shuffled))
    )
    np.testing.assert_allclose(other[NUMBERS] / 1e6, plain[NUMBERS], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(other.p_value, plain.p_value, atol=1e-5)


@pytest.mark.parametrize("setting", ["placebo", "bootstrap", "jackknife"])
def test_a_one_sided_bound_is_the_normal_one(setting):
    both, less = fit(setting).tidy(), fit(setting, alternative="less").tidy()
    pd.testing.assert_series_equal(less.se, both.se)
    np.testing.assert_allclose(less.upper, both.estimate + stats.norm.ppf(0.95) * both.se)
    np.testing.assert_allclose(less.p_value, stats.norm.cdf(both.estimate / both.se))


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_no_p_value_is_smaller_than_so_many_placebos_can_show(alternative):
    rows = fit("scaled_placebo", effect=1e4, alternative=alternative).tidy()
    assert rows.p_value.min() == pytest.approx(1 / 26)
    members = fit("scaled members", level=0.9, alternative=alternative).tidy()
    assert members.query("estimand == 'arm_mean' and arm == 'control'").p_value.min() == 1 / 19
