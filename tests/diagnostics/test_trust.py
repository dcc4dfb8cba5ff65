"""The answer and the checks: each is raised by the fault that it is for, and says when not run."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave.diagnostics import refits


def outcomes():
    return 50 + factor_outcomes(np.random.default_rng(0), 25, 24, 1)


def fit(y, dates=(18,), **options):
    return pw.fit(pw.Panel.of(y, adopting(*y.shape, dates)), **options)


def checks(y, **options):
    return fit(y, **options).trust().set_index("check")


def cautions(table):
    return set(table.index[table["verdict"] == "caution"])


@pytest.fixture
def inferences(monkeypatch):
    """The estimands of each pass that a variance makes."""
    passes, call = [], pw.VarianceEstimator.__call__

    def counting(self, fit, targets):
        passes.append([target.estimand.name for target in targets])
        return call(self, fit, targets)

    monkeypatch.setattr(pw.VarianceEstimator, "__call__", counting)
    return passes


def test_a_sound_panel_passes_whatever_the_effect():
    y = outcomes()
    plain = checks(y)
    y[0, 18:] += 100
    assert list(plain["verdict"]) == list(checks(y)["verdict"]) == ["ok"] * 7
    np.testing.assert_allclose(checks(y)["value"], plain["value"], atol=1e-6)


def test_a_change_that_began_early_is_found_with_its_size():
    y = outcomes()
    y[0, 12:] += 20
    row = checks(y).loc["earlier_start"]
    past = fit(y[:, :18], (12,))
    assert (row.verdict, row.value) == ("caution", pytest.approx(past.att))


def test_a_noisy_treated_unit_fits_worse_than_the_placebos_and_resembles_no_donor():
    y = outcomes()
    y[0] += np.random.default_rng(1).normal(0, 10, 24)
    assert {"fit_before", "resemblance"} <= cautions(checks(y))


def test_a_donor_that_carries_the_estimate_is_named():
    y = outcomes()
    y[1] = y[0] + np.random.default_rng(1).normal(0, 0.01, 24)
    y[1, 18:] -= 30
    table = checks(y, method="sc", variance="placebo")
    without = fit(np.delete(y, 1, axis=0), method="sc", variance="none").att
    change = without - fit(y, method="sc", variance="none").att
    assert table.loc["one_donor", "value"] == pytest.approx(change, rel=1e-5)
    assert "one_donor" in cautions(table)
    assert "leaving out unit 1 " in table.loc["one_donor", "detail"]


def test_the_share_that_was_filled_counts_the_treated_apart():
    y = outcomes()
    y[0, 2:6] = np.nan
    row = fit(y, variance="none").trust(quick=True).set_index("check").loc["filled"]
    assert (row.verdict, row.value) == ("caution", pytest.approx(4 / (25 * 24 - 6)))
    assert f"among the treated units, {4 / 18:.1%}" in row.detail


def test_a_check_too_coarse_for_the_claim_is_no_pass():
    y = outcomes()
    y[1:, 12:18] += np.random.default_rng(1).normal(0, 20, (24, 1))
    y[0, 18:] += 5
    for method, significant, verdict in [("did", False, "ok"), ("sdid", True, "unclear")]:
        result = fit(y, method=method, variance="placebo")
        assert (result.tidy()["p_value"][0] < 0.05) == significant
        assert result.diagnose("earlier_start").verdict == verdict


def test_slow_checks_say_that_they_were_not_run_until_they_are_asked_for(monkeypatch):
    monkeypatch.setattr(refits, "QUICK_CELLS", 0)
    result = fit(outcomes(), variance="placebo")
    quick = result.trust(quick=True)
    assert list(quick["verdict"]) == ["ok"] * 2 + ["not run"] * 3 + ["ok"] * 2
    assert quick["value"][2:5].isna().all() and result.summary().count("not run") == 3
    assert list(result.trust()["verdict"]) == ["ok"] * 7
    pd.testing.assert_frame_equal(result.trust(quick=True), quick)
    assert "not run" not in fit(outcomes(), diagnostics=["trust"]).summary()


def test_a_check_that_cannot_be_run_gives_the_reason():
    row = checks(outcomes(), dates=[18] * 15, variance="jackknife").loc["fit_before"]
    assert row.verdict == "not run" and "more untreated units than treated" in row.detail


def test_every_view_and_check_shares_one_pass_with_the_estimands(inferences, tmp_path):
    result = fit(outcomes(), (16, 18), estimands="event")
    assert inferences == [["event", "att"]]
    result.summary(), result.se, result.placebo_in_time([5])
    # The only other pass is on another panel: the one with the earlier start.
    assert inferences == [["event", "att"], ["att"]]
    result.save(tmp_path / "r.json"), result.trust(), result.pretrend(), result.sensitivity([3])
    assert inferences[2:] == [["event"]]  # With held-out leads.


@pytest.mark.parametrize(("format", "placebos"), [(3, 50), (2, 200)])
def test_checks_spend_few_refits_beside_a_cheap_interval_but_for_old_configs(
    format, placebos, monkeypatch
):
    y, counts, repeat = outcomes(), [], pw.Fit.repeat_together
    config = {"format": format, "data": {}, "method": "did", "variance": "jackknife"}
    result = pw.run(config, pw.Panel.of(y, adopting(*y.shape, [18] * 3)))

    def counting(self, resamples, targets):
        counts.append(len(resamples))
        return repeat(self, resamples, targets)

    monkeypatch.setattr(pw.Fit, "repeat_together", counting)
    result.diagnose("earlier_start"), result.diagnose("fit_before")
    assert sum(counts) == 2 * placebos


@pytest.mark.parametrize("transform", [None, "log", "log1p"])
@pytest.mark.parametrize("variance", ["scaled_placebo", "bootstrap"])
def test_the_answer_is_what_asking_for_it_gives(transform, variance):
    frame = pw.demo_data().query("week > 20")
    options = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    options |= {"transform": transform, "variance": {"name": variance, "replications": 20}}
    asked = pw.fit(frame, **options, estimands=["att", "percent", "total", "period"]).tidy()
    result = pw.fit(frame, **options, estimands="period")
    both = pd.concat([result.overall()[asked.columns], result.tidy()], ignore_index=True)
    pd.testing.assert_frame_equal(both, asked)


def test_a_staggered_earlier_start_is_a_fit_with_the_treated_cells_missing():
    y = outcomes()
    row = fit(y, (15, 18), variance="none").placebo_in_time([4]).iloc[0]
    y[0, 15:] = np.nan
    expected = fit(y[:, :18], (11, 14))
    assert (row.estimate, row.se) == pytest.approx((expected.att, expected.se), rel=1e-4)


def test_forecasts_that_lost_only_of_late_get_no_pass(shared):
    roles = {"unit": "store", "time": "week", "outcome": "sales", "transform": "log"}
    ahead = {"name": "forecast", "horizon": 4}
    result = pw.fit(shared / "data/store_sales.csv", **roles, method="focus", estimands=ahead)
    row, lost = result.trust().iloc[0], any("lost to a naive" in note for note in result.warnings)
    table = result.backtest()
    errors = (table["mse"] * table["cells"]).groupby(table["forecast"]).sum()
    assert row.value**2 == pytest.approx(errors["focus"] / errors.drop("focus").min())
    assert (row.verdict == "ok") == (row.value <= 1 and not lost)
