"""Logs, totals, levels, arms and event windows, against sums over the table of cells."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import CASTLE, ROLES, rows, staggered_frame

FEW = {"name": "placebo", "replications": 15}
NUMBERS = ["estimate", "lower", "upper"]


def fit(frame, estimands="att", variance=FEW, **more):
    return pw.fit(frame, **{**ROLES, **more}, estimands=estimands, variance=variance)


def sales(**options):
    frame = staggered_frame(**options)
    return frame.assign(y=np.exp((frame.y - 50) / 8) * frame["size"] ** 2)


def treated(result):
    return result.counterfactual().query("treated")


@pytest.mark.parametrize(("transform", "function"), [("log", np.log), ("log1p", np.log1p)])
def test_a_transform_equals_the_fit_on_the_transformed_column(transform, function):
    frame = sales()
    found = fit(frame, ["att", "percent", "total"], transform=transform)
    expected = fit(frame.assign(y=function(frame.y)))
    assert (found.att, found.se) == pytest.approx((expected.att, expected.se))
    cells = found.counterfactual()
    np.testing.assert_allclose(function(cells.observed), expected.counterfactual().observed)
    np.testing.assert_allclose(found.table("data").outcome, frame.y)
    paths = found.table("paths").query("cohort == 9")
    np.testing.assert_allclose(
        paths.observed, cells.query("unit <= 'u002'").groupby("time")["observed"].mean()
    )
    assert rows(found, "total").estimate.item() == pytest.approx(treated(found).effect.sum())
    table = found.tidy()
    assert ((table.p_value < 0.05) == (table.lower * table.upper > 0)).all()
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    if transform == "log":
        percent = 100 * np.expm1(rows(found, "att")[NUMBERS].to_numpy())
        np.testing.assert_allclose(rows(found, "percent")[NUMBERS], percent)


def test_a_percentage_under_log1p_is_exact_for_a_constant_effect():
    frame = staggered_frame()
    untreated = np.expm1(frame["size"] / 3 + frame.time / 10)
    frame["y"] = (untreated + 1) * 1.2**frame.d - 1
    found = fit(frame, "percent", "none", transform="log1p", method="did")
    expected = 100 * (frame.y[frame.d].sum() / untreated[frame.d].sum() - 1)
    assert found.tidy().estimate.item() == pytest.approx(expected)


def test_outcomes_under_each_arm_are_in_the_users_units():
    frame = sales(dates=[10] * 6)
    found = fit(frame, "arm_path", "auto", method="si", transform="log").tidy()
    expected = fit(frame.assign(y=np.log(frame.y)), "arm_path", "auto", method="si").tidy()
    np.testing.assert_allclose(found[NUMBERS[1:]], np.exp(expected[NUMBERS[1:]]))
    assert found.estimate.between(found.lower, found.upper).mean() > 0.95


def test_the_total_is_the_sum_over_the_treated_cells_that_have_data():
    frame = staggered_frame()
    found = fit(frame.drop(index=13), ["att", "total"])
    cells = treated(found).dropna()
    assert rows(found, "total").estimate.item() == pytest.approx(cells.effect.sum())
    att, total = found.tidy()[[*NUMBERS, "se"]].to_numpy()
    np.testing.assert_allclose(total, att * (frame.d.sum() - 1))


@pytest.mark.parametrize(
    "estimand",
    [
        *({"name": n} for n in ("att", "unit", "event", "cumulative", "trend", "total", "arm")),
        {"name": "contrast", "column": "side"},
        {"name": "bilinear", "rows": {"u000": 1, "u004": -2}, "columns": {"13": 1, "14": 3}},
    ],
    ids=lambda estimand: estimand["name"],
)
def test_the_effect_is_the_treated_level_less_the_untreated(estimand):
    asked = [{**estimand, "of": of} for of in ("effect", "untreated", "treated")]
    table = fit(staggered_frame(), asked).tidy()
    effect, low, high = np.split(table[[*NUMBERS, "se", "p_value"]].to_numpy(), 3)
    np.testing.assert_allclose(high[:, 0] - low[:, 0], effect[:, 0], atol=1e-9)
    np.testing.assert_allclose(low[:, 1:3], high[:, :1] - effect[:, 2:0:-1], atol=1e-9)
    np.testing.assert_allclose(low[:, 3], effect[:, 3])
    assert np.isnan(low[:, 4]).all() and not table.duplicated(["group", "time", "arm"]).any()


@pytest.mark.parametrize("transform", [None, "log"])
def test_levels_are_those_of_the_cells_and_att_stays_the_effect(transform):
    asked = [{"name": n, "of": of} for n in ("att", "total") for of in ("untreated", "treated")]
    found = fit(sales(), asked, transform=transform)
    cells = treated(found)[["counterfactual", "observed"]]
    np.testing.assert_allclose(found.tidy().estimate, [*cells.mean(), *cells.sum()])
    assert found.att == pytest.approx(fit(sales(), transform=transform).att)


@pytest.mark.parametrize("method", ["sdid", "mc_nnm"])
def test_each_arm_has_the_mean_of_its_own_cells(method):
    frame = staggered_frame()
    frame["d"] = np.where(frame.d, np.where((frame.side > 0) & (frame.time < 13), "a", "b"), "none")
    found = fit(frame, "arm", "none", control="none", method=method)
    cells = treated(found).drop(columns="arm").merge(frame)
    assert found.tidy().arm.tolist() == ["a", "b"]
    np.testing.assert_allclose(found.tidy().estimate, cells.groupby("d").effect.mean())
    assert not any("pool the arms" in warning for warning in found.warnings)


def test_a_window_and_balance_choose_the_rows_and_cohorts_of_an_event_study():
    frame = staggered_frame(dates=(8, 8, 10, 10, 12, 12))
    found = fit(frame, {"name": "event", "window": [-3, 2], "balance": 2})
    expected = fit(frame[~frame.unit.isin(["u004", "u005"])], "event", "none").tidy()
    np.testing.assert_allclose(found.tidy().estimate, expected.query("-3 <= time <= 2").estimate)
    assert found.bands().time.tolist() == [-3, -2, -1, 0, 1, 2]
    assert any("not seen through time 2: u004, u005" in warning for warning in found.warnings)
    whole = fit(frame, {"name": "event", "balance": 2}).bands().query("-3 <= time <= 2")
    assert (found.bands().upper.to_numpy() < whole.upper).all()


@pytest.mark.parametrize(
    ("options", "text"),
    [({"window": [2, -3]}, "first time and then"), ({"balance": 9}, "Lower `balance` to 5")],
)
def test_an_impossible_event_study_is_refused(options, text):
    with pytest.raises(pw.PanelweaveError, match=text):
        fit(staggered_frame(), {"name": "event", **options})


def test_a_negative_counterfactual_of_a_count_is_a_warning():
    frame = staggered_frame().assign(y=lambda f: np.where(f.unit <= "u005", 2, 40 - 2 * f.time))
    for shift, due in ((0, True), (-3, False), (30, False)):
        found = fit(frame.assign(y=frame.y + shift), variance="none", method="did")
        assert any("`transform" in warning for warning in found.warnings) == due


@pytest.mark.parametrize("method", ["sdid", "si", "bilinear", "mc_nnm", "focus"])
def test_a_unit_made_by_a_mistyped_label_is_no_donor(method):
    frame = staggered_frame()
    row = frame.index[(frame.unit == "u020") & (frame.time == 5)]
    mistyped = frame.assign(unit=frame.unit.mask(frame.index.isin(row), "u02O"))
    spec = {"name": method, "missing": "impute"} if method == "bilinear" else method
    found, expected = (fit(f, variance="none", method=spec) for f in (mistyped, frame.drop(row)))
    assert found.att == pytest.approx(expected.att)
    assert any("too few observed periods" in w and "u02O" in w for w in found.warnings)


def test_a_refusal_tells_what_was_dropped_before_it():
    frame = staggered_frame(units=8).query("unit <= 'u005' or time != 3")
    with pytest.raises(pw.PanelweaveError, match=r"No control unit(?s:.*)Dropped 2 units.*u006"):
        fit(frame, method={"missing": "drop"})


def test_a_refusal_names_its_cause_once(shared):
    frame = pd.read_csv(shared / "data/castle.csv")
    with pytest.raises(pw.PanelweaveError) as refusal:
        pw.fit(frame[frame.groupby("state").law.transform("max") > 0], **CASTLE)
    assert str(refusal.value).count("No control unit") == 1 and len(str(refusal.value)) < 200
