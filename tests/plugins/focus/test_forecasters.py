import numpy as np
import pytest

import panelweave as pw

MOVE = np.array([[0.6, 0.5], [0.0, 0.2]])


def forecaster(name, **options):
    return pw.Forecaster.build({"name": name, **options})


def simulate(lags, periods=200, seed=0):
    path = np.random.default_rng(seed).normal(size=(periods, len(lags[0])))
    for step in range(len(lags), periods):
        path[step] += sum(move @ path[step - lag] for lag, move in enumerate(lags, 1))
    return path


def least_squares(before, after):
    return np.linalg.lstsq(before, after)[0].T


def test_var_is_equation_11_with_the_variance_of_lemma_b1():
    series = simulate([MOVE])
    predicted = forecaster("var", order=1)(series, 3)
    move = least_squares(series[:-1], series[1:])
    powers = [np.linalg.matrix_power(move, step) for step in range(4)]
    residuals = series[1:] - series[:-1] @ move.T
    shocks = residuals.T @ residuals / (len(residuals) - 2)
    inverse, u, v = np.linalg.inv(series[:-1].T @ series[:-1]), np.array([1.0, -2.0]), series[-1]
    root = np.abs(np.linalg.eigvals(move)).max()
    growth = 1 + 0.5 * np.sqrt((1 - root**2) / 197) / root
    lemma = growth**4 * sum(
        (v @ powers[2 - k].T @ inverse @ powers[2 - m] @ v)
        * (u @ powers[k] @ shocks @ powers[m].T @ u)
        for k in range(3)
        for m in range(3)
    )
    np.testing.assert_allclose(predicted.mean, [power @ v for power in powers[1:]])
    np.testing.assert_allclose(u @ predicted.estimation[2] @ u, lemma)
    np.testing.assert_allclose(predicted.covariance[2], sum(p @ shocks @ p.T for p in powers[:3]))
    np.testing.assert_allclose(predicted.sensitivity[2, :, 0], powers[3])


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_a_criterion_finds_a_clear_third_lag(criterion):
    series = simulate([0.2 * np.eye(2), np.zeros((2, 2)), -0.7 * np.eye(2)], 400)
    assert forecaster("var", order=criterion)(series, 1).facts["order"] == 3


def test_var_continues_noiseless_waves_exactly():
    wave = np.sin(0.4 * np.arange(65))[:, None]
    np.testing.assert_allclose(forecaster("var")(wave[:60], 5).mean, wave[60:], atol=1e-8)


def test_var_learns_from_no_pair_that_spans_a_gap():
    series = simulate([MOVE])
    series[50:60] = np.nan
    rows = np.r_[1:50, 61:200]
    expected = least_squares(series[rows - 1], series[rows]) @ series[-1]
    np.testing.assert_allclose(forecaster("var", order=1)(series, 1).mean[0], expected)


def test_var_uses_a_cycle_only_where_there_is_one():
    noise = 0.1 * np.random.default_rng(0).normal(size=(75, 1))
    week = np.resize([0.0, 3, -1, 4, 1, -5, 2], 82)[:, None]
    predicted = forecaster("var")(week[:75] + noise, 7, 7)
    np.testing.assert_allclose(predicted.mean, week[75:], atol=0.15)
    assert forecaster("var")(noise, 1, 7).facts["cycle"] is None
    assert forecaster("var", seasonal=True)(noise, 1, 7).facts["cycle"] == 7
    assert forecaster("var", seasonal=False)(week, 1, 7).facts["cycle"] is None


def test_an_intercept_lets_the_forecast_settle_away_from_zero():
    series = simulate([MOVE]) + 10
    predicted = forecaster("var", order=1, intercept=True)(series, 200)
    np.testing.assert_allclose(predicted.mean[-1], series.mean(axis=0), atol=0.1)


def test_periodic_var_multiplies_one_matrix_for_each_place_in_the_cycle():
    series = simulate([MOVE], 103)
    first = least_squares(series[2:-1:5], series[3::5])
    second = least_squares(series[3:-1:5], series[4::5])
    expected = [first @ series[-1], second @ first @ series[-1]]
    np.testing.assert_allclose(forecaster("periodic_var")(series, 2, 5).mean, expected)
    np.testing.assert_allclose(forecaster("periodic_var", period=5)(series, 2).mean, expected)


def test_explosive_dynamics_are_flagged_and_never_overflow():
    series = simulate([[[1.1]]], 40)
    assert "explosive" in forecaster("var")(series, 1).notes[0]
    with pytest.raises(pw.PanelweaveError, match="Shorten `horizon`"):
        forecaster("var")(series, 10_000)


@pytest.mark.parametrize("inner", ["var", "last_value"])
def test_spline_trend_continues_a_line_exactly(inner):
    line = np.outer(np.arange(44.0), [0.5, -1]) + 3
    predicted = forecaster("spline_trend", forecaster=inner)(line[:40], 4)
    np.testing.assert_allclose(predicted.mean, line[40:], atol=1e-5)


def test_cross_validation_lets_the_trend_bend_where_a_heavy_penalty_does_not():
    curve = (np.arange(110.0)[:, None] / 50) ** 2
    series = curve[:100] + 0.02 * np.random.default_rng(0).normal(size=(100, 1))
    tuned, stiff = (
        forecaster("spline_trend", penalty=penalty, forecaster="last_value")(series, 10).mean
        for penalty in (None, 1e8)
    )
    assert abs(tuned[-1] - curve[-1]) < 0.5 * abs(stiff[-1] - curve[-1])


def test_last_value_repeats_the_last_row_or_the_last_cycle():
    series = np.arange(10.0)[:, None]
    assert forecaster("last_value")(series, 2, 3).mean.ravel().tolist() == [9, 9]
    repeated = forecaster("last_value", seasonal=True)(series, 4, 3)
    assert repeated.mean.ravel().tolist() == [7, 8, 9, 7]


@pytest.mark.parametrize(
    ("name", "options", "periods", "message"),
    [
        ("var", {"order": 6}, 15, "Lower `rank`, `order`"),
        ("var", {"seasonal": True}, 50, "Set `method.cycle`"),
        ("periodic_var", {}, 50, "Set `method.cycle`"),
        ("periodic_var", {"period": 20}, 50, "for each place"),
        ("spline_trend", {}, 6, "needs 8 periods"),
        ("last_value", {"seasonal": True}, 50, "Set `method.cycle`"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_way_out(name, options, periods, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        forecaster(name, **options)(simulate([MOVE], periods), 1)


@pytest.mark.parametrize(("name", "slack"), [("blend", 1e-6), ("smoothing", 0.35)])
def test_a_straight_line_and_a_season_are_continued(name, slack):
    """Smoothing holds back a little of the rise of 1.5."""
    time = np.arange(45)
    series = (2 + 0.5 * time + np.array([0, 3, 1, -4, 0])[time % 5])[:, None]
    predicted = pw.Forecaster.build(name)(series[:42] - series[:42].mean(), 3, 5)
    np.testing.assert_allclose(predicted.mean, series[42:] - series[:42].mean(), atol=slack)


@pytest.mark.parametrize("name", ["smoothing", "blend"])
def test_forecasts_follow_a_change_of_units(name):
    series = np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0)
    series -= series.mean(axis=0)
    one, other = (pw.Forecaster.build(name)(series * scale, 3) for scale in (1, [-1e6, 1e-3]))
    np.testing.assert_allclose(one.mean * [-1e6, 1e-3], other.mean, rtol=1e-6)


def test_blend_takes_the_autoregression_only_where_series_revert():
    shocks = np.random.default_rng(0).normal(size=(200, 1))
    blend, var, smoothing = map(pw.Forecaster.build, ("blend", "var", "smoothing"))
    np.testing.assert_array_equal(blend(shocks, 3).mean, var(shocks, 3).mean)
    soaring = 1.15 ** np.arange(20)[:, None] + shocks[:20]
    assert "explosive" in var(soaring, 3).notes[0]
    np.testing.assert_array_equal(blend(soaring, 3).mean, smoothing(soaring, 3).mean)
