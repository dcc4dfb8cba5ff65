import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave.pipeline.analysis import analyse
from panelweave_focus.noise import UnitNoise
from plugins.focus.worlds import ONE, TWO, at_random, forecast, holey, numbers, world


class Halve(pw.Forecaster):
    name = "halve"

    def forecast(self, series, horizon, cycle):
        return pw.Forecast(series[-1] * 0.5 ** np.arange(1, horizon + 1)[:, None])


def test_one_complete_factor_has_the_variance_of_corollary_4_2():
    y = world(np.random.default_rng(0), 300, 400, [[0.8]], [0.5], 1.0, 1.0).y
    left, values, right = np.linalg.svd(y, full_matrices=False)
    loadings, factor = left[:, 0] * values[0], right[0]
    a = factor[1:] @ factor[:-1] / (factor[:-1] @ factor[:-1])
    noise = ((y - np.outer(loadings, factor)) ** 2).mean(axis=1)
    xi = a**4 * (loadings**2 * noise.mean() / (loadings @ loadings) + factor[-1] ** 2 * noise)
    tau = (
        4
        * (a + 0.5 * np.sqrt((1 - a**2) / 400)) ** 2
        * (1 - a**2)
        * (loadings * factor[-1]) ** 2
        / 400
    )
    found = forecast(y, horizon=2, center=False, forecaster={"order": 1})
    np.testing.assert_allclose(numbers(found, "se")[1::2], np.sqrt(xi + tau), rtol=0.02)


def test_pairwise_moments_add_the_missingness_term_of_equation_31():
    rng = np.random.default_rng(0)
    y = world(rng, 1500, 150, [[0.9]], [0.5], 1.0, 0.01).y
    y[:, -1] = 6 * np.linalg.svd(y, full_matrices=False)[0][:, 0] * np.sqrt(1500)
    y[~at_random(rng, y.shape)] = np.nan
    options = {"center": False, "forecaster": {"order": 1}}
    paired, refined = (
        forecast(y, subspace={"name": name, "rank": 1}, **options)
        for name in ("pairwise_pca", "refined_pca")
    )
    extra = (numbers(paired, "se") / numbers(paired)) ** 2
    extra -= (numbers(refined, "se") / numbers(refined)) ** 2
    assert np.median(extra) == pytest.approx((1 / 0.7 - 1) * 2 / 1500, rel=0.25)


@pytest.mark.parametrize("name", ["focus_plugin", "focus_bootstrap"])
def test_the_outcome_interval_adds_shocks_and_noise(name):
    y = world(np.random.default_rng(1), 40, 600, **ONE).y
    options = {"name": name, **({"replications": 3} if name == "focus_bootstrap" else {})}
    mean, outcome = (
        numbers(forecast(y, variance={**options, "interval": each}), "se")
        for each in ("mean", "outcome")
    )
    shocks = (y.var(axis=1) - 0.01) * (1 - 0.5**2)
    np.testing.assert_allclose(np.sqrt(outcome**2 - mean**2), np.sqrt(shocks + 0.01), rtol=0.1)


def test_the_bootstrap_agrees_with_the_formula_once_the_last_factors_are_forgotten():
    y = holey(periods=120)
    names = ("focus_plugin", {"name": "focus_bootstrap", "replications": 80})
    formula, resampled = (numbers(forecast(y, None, 12, name), "se")[11::12] for name in names)
    assert np.median(resampled / formula) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"forecaster": "last_value"},
        {"forecaster": Halve()},
        {"forecaster": {"name": "spline_trend", "forecaster": "periodic_var"}, "cycle": 3},
        {"subspace": "soft_impute"},
    ],
)
def test_parts_beyond_the_theory_are_resampled(options):
    found = forecast(holey(), variance={"name": "auto", "replications": 4}, **options)
    assert found.config["variance"]["name"] == "focus_bootstrap"
    assert (numbers(found, "se") > 0).all()
    with pytest.raises(pw.PanelweaveError, match="focus_bootstrap"):
        forecast(holey(), variance="focus_plugin", **options)


def test_the_bootstrap_counts_a_forecasters_bias():
    y = world(np.random.default_rng(2), 30, 300, **{**ONE, "moves": [[0.0]]}).y
    variance = {"name": "focus_bootstrap", "replications": 100}
    se = numbers(forecast(y, variance=variance, forecaster="last_value"), "se")
    assert np.sqrt((se**2).mean()) == pytest.approx(y.std(), rel=0.2)


def serial_noise(root, units=40, periods=80):
    """One strong factor, and noise that follows an autoregression."""
    rng = np.random.default_rng(4)
    y = world(rng, units, periods, **{**ONE, "loading": 3.0}, echo=root).y
    return np.where(at_random(rng, y.shape), y, np.nan)


def unit_residuals(y, **options):
    fit = analyse(
        pw.Panel.of(y),
        pw.Method.build({"name": "focus", "shrink": False, "subspace": {"rank": 1}, **options}),
        [pw.Estimand.build({"name": "forecast", "horizon": 2})],
        pw.VarianceEstimator.build("none"),
        diagnose=False,
    ).fit
    outlook = fit.counterfactual.forecasts[0].state
    return outlook, UnitNoise.of(fit.panel, outlook.factors)


@pytest.mark.parametrize("persistence", [0.0, 0.3, "auto"])
def test_the_error_from_serial_noise_is_the_quadratic_form_of_its_weights(persistence):
    y = serial_noise(0.7)
    outlook, noise = unit_residuals(y, persistence=persistence)
    root, times = noise.remainder.persistence, np.arange(82)
    assert root == pytest.approx(0.7, abs=0.06)
    design, seen = outlook.factors.design(outlook.factors.series), np.isfinite(y[0])
    last, share = seen.nonzero()[0][-1], root if persistence == "auto" else persistence
    added = share ** (81 - last)
    weights = np.zeros(82)
    contrast = outlook.factors.design(outlook.future)[1] - added * design[last]
    weights[:80][seen] = contrast @ np.linalg.pinv(design[seen])
    weights[[last, 81]] += added, -1
    variance = noise.size.variance[0, 0] * (1 - noise.remainder.correlation) / (1 - root)
    expected = variance * weights @ root ** np.abs(times - times[:, None]) @ weights
    assert noise.error(outlook, True, True, None).variance[0, 1] == pytest.approx(expected)


def test_newey_wests_term_is_the_textbook_sandwich():
    y = serial_noise(0.5)
    outlook, noise = unit_residuals(y, center=False)
    factor, times = outlook.factors.series[:, 0] * np.isfinite(y[0]), np.arange(80)
    scores, count = factor * noise.residuals[0], np.isfinite(y[0]).sum()
    kernel = (1 - np.abs(times - times[:, None]) / 5).clip(0)
    loading = scores @ kernel @ scores / (factor @ factor) ** 2 * count / (count - 1)
    found = noise.error(outlook, False, True, 4).variance[0]
    np.testing.assert_allclose(found, loading * outlook.future[:, 0] ** 2)


def test_serial_noise_that_is_taken_for_independent_draws_a_warning():
    def warns(y, **options):
        return any("serially" in note for note in forecast(y, **options).warnings)

    assert warns(serial_noise(0.7), persistence=0)
    assert not warns(serial_noise(0.7))
    assert not warns(serial_noise(0.0), persistence=0)
    with pytest.raises(pw.PanelweaveError, match="newey_west"):
        forecast(holey(), variance={"name": "focus_plugin", "lags": 3})


def test_horizons_of_two_estimands_share_their_first_step():
    estimands = [{"name": "forecast", "horizon": steps} for steps in (1, 3)]
    se = numbers(pw.fit(pw.Panel.of(holey()), method="focus", estimands=estimands), "se")
    np.testing.assert_array_equal(se[:40], se[40::3])


def test_workers_change_no_number():
    y = world(np.random.default_rng(3), 12, 30, **TWO).y
    variance = {"name": "focus_bootstrap", "replications": 12}
    one, two = (pw.fit(pw.Panel.of(y), method="focus", variance=variance, jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.tidy(), two.tidy())


def test_filled_cells_are_not_taken_for_data():
    with pytest.raises(pw.PanelweaveError, match=r"filled cells.*Use backtest"):
        forecast(holey(), variance="focus_plugin", missing="impute", max_missing=0.5)


def test_a_faulty_forecaster_is_named():
    class Flat(pw.Forecaster):
        name = "flat"

        def forecast(self, series, horizon, cycle):
            return pw.Forecast(series[-1])

    with pytest.raises(pw.PanelweaveError, match=r"'flat' .* forecasts of shape \(2,\)"):
        forecast(holey(), forecaster=Flat())
