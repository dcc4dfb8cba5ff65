"""Forecasts from methods that have none of their own."""

import numpy as np
import pytest

import panelweave as pw
from panelweave.toolkit import treated_patches

UNITS, PERIODS, START, STEPS = 24, 44, 30, 4
TIME = np.arange(PERIODS + STEPS)
# A damped rotation, which a first-order autoregression continues exactly.
FACTORS = 0.99**TIME * np.array([np.sin(TIME / 3), np.cos(TIME / 3)])
TREATED = (np.arange(UNITS) < 8)[:, None] & (TIME[:PERIODS] >= START)


def low_rank(seed=0):
    """(N, arms, T + h): both arms share the loadings, and each has factors of its own."""
    loadings = np.random.default_rng(seed).normal(size=(UNITS, 2))
    return np.stack([loadings @ FACTORS, loadings @ (2 * FACTORS[::-1])], axis=1)


def additive():
    control = np.random.default_rng(0).normal(size=(UNITS, 1)) + FACTORS[0]
    control[:8] = control[8:16]
    return np.stack([control, control + 3], axis=1)


def observed(arms, treated=TREATED):
    return pw.Panel.of(np.where(treated, arms[:, 1, :PERIODS], arms[:, 0, :PERIODS]), treated)


def forecast(panel, method, variance="none", **options):
    estimand = {"name": "forecast", "horizon": STEPS, **options}
    return pw.fit(panel, method=method, estimands=estimand, variance=variance)


def grid(result, column="estimate"):
    return result.tidy()[column].to_numpy(float).reshape(UNITS, -1, STEPS)


def noisy(seed=0, treated=TREATED):
    return observed(
        additive() + np.random.default_rng(seed).normal(0, 0.1, (UNITS, 1, 48)), treated
    )


class MeanChange(pw.Method):
    """The donors' mean path, moved to each unit's own level."""

    name = "mean_change"

    def fit(self, panel, request):
        path = panel.y[panel.pattern.controls].mean(axis=0)
        left = np.column_stack([np.ones(len(panel.y)), panel.y[:, 0] - path[0]])
        right = np.column_stack([path, np.ones(len(path))])
        return pw.Counterfactual(treated_patches(panel, left, right, panel.pattern.treated))


def test_si_forecasts_every_unit_under_every_arm_exactly():
    arms = low_rank()
    result = forecast(observed(arms), {"name": "si", "forecaster": "var"})
    np.testing.assert_allclose(grid(result), arms[:, :, PERIODS:], atol=1e-7)


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("method", ["si", "bilinear", "gsynth"])
def test_factor_methods_forecast_the_treated_as_if_never_treated(method, staggered):
    arms = low_rank()
    treated = TREATED & (TIME[:PERIODS] >= START + 3 * staggered * (np.arange(UNITS) % 3)[:, None])
    result = forecast(observed(arms, treated), {"name": method, "forecaster": "var"})
    np.testing.assert_allclose(grid(result)[:, 0], arms[:, 0, PERIODS:], atol=1e-6)


@pytest.mark.parametrize("name", ["sdid", "did", "difp", "mc_nnm", "imputation", None])
def test_additive_methods_and_an_outsiders_are_exact_on_their_model(name):
    arms, slot = additive(), {"forecaster": {"name": "var", "order": 2}}
    result = grid(forecast(observed(arms), {"name": name, **slot} if name else MeanChange(**slot)))
    np.testing.assert_allclose(result[:, 0], arms[:, 0, PERIODS:], atol=1e-5)
    np.testing.assert_allclose(result[:8, 1], arms[:8, 1, PERIODS:], atol=1e-5)
    assert np.isnan(result[8:, 1]).all()


def test_treated_outcomes_never_reach_the_forecasts_under_control():
    panel = noisy()
    wild = panel.with_outcomes(panel.y + 100 * TREATED * np.cos(TIME[:PERIODS]))
    for method in "sdid", "si":
        one, other = (grid(forecast(data, method))[:, 0] for data in (panel, wild))
        np.testing.assert_allclose(one, other, atol=1e-8)


def test_a_young_arm_is_forecast_as_control_plus_its_effect():
    arms, late = additive(), TREATED & (TIME[:PERIODS] >= PERIODS - 2)
    result = forecast(observed(arms, late), {"name": "did", "forecaster": "var"})
    np.testing.assert_allclose(np.diff(grid(result)[:8], axis=1), 3, atol=1e-8)
    assert any("share only 2 periods" in note for note in result.warnings)


def test_asking_for_forecasts_changes_no_effect_and_the_config_repeats_them():
    panel = noisy()
    plain = pw.fit(panel, variance="none")
    both = pw.fit(panel, estimands=["att", "forecast"], variance="none")
    assert both.att == plain.att
    assert "forecaster" not in plain.config["method"]
    assert both.config["method"]["forecaster"]["name"] == "blend"
    assert pw.run(both.config, panel).tidy().equals(both.tidy())


def test_a_forecaster_that_serves_no_estimand_is_pointed_out():
    result = pw.fit(noisy(), method={"name": "sdid", "forecaster": "var"}, variance="none")
    assert any("plays no part" in note for note in result.warnings)


def test_a_cycle_is_used_or_pointed_out():
    y = np.random.default_rng(0).normal(size=(UNITS, 1)) * np.array([0, 1, 5, 2.0])[TIME % 4]
    panel = pw.Panel.of(y[:, :PERIODS])
    result = forecast(panel, {"name": "did", "cycle": 4, "forecaster": "smoothing"}, check=False)
    np.testing.assert_allclose(grid(result)[:, 0], y[:, PERIODS:], atol=1e-9)
    unused = forecast(panel, {"name": "did", "cycle": 30}, check=False)
    assert any("no use of the cycle" in note for note in unused.warnings)


def test_covariates_are_refused():
    y = noisy().y
    with pytest.raises(pw.PanelweaveError, match="future values are unknown"):
        forecast(pw.Panel.of(y, TREATED, covariates=np.cos(y)), "sdid")


def test_the_last_value_ties_with_itself_in_a_backtest():
    result = forecast(noisy(), {"name": "did", "forecaster": "last_value"})
    errors = result.backtest(3).set_index("forecast").mse
    np.testing.assert_allclose(errors["did"], errors["last_seen"])
    assert not any("lost to" in note for note in result.warnings)


class Doubling(pw.Forecaster):
    name = "doubling"

    def forecast(self, series, horizon, cycle):
        return pw.Forecast(series[-1] * 3.0 ** np.arange(1, horizon + 1)[:, None])


@pytest.mark.parametrize("name", ["sdid", "focus"])
def test_a_forecast_that_explodes_or_loses_says_so(name):
    def said(result):
        return [any(words in note for note in result.warnings) for words in ("explode", "lost to")]

    wild = {"name": name, "forecaster": Doubling()}
    assert said(forecast(noisy(), name)) == [False, False]
    assert said(forecast(noisy(), wild)) == [True, True]
    unchecked = forecast(noisy(), wild, check=False)
    assert said(unchecked) == [True, False]
    unchecked.backtest(2)
    assert said(unchecked) == [True, True]


def test_backtest_errors_of_random_walks_grow_with_the_root_of_the_step():
    sizes = np.geomspace(1, 100, UNITS)[:, None]
    y = sizes * np.random.default_rng(0).normal(size=(UNITS, 200)).cumsum(axis=1)
    variance = {"name": "backtest", "origins": 40}
    result = forecast(pw.Panel.of(y), {"name": "did", "forecaster": "last_value"}, variance)
    scaled = grid(result, "se")[:, 0] / sizes / np.sqrt(np.arange(1, STEPS + 1))
    np.testing.assert_allclose(np.median(scaled, axis=0), 1, atol=0.1)


def test_a_counterfactual_forecast_carries_the_error_of_the_method():
    """Difference in differences misses a random walk by its drift since the start."""
    y = np.random.default_rng(0).normal(size=(UNITS, PERIODS)).cumsum(axis=1)
    method = {"name": "callaway_santanna", "forecaster": "last_value"}
    se = grid(forecast(pw.Panel.of(y, TREATED), method, "auto"), "se")[:, 0, 0]
    assert np.median(se[:8]) == pytest.approx(np.sqrt(PERIODS - START + 1), rel=0.3)
    assert np.median(se[8:]) == pytest.approx(1, rel=0.15)


def test_intervals_ignore_the_order_of_units_and_follow_the_scale():
    panel, order = noisy(), np.random.default_rng(0).permutation(UNITS)
    variance = {"name": "backtest", "origins": 3, "replications": 2}
    shuffled = pw.Panel.of(7 * panel.y[order], TREATED[order])
    one, other = (grid(forecast(p, "si", variance, check=False), "se") for p in (panel, shuffled))
    assert np.isfinite(one).all()
    np.testing.assert_allclose(7 * one[order], other, rtol=1e-6)


def test_a_backtest_cannot_cover_the_conditional_mean():
    with pytest.raises(pw.PanelweaveError, match="outcome"):
        forecast(noisy(), "sdid", {"name": "backtest", "interval": "mean"})


@pytest.mark.parametrize("method", ["focus", "sdid"])
@pytest.mark.parametrize(("transform", "shared_sd"), [("log", 0), ("log", 0.4), ("log1p", 0)])
def test_forecasts_of_logs_are_means_in_the_users_units(method, transform, shared_sd):
    """The exponential of the mean log would be 12% to 19% too low."""
    rng = np.random.default_rng(0)
    if transform == "log":
        shared = rng.normal(size=150)
        y = 3 * np.exp(0.5 * rng.normal(size=(80, 150)) + shared_sd * (shared - shared.mean()))
    else:
        y = rng.poisson(3, (80, 150)).astype(float)
    asked = {"name": "forecast", "horizon": 6, "check": False}
    result = pw.fit(y, method=method, transform=transform, estimands=asked, variance="none")
    assert result.tidy().estimate.mean() == pytest.approx(y.mean(), rel=0.03)
