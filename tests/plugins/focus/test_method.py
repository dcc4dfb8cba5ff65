import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw
from plugins.focus.worlds import TWO, at_random, daily, forecast, holey, numbers, world

ROLES = {"unit": "unit", "time": "time", "outcome": "y"}


def waves(units=30, periods=53, seed=0):
    """Levels plus two noiseless factors that follow a VAR(1) exactly."""
    rng, angles = np.random.default_rng(seed), 0.7 * np.arange(periods)
    factors = np.array([np.sin(angles), np.cos(angles), np.ones(periods)])
    return rng.normal(size=(units, 3)) @ factors


def adoption(shape, dates):
    return np.arange(shape[1]) >= np.append(dates, [shape[1]] * (shape[0] - len(dates)))[:, None]


def warned(result, words):
    return any(words in note for note in result.warnings)


def att(panel, **options):
    return pw.fit(panel, method={"name": "focus", **options}, estimands="att", variance="none")


def test_the_papers_settings_give_equation_12():
    y = holey(level=0.0)
    seen, filled = np.isfinite(y), np.nan_to_num(y)
    factors = np.linalg.eigh(filled.T @ filled / (1.0 * seen.T @ seen))[1][:, -2:]
    loadings = [np.linalg.lstsq(factors[w], row[w])[0] for row, w in zip(y, seen, strict=True)]
    move = np.linalg.lstsq(factors[:-1], factors[1:])[0].T
    subspace = {"name": "pairwise_pca", "rank": 2, "transpose": False}
    result = forecast(y, horizon=2, center=False, subspace=subspace, forecaster={"order": 1})
    np.testing.assert_allclose(numbers(result)[1::2], loadings @ move @ move @ factors[-1])


def test_each_arm_is_forecast_exactly_when_treatment_switches_on_and_off():
    worlds = np.array([waves(40, seed=0), waves(40, seed=1), waves(40, seed=2)])
    arms = np.random.default_rng(0).integers(3, size=(40, 50))
    y = np.take_along_axis(worlds[:, :, :50], arms[None], 0)[0]
    result = forecast(y, arms, horizon=3)
    np.testing.assert_allclose(numbers(result), worlds[:, :, 50:].swapaxes(0, 1).ravel(), atol=1e-5)


def test_effects_are_exact_without_noise_and_ignore_treated_outcomes():
    y, treated = waves(), adoption((30, 53), [20, 20, 30, 45])
    y[~at_random(np.random.default_rng(0), y.shape) & ~treated] = np.nan
    assert att(pw.Panel.of(y + 2 * treated, treated)).att == pytest.approx(2, abs=1e-6)
    noisy = holey()
    treated = adoption(noisy.shape, [30, 40])
    plain, shocked = (att(pw.Panel.of(noisy + size * treated, treated)) for size in (0, 1e3))
    assert shocked.att - plain.att == pytest.approx(1e3, abs=1e-9)


def test_shrinking_steadies_effects_when_factors_are_weak_before_treatment():
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        factors = rng.normal(size=(3, 30)) * np.where(np.arange(30) < 10, [[1], [0.02], [0.02]], 1)
        y = rng.normal(size=(40, 3)) @ (factors + (np.arange(30) >= 10)) + rng.normal(size=(40, 30))
        panel = pw.Panel.of(y, adoption(y.shape, [10]))
        errors.append([att(panel, center=False, shrink=shrink).att for shrink in (True, False)])
    shrunk, plain = np.square(errors).mean(axis=0)
    assert shrunk < 0.5 * plain


def test_periods_without_untreated_units_are_left_out_of_effects():
    treated = adoption((30, 53), [25] * 10 + [50] * 20)
    result = att(pw.Panel.of(waves() + 2 * treated, treated))
    assert result.att == pytest.approx(2, abs=1e-6)
    assert warned(result, "50, 51, 52 are not identified")


def test_units_outside_the_donor_list_get_numbers_and_affect_no_other():
    y, eligible = holey(), np.arange(40) >= 5
    result = numbers(forecast(pw.Panel.of(y, eligible=eligible)))
    np.testing.assert_allclose(result[5:], numbers(forecast(y[5:])))
    assert np.isfinite(result).all()


def test_covariates_serve_effects_and_are_refused_for_forecasts():
    x, treated = np.random.default_rng(0).normal(size=(30, 53)), adoption((30, 53), [40, 45])
    panel = pw.Panel.of(waves() + 30 * (x + treated) + 2 * treated, treated, covariates=x + treated)
    assert att(panel).att == pytest.approx(2, abs=0.1)
    with pytest.raises(pw.PanelweaveError, match="future values are unknown"):
        forecast(panel)


def test_an_arm_observed_too_little_leaves_the_other_intact():
    y, treated = holey(), adoption((40, 60), [50])
    result = forecast(y, treated)
    assert np.isnan(numbers(result)[1::2]).all() and warned(result, "'treated' gets no numbers")
    np.testing.assert_allclose(
        numbers(result)[::2], numbers(forecast(np.where(treated, np.nan, y)))
    )


def test_a_rarely_observed_unit_gets_a_warning_and_no_number():
    y = holey()
    y[3, 2:], y[7] = np.nan, np.nan
    result = forecast(y)
    assert np.isnan(numbers(result)).nonzero()[0].tolist() == [3, 7]
    assert warned(result, "2 units observed too rarely (3, 7)")


def test_periods_that_share_no_unit_are_named():
    y = waves()[:, :50]
    y[:15, 4], y[15:, 9] = np.nan, np.nan
    result = forecast(y)
    assert warned(result, "1 pair of periods, such as 4 and 9")
    np.testing.assert_allclose(numbers(result), waves()[:, 50], atol=1e-6)


def test_units_that_never_overlap_with_the_rest_get_no_number():
    y = waves()[:, :50]
    y[:8, 10:], y[8:, :10] = np.nan, np.nan
    result = numbers(forecast(y))
    assert np.isnan(result[:8]).all()
    np.testing.assert_allclose(result[8:], waves()[8:, 50], atol=1e-6)


def test_calendar_gaps_and_empty_last_periods_keep_the_dynamics_in_step():
    whole = waves()
    y = np.where(np.arange(52) < 50, whole[:, :52], np.nan)
    result = forecast(pw.Panel.of(y).during(np.r_[0:20, 24:52]))
    np.testing.assert_allclose(numbers(result), whole[:, 52], atol=1e-8)
    assert warned(result, "gap of 4 calendar steps") and warned(result, "last 2 calendar steps")


def test_dates_imply_the_cycle_and_label_the_future():
    frame = daily(0)
    implied = pw.fit(frame, method="focus", **ROLES)
    counted = frame.assign(time=(frame.time - frame.time.min()).dt.days)
    named = pw.fit(counted, method={"name": "focus", "cycle": 7}, **ROLES)
    without = pw.fit(frame, method={"name": "focus", "cycle": "none"}, **ROLES)
    np.testing.assert_allclose(numbers(implied), numbers(named))
    assert [fitted.table("dynamics").cycle[0] for fitted in (implied, without)] == [7, None]
    assert pd.Timestamp(implied.tidy().time[0]) == frame.time.max() + pd.Timedelta(days=1)


def test_options_without_effect_are_reported():
    assert warned(forecast(holey(), cycle=9), "no use of the cycle of 9")
    panel = pw.Panel.of(holey(), adoption((40, 60), [50]))
    assert warned(att(panel, forecaster="last_value"), "play no part")
    assert warned(forecast(holey(), subspace={"rank": 55}), "lowered from 55")


def test_svd_serves_complete_data_and_is_refused_by_name_otherwise():
    y = world(np.random.default_rng(0), 30, 50, **TWO).y
    by_svd, default = forecast(y, subspace="svd"), forecast(y)
    pd.testing.assert_frame_equal(by_svd.tidy(), default.tidy())
    with pytest.raises(pw.PanelweaveError, match="'svd' needs complete data"):
        forecast(holey(), subspace="svd")


def test_constant_units_are_forecast_at_their_level():
    levels = np.linspace(0.1, 7.3, 40)
    result = forecast(levels[:, None] + 0 * holey())
    np.testing.assert_allclose(numbers(result), levels)
    assert np.isnan(numbers(result, "se")).all()
    assert "no_variation" in [pw.Note.of(note).code for note in result.warnings]


def test_replications_keep_the_rank_and_skip_diagnostics():
    method, request = pw.Method.build("focus"), pw.Request(effects=False, horizon=1)
    first = method(pw.Panel.of(holey()), request)
    noise = pw.Panel.of(np.random.default_rng(0).normal(size=(40, 60)))
    again = method(noise, attrs.evolve(request, original=first))
    assert [fitted.forecasts[0].left.shape[1] - 1 for fitted in (first, again)] == [2, 2]
    assert method(noise, request).forecasts[0].left.shape[1] - 1 == 1
    assert first.tables and not again.tables


@pytest.mark.parametrize(
    "options",
    [{}, {"subspace": "pairwise_pca"}, {"forecaster": "spline_trend"}],
    ids=["default", "pairwise", "spline"],
)
@settings(derandomize=True, max_examples=4, deadline=None)
@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-9, 0.3, 1e12]))
def test_row_order_changes_nothing_and_scale_scales(options, seed, scale):
    y, order = holey(seed), np.random.default_rng(seed).permutation(40)
    variance = {"name": "auto", **({"replications": 3} if "forecaster" in options else {})}
    first, second = (forecast(x, variance=variance, **options) for x in (y, scale * y[order]))
    for column in "estimate", "se", "upper":
        expected = numbers(first, column)[order]
        np.testing.assert_allclose(numbers(second, column) / scale, expected, rtol=1e-6)


def test_unit_levels_pass_through():
    y, levels = holey(), 1e4 * np.arange(40)
    shifted = numbers(forecast(y + levels[:, None]))
    np.testing.assert_allclose(shifted - levels, numbers(forecast(y)), atol=1e-6)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 20)),
    share=st.sampled_from([0.3, 0.6, 0.9, 1.0]),
    subspace=st.sampled_from(["refined_pca", "pairwise_pca"]),
    rank=st.sampled_from([1, 3, "gavish_donoho", "energy"]),
    center=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_small_panel_gets_numbers_with_intervals_or_a_reason(
    shape, share, subspace, rank, center, seed
):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random(shape) < share, rng.integers(3, size=shape), np.nan)
    try:
        result = forecast(y, horizon=2, center=center, subspace={"name": subspace, "rank": rank})
    except pw.PanelweaveError as refusal:
        assert "Nothing can be estimated" in str(refusal)
    else:
        known = np.isfinite(numbers(result))
        assert np.isfinite(numbers(result, "upper")[known]).all()
        assert known.all() or warned(result, "too rarely")
