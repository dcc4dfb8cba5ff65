"""The default variance: whom it serves, what it responds to, and when it warns."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import PROP99, ROLES, adopting, factor_outcomes, long_frame, rows, staggered_frame
from panelweave.toolkit import treated_patches

QUICK = {"name": "scaled_placebo", "replications": 19}
EVERY = [
    *("att", "cohort", "period", "event", "unit", "trend", "cumulative", "total", "percent", "arm"),
    {"name": "subgroup", "column": "side"},
    {"name": "contrast", "column": "side"},
    {"name": "att", "of": "untreated"},
    {"name": "bilinear", "rows": {"u000": 1, "u003": -2}, "columns": {"12": 1, "13": 1}},
]


class LastGap(pw.Method):
    """An outsider's method, with no weights and no fitted values before treatment."""

    name = "last_gap"

    def fit(self, panel, request):
        pattern = panel.pattern
        first, mean = pattern.adoption.min(), panel.y[pattern.controls].mean(axis=0)
        left = np.column_stack([np.ones(len(panel.y)), panel.y[:, first - 1] - mean[first - 1]])
        right = np.column_stack([mean, np.ones(len(mean))])
        right[:first] = np.nan
        return pw.Counterfactual(treated_patches(panel, left, right, pattern.treated))


def holed(frame):
    return frame.assign(y=frame.y.mask(np.random.default_rng(1).random(len(frame)) < 0.04))


def ended(frame):
    return frame.assign(d=frame.d & ((frame.time < 14) | (frame.unit > "u002")))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (pd.DataFrame.copy, {"weight": "size", "covariates": "x"}),
        (pd.DataFrame.copy, {"cluster": "pair", "method": "sc"}),
        (pd.DataFrame.copy, {"anticipation": 2, "transform": "log"}),
        (pd.DataFrame.copy, {"method": {"name": "sdid", "reducer": "not_yet_treated"}}),
        (holed, {}),
        (ended, {"method": "did"}),
    ],
)
def test_every_estimand_gets_an_interval_that_others_do_not_change(change, options):
    options = {"data": change(staggered_frame()), **ROLES, "variance": QUICK, **options}
    found = pw.fit(**options, estimands=EVERY).tidy()
    assert (found.lower < found.estimate).all() and (found.estimate < found.upper).all()
    assert pw.fit(**options).se == pytest.approx(found.se[0])


@pytest.mark.parametrize("method", ["si", "bilinear", "mc_nnm", "gsynth", "imputation", LastGap()])
def test_noisier_treated_units_get_a_wider_interval_from_any_method(method):
    rng = np.random.default_rng(0)
    signal, noise = factor_outcomes(rng, 25, 16, 0, noise=0), rng.normal(size=(25, 16))

    def se(times):
        y = signal + noise * np.where(np.arange(25) < 2, times, 1)[:, None]
        panel = pw.Panel.of(y, adopting(25, 16, [12, 12]))
        return pw.fit(panel, method=method, variance=QUICK, estimands="att").se

    assert 3 < se(8) / se(1) < 12


@pytest.mark.parametrize("options", [{}, {"anticipation": 2}, {"method": "sc"}])
def test_an_effect_of_any_size_leaves_the_width_alone(options):
    def se(effect):
        frame = ended(staggered_frame(effect=0))
        start = frame.time.where(frame.d).groupby(frame.unit).transform("min")
        frame.y += effect * (frame.time >= start - options.get("anticipation", 0))
        return pw.fit(frame, **ROLES, variance=QUICK, **options).se

    assert se(500) == pytest.approx(se(0))


def test_levels_change_nothing_unless_noise_goes_with_them():
    frame = staggered_frame(units=40)
    moved = frame.assign(y=frame.y + 300 * (frame.unit < "u006") + 7 * frame.time)
    plain, shifted = (pw.fit(each, **ROLES, variance=QUICK).se for each in (frame, moved))
    assert shifted == pytest.approx(plain)


def test_batched_refits_give_the_same_intervals(monkeypatch):
    options = {**ROLES, "variance": QUICK, "estimands": ["att", "event", "unit"], "weight": "size"}
    together, batches = pw.Fit.repeat_together, []
    monkeypatch.setattr(
        pw.Fit, "repeat_together", lambda *a: batches.append(together(*a)) or batches[-1]
    )
    batched = pw.fit(staggered_frame(), **options).tidy()
    assert batches and None not in batches
    monkeypatch.setattr(pw.Fit, "repeat_together", lambda *a: None)
    np.testing.assert_allclose(pw.fit(staggered_frame(), **options).tidy().se, batched.se, 1e-5)


def test_large_panels_sparse_matrices_give_the_same_intervals(monkeypatch):
    options = {**ROLES, "variance": QUICK, "estimands": EVERY, "weight": "size"}
    dense = pw.fit(staggered_frame(), **options).tidy()
    monkeypatch.setattr("panelweave_resampling.error_predictors._MOST_DENSE", 0)
    np.testing.assert_allclose(pw.fit(staggered_frame(), **options).tidy().se, dense.se)


@pytest.mark.parametrize(("effect", "p_value"), [(0, 1), (2, 1 / 12)])
def test_a_panel_without_noise_gives_the_effect_itself(effect, p_value):
    d = adopting(12, 10, [7])
    panel = pw.Panel.of(np.add.outer(np.arange(12.0), np.arange(10.0) ** 2) + effect * d, d)
    row = pw.fit(panel, level=0.9).tidy().iloc[0]
    assert (row.lower, row.upper) == pytest.approx((effect, effect), abs=1e-6)
    assert row.p_value == pytest.approx(p_value, abs=0.01)


def test_california_plus_300_is_unlike_every_control(shared):
    frame = pd.read_csv(shared / "data/prop99.csv", sep=";")
    assert not warned(pw.fit(frame, **PROP99, method="sc"), "unlike")
    frame.PacksPerCapita += 300 * (frame.State == "California")
    result = pw.fit(frame, **PROP99, method="sc")
    assert warned(result, "unlike every control") and result.table("placebos").unlike.any()
    assert result.tidy().p_value[0] > 0.05


def test_utah_and_nevada_alone_give_a_wide_interval_or_a_warning(shared):
    frame = pd.read_csv(shared / "data/prop99.csv", sep=";")
    frame = frame[frame.State.isin(["California", "Utah", "Nevada"])]
    result = pw.fit(frame, **PROP99)
    row = result.tidy().iloc[0]
    assert row.lower < row.estimate < 0 < row.upper and warned(result, "only 2 control units")
    assert warned(pw.fit(frame, **PROP99, variance="conformal"), "outside its own interval")


def many_treated(noise, units=70):
    y = np.random.default_rng(1).normal(size=(units, 12))
    y[:25] *= noise
    return long_frame(y, adopting(units, 12, [9] * 25), size=np.resize([1, 1, 9], units))


@pytest.mark.parametrize(
    ("noise", "options", "chosen"),
    [(1, {}, "bootstrap"), (3, {}, "scaled_placebo"), (1, {"weight": "size"}, "scaled_placebo")],
)
def test_auto_bootstraps_many_treated_units_only_if_they_are_like_the_controls(
    noise, options, chosen
):
    result = pw.fit(many_treated(noise), **ROLES, method="did", **options)
    assert result.config["variance"]["name"] == chosen


@pytest.mark.parametrize("variance", ["auto", "jackknife"])
def test_resampling_warns_when_the_sides_differ(variance):
    alike, apart = (
        pw.fit(many_treated(noise, 45), **ROLES, method="did", variance=variance)
        for noise in (1, 3)
    )
    assert warned(apart, "unlike the controls") and not alike.warnings


def test_si_says_which_outcome_its_intervals_are_for():
    options = {"data": staggered_frame(dates=[9] * 10), **ROLES, "method": "si"}
    realised = pw.fit(**options)
    expected = pw.fit(**options, variance={"name": "auto", "interval": "mean"})
    assert "realised outcome" in realised.about["inference"]["arm_mean"]
    assert "expected outcome" in expected.about["inference"]["arm_mean"]
    assert (rows(expected, "arm_mean").se < rows(realised, "arm_mean").se).all()
    with pytest.raises(pw.PanelweaveError, match="for outcomes under each arm"):
        pw.fit(**options, estimands="att", variance={**QUICK, "interval": "mean"})
