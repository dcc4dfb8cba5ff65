import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw


def waves(units=12, periods=60, seed=0):
    """A level, a trend and a season, with three more periods than `periods`."""
    time = np.arange(periods + 3)
    factors = np.array([np.ones(len(time)), time / 20, np.sin(2 * np.pi * time / 7)])
    return np.random.default_rng(seed).normal(size=(units, 3)) @ factors


def fit(panel, **options):
    panel = panel if isinstance(panel, pw.Panel) else pw.Panel.of(panel)
    estimand = {"name": "forecast", "horizon": 3}
    return pw.fit(panel, method={"name": "mssa", **options}, estimands=estimand, variance="none")


def ahead(panel, **options):
    return fit(panel, **options).tidy()["estimate"].to_numpy().reshape(-1, 3)


@pytest.mark.parametrize("options", [{}, {"overlap": False, "window": 10}, {"center": False}])
@pytest.mark.parametrize("units", [1, 100])
def test_a_trend_and_a_season_are_continued_exactly(units, options):
    y = waves(units)
    np.testing.assert_allclose(ahead(y[:, :-3], **options), y[:, -3:], atol=1e-7)


def test_holes_and_units_that_leave_early_are_bridged():
    y = waves()
    data = np.where(np.random.default_rng(1).random((12, 60)) < 0.8, y[:, :-3], np.nan)
    data[0, 40:] = data[1, :45] = np.nan
    np.testing.assert_allclose(ahead(data), y[:, -3:], atol=1e-4)
    assert "go on from before the last period" in " ".join(fit(data).warnings)


def test_skipped_periods_are_holes():
    y = waves()
    panel = pw.Panel.of(y[:, :-3]).during(np.delete(np.arange(60), [20, 50]))
    np.testing.assert_allclose(ahead(panel), y[:, -3:], atol=1e-4)


def test_the_page_variant_is_the_papers_principal_component_regression():
    y = waves()[:, :-3] + np.random.default_rng(2).normal(0, 0.2, (12, 60))
    page = y.reshape(-1, 10).T
    left, values, right = np.linalg.svd(page[:-1], full_matrices=False)
    recurrence = np.linalg.pinv((left[:, :4] * values[:4] @ right[:4]).T, 1e-10) @ page[-1]
    options = {"overlap": False, "window": 10, "center": False}
    forecasts = ahead(y, subspace={"name": "svd", "rank": 4}, **options)
    np.testing.assert_allclose(forecasts[:, 0], y[:, -9:] @ recurrence, atol=1e-9)


def test_each_arm_is_forecast_from_its_own_cells():
    control, other = waves(), waves(seed=5)
    treated = np.zeros((12, 60), bool)
    treated[:4, 30:] = True
    panel = pw.Panel.of(np.where(treated, other[:, :-3], control[:, :-3]), treated)
    forecasts = ahead(panel).reshape(12, 2, 3)
    np.testing.assert_allclose(forecasts[:, 0], control[:, -3:], atol=1e-4)
    np.testing.assert_allclose(forecasts[:4, 1], other[:4, -3:], atol=1e-4)
    assert np.isnan(forecasts[4:, 1]).all()


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-6, -2.0, 1e6]))
def test_forecasts_follow_order_scale_and_levels(seed, scale):
    rng = np.random.default_rng(seed)
    y = waves(seed=seed)[:, :-3] + rng.normal(0, 0.2, (12, 60))
    y[rng.random(y.shape) < 0.1] = np.nan
    order, levels = rng.permutation(12), rng.normal(0, 100, (12, 1))
    moved = ahead(scale * (y + levels)[order]) / scale
    np.testing.assert_allclose(moved, (ahead(y) + levels)[order], atol=1e-4)


def test_constant_series_stay_constant():
    y = np.arange(3.0)[:, None] * np.ones(10)
    y[1, 8] = np.nan
    np.testing.assert_allclose(ahead(y), np.arange(3.0)[:, None] * np.ones(3))


@pytest.mark.parametrize(
    ("panel", "options", "words"),
    [
        (pw.Panel.of(waves()), {"window": 64}, "Lower `window`"),
        (pw.Panel.of(waves()[:, :3]), {}, "3 periods"),
        (pw.Panel.of(waves(), covariates=waves(seed=1)), {}, "future values"),
        (pw.Panel.of(waves(), eligible=np.arange(12) > 0), {}, "no donors"),
        (pw.Panel.of(waves()).during(np.array([0, 1, 2, 30, 60])), {}, "evenly spaced"),
    ],
)
def test_what_cannot_be_forecast_is_refused(panel, options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        fit(panel, **options)
