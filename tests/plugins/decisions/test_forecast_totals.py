"""Forecasts added up over units, groups and the horizon."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, long_frame, rows

UNTREATED = {key: ROLES[key] for key in ("unit", "time", "outcome")}


def forecast(y, totals, **options):
    frame = long_frame(y, np.zeros(y.shape, int), region=np.arange(len(y))[:, None] % 2 + 0 * y)
    asked = [{"name": "forecast"}, {"name": "forecast_total", **totals}]
    estimands = [{**estimand, "horizon": 2, "check": False} for estimand in asked]
    result = pw.fit(frame, **UNTREATED, estimands=estimands, **{"method": "focus", **options})
    return rows(result, "forecast"), rows(result, "forecast_total")


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize(
    ("totals", "axes"),
    [
        ({}, (0, 1)),
        ({"over": "horizon"}, 2),
        ({"over": "both"}, (0, 1, 2)),
        ({"column": "region"}, 0),
    ],
)
def test_a_total_is_the_sum_of_its_forecasts(totals, axes, transform):
    y = 50 + np.random.default_rng(0).normal(size=(8, 14))
    cells, summed = forecast(y, totals, transform=transform, variance="none")
    expected = cells.estimate.to_numpy().reshape(4, 2, 2).sum(axis=axes)
    np.testing.assert_allclose(summed.estimate, np.ravel(expected))


@pytest.mark.parametrize("method", ["focus", "did"])
@pytest.mark.parametrize("shared_sd", [0, 2])
def test_shared_errors_add_up_and_separate_ones_cancel(method, shared_sd):
    rng = np.random.default_rng(1)
    y = 50 + shared_sd * rng.normal(size=60) + rng.normal(size=(36, 60))
    summed = forecast(y, {}, method=method)[1]
    np.testing.assert_allclose(summed.se, np.hypot(36 * shared_sd, 6), rtol=0.35)


def test_a_sum_over_some_of_the_units_is_not_given_as_the_total():
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    result = pw.fit(pw.demo_data(), **roles, method="did", estimands="forecast_total")
    assert result.tidy().arm.tolist() == ["control"]


@pytest.mark.parametrize(
    ("totals", "options", "text"),
    [
        ({"over": "horizon", "column": "region"}, {}, "column"),
        ({}, {"transform": "logged"}, "logs"),
    ],
)
def test_sums_that_mean_nothing_are_refused(totals, options, text):
    with pytest.raises(pw.PanelweaveError, match=text):
        forecast(5 + np.random.default_rng(0).normal(size=(8, 14)), totals, **options)
