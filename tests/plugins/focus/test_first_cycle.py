"""Seasons from one to two cycles of history."""

import numpy as np
import pytest
from scipy import linalg

import panelweave as pw
from panelweave_focus.first_cycle import _Mixes

CYCLE, HISTORY = 12, 16


def seasonal(strength=10.0):
    """Each unit has a season of its own, which no few factors can hold."""
    rng = np.random.default_rng(0)
    season = strength * rng.normal(size=(30, CYCLE))[:, np.arange(HISTORY + 4) % CYCLE]
    return 100 + season + rng.normal(size=season.shape).cumsum(axis=1)


def forecast(past, method="focus", first_cycle=True):
    forecaster = {"name": "blend", "first_cycle": first_cycle}
    return pw.fit(
        past,
        method={"name": method, "cycle": CYCLE, "forecaster": forecaster},
        estimands={"name": "forecast", "horizon": 4, "check": False},
        variance="none",
    )


def cells(result):
    return result.tidy().estimate.to_numpy().reshape(-1, 4)


def test_the_recursion_gives_the_gaussian_likelihood():
    mixes, changes = _Mixes.of(9, 4), np.random.default_rng(0).normal(size=7)
    covariances = [linalg.toeplitz(row[:7]) for row in mixes.total]
    expected = [
        -(7 * np.log(changes @ np.linalg.solve(matrix, changes)) + np.linalg.slogdet(matrix)[1]) / 2
        for matrix in covariances
    ]
    np.testing.assert_allclose(mixes.log_likelihoods(changes[None])[:, 0], expected)


@pytest.mark.parametrize(("method", "missing"), [("focus", 0), ("sdid", 0), ("focus", 0.03)])
def test_a_season_that_came_once_is_repeated(method, missing):
    y = seasonal()
    past = np.where(np.random.default_rng(1).random(y.shape) < missing, np.nan, y)[:, :HISTORY]
    result = forecast(past, method)
    assert np.median(np.abs(cells(result) - y[:, HISTORY:])) < 2
    assert "cycle_unused" not in [note.code for note in result.warnings]


def test_walks_without_a_season_keep_their_forecasts():
    past = seasonal(0)[:, :HISTORY]
    np.testing.assert_array_equal(cells(forecast(past)), cells(forecast(past, first_cycle=False)))


def test_forecasts_follow_the_scale_and_ignore_the_order_of_units():
    past = seasonal()[:, :HISTORY]
    np.testing.assert_allclose(cells(forecast(1e6 * past[::-1]))[::-1], 1e6 * cells(forecast(past)))


@pytest.mark.parametrize("method", ["focus", "sdid"])
def test_a_config_of_format_2_keeps_its_forecasts(method):
    past = seasonal()[:, :HISTORY]
    without = forecast(past, method, first_cycle=False)
    config = without.config | {"format": 2}
    del config["method"]["forecaster"]["first_cycle"]
    np.testing.assert_array_equal(cells(pw.run(config, past)), cells(without))
    assert np.abs(cells(forecast(past, method)) - cells(without)).mean() > 5
