"""Rates: every average weighs a cell by its denominator."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows
from panelweave.resampling.fit import Fit

TREATED = adopting(24, 12, [7, 7, 7, 9, 9, 9])


def markets(lift=0.01, traffic=1.0):
    rng = np.random.default_rng(0)
    visits = rng.lognormal(8, 1, (24, 1)) * rng.lognormal(0, 0.1, (24, 12)) * traffic**TREATED
    rate = rng.uniform(0.04, 0.06, (24, 1)) + rng.normal(0, 0.002, (24, 12)) + lift * TREATED
    return long_frame(rate * visits, TREATED, visits=visits)


def fit(frame, **options):
    return pw.fit(frame, **ROLES, denominator="visits", **{"variance": "none", **options})


@pytest.mark.parametrize("method", ["sdid", "sc", "si", "bilinear", "mc_nnm", "imputation"])
def test_averages_weigh_cells_by_visits_and_the_total_is_in_orders(method):
    frame = markets()
    frame.loc[10, ["y", "visits"]] = 0
    result = fit(frame, method=method, estimands=["att", "total", "percent", "period"])
    cells = result.counterfactual().query("treated").merge(frame).dropna(subset="effect")
    orders = cells.effect * cells.visits
    percent = 100 * orders.sum() / (cells.y.sum() - orders.sum())
    by_period = orders.groupby(cells.time).sum() / cells.groupby("time").visits.sum()
    expected = [orders.sum() / cells.visits.sum(), orders.sum(), percent, *by_period]
    np.testing.assert_allclose(result.tidy().estimate, expected)


def test_a_rate_in_logs_has_its_total_in_orders():
    frame = markets(lift=0)
    lifted = frame.assign(y=frame.visits * 0.05 * (1 + 0.2 * frame.d))
    result = fit(lifted, method="did", transform="log", estimands="total")
    assert result.tidy().estimate.item() == pytest.approx(0.01 * frame.visits[frame.d].sum())


@pytest.mark.parametrize("variance", ["scaled_placebo", "bootstrap", "jackknife", "clustered"])
def test_constant_denominators_act_as_unit_weights_under_every_variance(variance):
    frame = markets()
    frame["size"] = frame.groupby("unit").visits.transform("mean")
    frame["rate"] = frame.y / frame.visits
    options = {"method": "did", "variance": variance, "estimands": ["att", "period"]}
    found = fit(frame.assign(visits=frame["size"], y=frame.rate * frame["size"]), **options)
    expected = pw.fit(frame, **{**ROLES, "outcome": "rate"}, weight="size", **options)
    np.testing.assert_allclose(found.tidy().upper, expected.tidy().upper, rtol=1e-6)


@pytest.mark.parametrize("variance", ["placebo", "bootstrap"])
def test_rates_are_refitted_in_batches_that_agree_with_single_refits(variance, monkeypatch):
    options = {"variance": {"name": variance, "replications": 8}}
    with monkeypatch.context() as patch:
        patch.setattr(Fit, "repeat", None)
        batched = fit(markets(), **options).se
    monkeypatch.setattr(Fit, "repeat_together", lambda *_: None)
    assert batched == pytest.approx(fit(markets(), **options).se, rel=1e-5)


@pytest.mark.parametrize("traffic", [1.0, 1.3])
def test_a_treatment_that_moves_the_denominator_is_a_warning(traffic):
    codes = [warning.code for warning in fit(markets(traffic=traffic)).warnings]
    assert ("denominator_moved" in codes) == (traffic > 1)


def test_the_summary_names_the_rate_and_the_units_of_the_total():
    result = fit(markets(), estimands=["att", "total"])
    assert "raised y / visits by" in result.summary() and "In total, y" in result.summary()
    assert rows(result, "total").estimate.item() > 100


def test_means_under_each_arm_say_that_they_do_not_weigh_a_rate():
    result = fit(markets().assign(d=lambda frame: frame.d & (frame.unit < "u003")), method="si")
    assert "rate_not_weighted" in [warning.code for warning in result.warnings]
