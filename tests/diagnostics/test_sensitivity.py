"""The sensitivity analysis, and the held-out leads in the report."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, adopting, staggered_frame

MPDTA = {"unit": "countyreal", "time": "year", "outcome": "lemp", "adoption": "first.treat"}


@pytest.fixture(scope="module")
def result(shared):
    options = {"method": "callaway_santanna", "variance": "clustered"}
    return pw.fit(shared / "data/mpdta.csv", **MPDTA, **options)


def test_the_bias_matches_the_reference_and_the_interval_adds_its_noise(result):
    table, att = result.diagnose("sensitivity", multiples=[0, 1, 2]).table, result.tidy().iloc[0]
    np.testing.assert_allclose(table.bias, [0, 0.037907, 0.075814], atol=1e-5)
    assert (table.lower[0], table.upper[0]) == pytest.approx((att.lower, att.upper))
    assert (table.lower < att.lower - table.bias)[1:].all()
    assert (table.upper > att.upper + table.bias)[1:].all()


def test_the_interval_reaches_zero_at_the_breakdown(result):
    breakdown = result.diagnose("sensitivity").value
    row = result.diagnose("sensitivity", multiples=[breakdown]).table.iloc[0]
    assert breakdown > 0 and row.upper == pytest.approx(0, abs=1e-9) and row.breakdown == breakdown


def test_the_report_has_held_out_leads_and_the_sentence_and_so_has_a_saved_result(result, tmp_path):
    loaded = pw.load(result.save(tmp_path / "result.json"))
    page = loaded.report(tmp_path / "report.html").read_text("utf-8")
    assert "(held-out leads)" in page and "largest step seen before treatment" in page
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.sensitivity(), result.diagnose("sensitivity").table)
    leads = loaded.plot_data("held_out_leads").estimate[:4]
    np.testing.assert_allclose(leads, [0.003306, 0.025022, 0.024459, 0], atol=1e-6)


@pytest.mark.parametrize("multiples", [[], [-1], [np.nan], [np.inf]])
def test_bad_multiples_are_refused(result, multiples):
    with pytest.raises(pw.PanelweaveError, match="multiples"):
        result.sensitivity(multiples)


def test_it_is_refused_without_an_interval(shared):
    result = pw.fit(shared / "data/mpdta.csv", **MPDTA, method="did", variance="none")
    with pytest.raises(pw.PanelweaveError, match="needs intervals"):
        result.sensitivity()


@pytest.mark.simulation
@pytest.mark.parametrize(("slope", "multiple"), [(0.3, 1), (0.3, 2), (3.0, 1)])
@pytest.mark.parametrize(
    ("method", "variance", "dates", "draws"),
    [
        ("callaway_santanna", "clustered", [4] * 20 + [5] * 20, 300),
        ("sdid", {"name": "auto", "replications": 39}, [6] * 5, 100),
    ],
)
def test_the_interval_covers_when_the_drift_is_at_its_bound(
    method, variance, dates, draws, slope, multiple
):
    rng, treatment = np.random.default_rng(0), adopting(100, 8, dates)
    steps = slope * np.where(treatment, multiple, 1) * treatment.any(axis=1, keepdims=True)
    covered = []
    for _ in range(draws):
        panel = pw.Panel.of(steps.cumsum(axis=1) + rng.normal(size=steps.shape), treatment)
        table = pw.fit(panel, method=method, variance=variance).sensitivity([0, multiple])
        covered.append((table.lower <= 0) & (table.upper >= 0))
    usual, widened = np.mean(covered, axis=0)
    print(f"{method}, slope {slope}, multiple {multiple}: {usual:.0%} and {widened:.1%}")
    assert widened >= 0.94 and usual < 0.9


@pytest.mark.parametrize(("roles", "horizon"), [({"end": 12}, 1.5), ({"anticipation": 2}, 4.5)])
def test_the_drift_adds_up_from_the_base_period_over_the_treated_periods_only(roles, horizon):
    frame = staggered_frame(dates=(10, 10, 10)).drop(columns="d")
    roles = {**ROLES, "treatment": None, "treated": ["u000", "u001", "u002"], "start": 11, **roles}
    result = pw.fit(frame, **roles, method="callaway_santanna", variance="clustered")
    leads = result.diagnose("held_out_leads").table.set_index("time").estimate
    largest = leads.loc[: -1 - roles.get("anticipation", 0)].diff().abs().max()
    assert result.sensitivity([1]).bias.item() == pytest.approx(horizon * largest)
