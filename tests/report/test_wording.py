"""What people read, for each kind of result: in their own units, and marked where it must be."""

import base64
import re
from xml.etree import ElementTree

import attrs
import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave.data.demo import ROLES
from panelweave.report.page import report_text
from panelweave_sdid.simplex import Simplex

FEW = {"method": "did", "variance": {"name": "placebo", "replications": 10}}


def words(result, **options):
    return " ".join(result.summary(**options).split())


def labels(figure):
    return [text.get_text() for legend in figure.legends for text in legend.get_texts()]


@pytest.fixture(scope="module")
def campaign():
    """Sales that rise by exactly a quarter in weeks 7 and 8, and for one store in week 9."""
    sales = np.outer(np.arange(1.0, 11), [10, 12, 11, 15, 14, 13, 16, 12, 17, 18, 15, 14])
    promo = np.zeros(sales.shape, int)
    promo[0, 6:8] = promo[1, 6:9] = 1
    sales *= np.exp(np.random.default_rng(0).normal(0, 1e-3, sales.shape)) * (1 + promo / 4)
    cells = pd.MultiIndex.from_product([range(10), range(1, 13)], names=["store", "week"])
    return pd.DataFrame({"sales": sales.ravel(), "promo": promo.ravel()}, cells).reset_index()


@pytest.fixture(scope="module")
def logged(campaign):
    asked = ["event", "period", "unit", {"name": "period", "of": "untreated"}]
    return pw.fit(campaign, **ROLES, **FEW, transform="log", anticipation=1, estimands=asked)


def test_the_answer_comes_first_with_its_percent_and_total(demo):
    cells = demo.counterfactual().query("treated")
    share = 100 * cells["effect"].sum() / cells["counterfactual"].sum()
    said = words(demo)
    assert said.startswith("Treatment is estimated to have raised sales by")
    for label, value in ("As a percent", share), ("In total", cells["effect"].sum()):
        assert float(re.search(label + r" ([\d.]+)", said)[1]) == pytest.approx(value, rel=0.01)
    assert said.index("placebos") < said.index("Can I trust this?") < said.index("Effect by")
    assert not re.search("rmse_|p_value|duality", said)


def test_a_column_of_logs_gets_no_percent_and_the_reason(small):
    said = words(small(outcome="log_wage", variance="none"))
    assert "As a percent" not in said and "log_wage seems to be a log" in said


def test_effects_on_logs_are_read_as_percents_and_levels_in_the_users_units(logged, campaign):
    assert re.search(r"raised sales by 2(5\.0|4\.9|5\.1)\d*%", words(logged))
    total = float(re.search(r"In total ([\d.]+) [\d.]+ to", words(logged))[1])
    assert total == pytest.approx(campaign.query("promo == 1")["sales"].sum() / 5, rel=0.01)
    assert "Effect by store, in percent of sales" in words(logged)
    for kind, options in ("estimates", {"estimand": "unit"}), ("event", {}), ("effects", {}):
        rows = logged.plot_data(kind, **options)
        during = rows if "phase" not in rows else rows[rows["phase"].isna() & (rows["time"] >= 0)]
        np.testing.assert_allclose(during["estimate"], 25, atol=0.5)
    gaps = logged.plot_data("placebo").query("treated and time == 7")["gap"]
    np.testing.assert_allclose(gaps, 25, atol=0.5)
    level = logged.plot_data("estimates", estimand="period", of="untreated")["estimate"][0]
    assert level == pytest.approx((16 + 32) / 2, rel=0.01)
    assert logged.tidy().query("estimand == 'unit'")["estimate"].mean() == pytest.approx(
        np.log(1.25), abs=0.005
    )


def test_rows_outside_the_campaign_are_marked(logged):
    rows = logged.plot_data("event").fillna({"phase": ""})
    assert rows.groupby("phase")["time"].apply(list).to_dict() == {
        "": [-6, -5, -4, -3, -2, 0, 1, 2],
        "anticipation": [-1],
        "after end": [2, 3, 4, 5],
    }
    assert {"after end", "anticipation"} <= set(labels(logged.plot("event")))
    assert {"treatment has ended", "anticipation"} <= set(labels(logged.plot("paths")))
    assert "treated 7 to 8" in logged.plot("paths", unit=0).axes[0].get_title("left")
    assert len(re.findall(r"\d after end", words(logged))) == 3 * 4


def test_the_observed_path_goes_on_after_the_end(campaign):
    rows = pw.fit(campaign, **ROLES, method="did", variance="none").plot_data("paths")
    expected = campaign.query("store < 2").groupby("week")["sales"].mean()
    np.testing.assert_allclose(rows["observed"][9:], expected[9:])
    assert rows["counterfactual"][9:].isna().all()


def test_one_estimand_asked_twice_has_two_tables_and_two_figures(logged):
    page = report_text(logged)
    for title in "Effect by week, in percent of sales", "Outcome without treatment by week":
        assert re.search(f"<h2>{title}[^<]*</h2>\\s*<p>[^<]*</p>\\s*<div class=.figure", page)
    with pytest.raises(pw.PanelweaveError, match="no 'event' with `of` 'treated'"):
        logged.plot("event", of="treated")


@pytest.mark.parametrize(("alternative", "said"), [("greater", "least"), ("less", "most")])
def test_a_one_sided_result_gives_one_bound(small, alternative, said):
    result = small(alternative=alternative, estimands=["att", "period"], **FEW)
    assert f"one-sided bound, the effect is at {said}" in words(result)
    assert f"At {said}" in words(result) and not re.search(r"\binf\b", words(result))
    assert "95% one-sided bound" in labels(result.plot("effects"))


def test_a_long_history_does_not_crowd_out_the_effects(small):
    said = words(small(periods=range(90), starts=(80,), estimands="event", variance="none"))
    assert "Rows 55 to 90 of 90" in said


def test_the_solver_is_shown_on_request_or_if_it_failed(small, monkeypatch):
    result = small(method="sdid", variance="none")
    assert "Solver" not in words(result) and "Solver" in words(result, verbose=True)
    assert "<summary>Solver" in report_text(result)
    learn = Simplex.learn
    monkeypatch.setattr(Simplex, "learn", lambda *both: attrs.evolve(learn(*both), converged=False))
    failed = small(method="sdid", variance="none")
    assert "Solver" in words(failed) and "<h2>Solver" in report_text(failed)


def test_panels_stand_in_a_column_on_a_phone_and_in_pairs_on_a_desktop(small):
    page = report_text(small(range(12), starts=(5, 6, 7), variance="none"))
    narrow, wide = (
        ElementTree.fromstring(base64.b64decode(source))
        for source in re.findall(r"base64,([^\"]*)", page)[:2]
    )
    (width, height), (wider, lower) = (
        [float(size) for size in tree.get("viewBox").split()[2:]] for tree in (narrow, wide)
    )
    moves = [wide.find(f".//*[@id='part-{at}']").get("transform") for at in range(3)]
    first, second, third = ([float(x) for x in re.findall(r"-?[\d.]+", each)] for each in moves)
    row = height - lower
    assert wider == 2 * width and row > 100
    assert [first, second, third] == pytest.approx(
        np.array([[0, 0], [width, -row], [0, -row]]), abs=0.01
    )
