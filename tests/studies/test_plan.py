import itertools
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import panelweave as pw
from panels import long_frame
from panelweave.cli.main import app
from panelweave.studies.planning.config import PlanConfig
from panelweave.studies.planning.constraints import Constraints
from panelweave.studies.planning.power import Power
from panelweave.studies.planning.search import Tracking, best_sets

DATA = {"unit": "unit", "time": "time", "outcome": "y"}


def outcomes(units=14, periods=30, seed=0):
    """Units of unequal size and noise around a common walk."""
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.5, 3, (units, 1)) * rng.normal(size=(units, periods))
    return rng.uniform(60, 140, (units, 1)) + rng.normal(size=periods).cumsum() + noise


def history(y=None, **columns):
    y = outcomes() if y is None else y
    return long_frame(y, np.zeros(y.shape, int), **columns).drop(columns="d")


def plan(frame=None, roles=(), out=None, **changes):
    config = {"data": DATA | dict(roles), "size": 2, "duration": 3, "method": "did"}
    config |= {"variance": "oracle", "windows": 3, "top": 2}
    return pw.plan(config | changes, history() if frame is None else frame, out=out)


def names(*numbers):
    return [f"u{number:03}" for number in numbers]


def searching(panel, **keys):
    constraints = Constraints.of(panel, PlanConfig(data={}, size=1, duration=1, **keys))
    return constraints, Tracking.of(panel, constraints, panel.y.shape[1])


def test_the_tracking_error_is_that_of_ridge_weights_on_the_permitted_donors():
    y, eligible = outcomes(9, 12), np.arange(9) % 4 > 0
    constraints, tracking = searching(pw.Panel.of(y, eligible=eligible))
    recency = np.arange(1, 13) / 78
    paths = y - y.mean(axis=0)
    paths = (paths - (paths @ recency)[:, None]) * np.sqrt(recency)
    paths /= np.sqrt(np.median((paths**2).sum(axis=1)))
    sets = np.array(list(itertools.combinations(range(9), 2)))
    expected = []
    for rows in map(list, map(constraints.rows, sets)):
        gaps = paths[np.setdiff1d(eligible.nonzero()[0], rows)] - paths[rows].mean(axis=0)
        # The least of w'Aw over weights that sum to one is 1 / (1' inv(A) 1).
        least = 1 / np.linalg.inv(gaps @ gaps.T + 2 * np.eye(len(gaps))).sum()
        expected.append(np.sqrt(least) / (y[rows] @ recency).mean())
    np.testing.assert_allclose(tracking.among(np.arange(9))(sets), expected, rtol=1e-3)


@pytest.mark.parametrize("limit", [{}, {"max_share": 0.12}, {"include": [3], "exclude": [0, 1]}])
def test_the_search_finds_what_enumeration_finds(limit):
    constraints, tracking = searching(pw.Panel.of(outcomes(26, 40)), **limit)
    picks = itertools.combinations(constraints.free, 4 - len(constraints.forced))
    every = np.array([[*constraints.forced, *others] for others in picks])
    expected = np.sort(tracking.among(np.arange(26))(every[constraints.allow(every)]))
    _, planned = best_sets(tracking, constraints, constraints.first(4), 3, np.random.default_rng(0))
    assert len(every) > 1000
    np.testing.assert_allclose(planned, expected[:3])


@pytest.mark.parametrize("seed", range(3))
def test_every_row_keeps_every_constraint_and_the_best_is_first(seed):
    y, price = outcomes(24, seed=seed), np.random.default_rng(seed).integers(1, 9, 24)
    limits = {"include": "u005", "exclude": names(0, 1, 2), "max_share": 0.17, "budget": 16}
    frame = history(y, price=price)
    summary = plan(frame, size=[3, 4], duration=[2, 3], cost="price", seed=seed, **limits).summary
    assert (summary.groupby(["size", "duration"]).size() == 2).tolist() == [True] * 4
    assert summary.detectable_percent.is_monotonic_increasing
    for row in summary.to_dict("records"):
        rows = [int(name[1:]) for name in row["units"]]
        assert len(set(rows)) == row["size"] and 5 in rows and min(rows) > 2
        assert row["share"] == pytest.approx(y[rows].sum() / y.sum()) and row["share"] <= 0.17
        assert row["cost"] == price[rows].sum() <= 16


def test_the_only_set_within_two_opposed_limits_is_found():
    y = outcomes(6) / 100 + np.array([[10], [10], [30], [30], [21], [19]])
    frame, limits = history(y, price=[9, 9, 1, 1, 6, 4]), {"cost": "price", "budget": 10}
    shares = y.sum(axis=1) / y.sum()
    planned = plan(frame, exclude=names(2, 3), max_share=shares[4:].sum() + 0.001, **limits)
    assert planned.summary.units.tolist() == [names(4, 5)]
    with pytest.raises(pw.PanelweaveError, match="both `max_share` and `budget`"):
        plan(frame, max_share=0.3, **limits)


def test_barred_units_stay_donors_and_a_whole_set_is_backtested_as_fit_would():
    frame, shared = history(), {"variance": "placebo", "level": 0.9, "alternative": "greater"}
    roles = {"exclude_donors": ["u002"]}
    planned = plan(frame, roles, size=None, include=["u004"], exclude=names(0, 1), **shared)
    assert planned.summary.units.tolist() == [["u004"]]
    for window in planned.backtests.itertuples():
        past = frame[frame.time < window.start + 3]
        treatment = {"treated": ["u004"], "start": window.start}
        row = pw.fit(past, **DATA, **roles, **treatment, method="did", **shared).tidy().iloc[0]
        assert [window.estimate, window.lower, window.upper] == pytest.approx(
            row[["estimate", "lower", "upper"]].tolist()
        )


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_with_known_errors_the_detectable_effect_is_the_textbook_one(alternative):
    critical = stats.norm.ppf(0.975 if alternative == "two-sided" else 0.95)
    power = Power(np.array([3 * critical]), 1 / critical, 1e9, alternative)
    assert power.detectable(0.8) == pytest.approx(3 * (critical + stats.norm.ppf(0.8)), rel=1e-4)
    assert power.at(np.zeros(1)) == pytest.approx(0.05)


def test_the_luck_of_the_choice_does_not_shrink_the_expected_error():
    """Every set of equally noisy units has the same error, however good its record."""
    errors = []
    for seed in range(4):
        y = 100 + np.random.default_rng(seed).normal(size=(60, 16))
        planned = plan(history(y), size=3, duration=2, windows=4, top=3, seed=seed)
        errors.append([planned.summary.error_percent.mean(), planned.backtests.estimate.std()])
    expected, flattered = np.mean(errors, axis=0)
    truth = np.sqrt((1 / 3 + 1 / 57) * (1 / 2 + 1 / 11))
    assert expected == pytest.approx(truth, rel=0.2)
    assert flattered < 0.6 * truth


def test_a_wider_test_detects_less_and_the_curve_passes_through_the_promise():
    narrow, wide = (plan(variance={"name": "oracle", "se": se}, power=0.9) for se in (2, 20))
    assert wide.summary.detectable[0] == pytest.approx(1.96 * 20, rel=0.1)
    assert narrow.summary.detectable[0] < 8
    curve = narrow.power_curve(1)
    assert np.interp(narrow.summary.detectable[1], curve.effect, curve.power) == pytest.approx(0.9)
    assert curve.power.is_monotonic_increasing


def test_the_plan_scales_with_the_outcome_and_ignores_row_order_and_workers():
    frame, keys = history(outcomes(22)), {"size": 3, "variance": "jackknife", "seed": 4}
    one = plan(frame, **keys).summary
    pd.testing.assert_frame_equal(plan(frame, jobs=2, **keys).summary, one, check_exact=True)
    other = plan(frame.assign(y=1000 * frame.y).sample(frac=1, random_state=0), **keys).summary
    assert other.units.map(sorted).tolist() == one.units.tolist()
    np.testing.assert_allclose(other.detectable, 1000 * one.detectable)


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_in_logs_the_effect_is_given_in_the_outcomes_own_units(alternative):
    y = np.exp(outcomes() / 1e6 + 5)
    variance = {"name": "oracle", "se": 0.1}
    planned = plan(history(y), {"transform": "log"}, variance=variance, alternative=alternative)
    change = abs(np.expm1(0.16449 * (1 if alternative == "greater" else -1)))
    assert planned.summary.detectable_percent[0] == pytest.approx(100 * change, rel=1e-3)
    assert planned.summary.detectable[0] == pytest.approx(np.exp(5) * change, rel=1e-3)


def test_outcomes_around_zero_are_ranked_in_their_own_units():
    planned = plan(history(outcomes() - 100))
    assert planned.summary.detectable.is_monotonic_increasing
    assert planned.summary[["share", "detectable_percent"]].isna().all(axis=None)
    assert any("positive outcomes" in note for note in planned.warnings)


def test_clusters_are_treated_whole():
    frame = history(outcomes(24), town=np.arange(24) // 2)
    planned = plan(frame, {"cluster": "town"}, include="u004", exclude="u001", variance="jackknife")
    for units in planned.summary.units:
        towns = [int(name[1:]) // 2 for name in units]
        assert towns[::2] == towns[1::2] and len(towns) == 4 and 2 in towns and 0 not in towns


def test_flat_and_closed_units_are_not_recommended():
    y = outcomes(5)
    y[0], y[1, -4:], y[2, 5] = 500, np.nan, np.nan
    planned = plan(history(y), size=1, top=5)
    assert sorted(planned.summary.units.sum()) == names(2, 3, 4)
    assert any("Not considered for treatment: u000, u001" in note for note in planned.warnings)


def test_the_analysis_covers_the_planned_periods_and_finds_an_added_effect():
    frame = history(outcomes(periods=40))
    frame["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * (frame.time - 1), unit="D")
    dates = frame.time.unique()
    planned = plan(frame[frame.time < dates[30]], level=0.9)
    assert planned.analysis()["data"]["start"] == "2024-07-29"
    config = json.loads(json.dumps(planned.analysis(planned.summary.iloc[1], dates[32])))
    cells = frame.unit.isin(planned.summary.units[1]) & frame.time.isin(dates[32:35])
    null, lifted = (pw.run(config, frame.assign(y=frame.y + lift * cells)) for lift in (0, 7))
    assert lifted.att - null.att == pytest.approx(7)
    assert (lifted.config["level"], lifted.config["method"]["name"]) == (0.9, "did")


def test_the_command_writes_a_report_and_an_analysis_and_its_config_runs_again(tmp_path):
    history().to_csv(tmp_path / "sales.csv", index=False)
    table = {"data": DATA | {"path": "sales.csv"}, "size": 1, "duration": 3, "windows": 2}
    (tmp_path / "plan.json").write_text(json.dumps(table))
    flags = ["--set", "top=1", "--seed", "3", "--format", "json", "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(app, ["plan", str(tmp_path / "plan.json"), *flags])
    stored = json.loads(done.stdout)
    assert pw.plan(stored["config"]).to_json() == stored
    assert (tmp_path / "out/report.html").read_text().count("<img") == 2
    history(outcomes(periods=33)).to_csv(tmp_path / "sales.csv", index=False)
    result = pw.run(tmp_path / "out/analysis.json")
    assert result.config["data"]["treated"] == stored["summary"][0]["units"]
    assert result.config["seed"] == 3 and result.se > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"include": "u0003"}, "include: 'u0003' is not a unit. Did you mean 'u003'"),
        ({"exclude": "nowhere"}, "exclude: 'nowhere' is not a unit"),
        ({"include": "u001", "exclude": "u001"}, "both cover u001"),
        ({"include": names(1, 2, 3)}, "more than a `size` of 2"),
        ({"exclude": names(*range(13))}, "only 1 may be treated"),
        ({"size": 14}, "leaves no donor"),
        ({"size": None}, "give `size`"),
        ({"size": [2, 0]}, "size"),
        ({"max_share": 0.01}, "`max_share` is 0.01, and the least"),
        ({"cost": "price", "budget": 2, "exclude": "u000"}, "`budget` is 2, and the least .* is 3"),
        ({"cost": "price"}, "negative or no number for u000"),
        ({"cost": "prices"}, "prices"),
        ({"budget": 2}, "needs `cost`"),
        ({"duration": [3, 14]}, "too short: it has 30 periods.*need 31"),
        ({"variance": "none"}, "no test"),
        ({"variance": "jackknife", "size": 1}, "two treated"),
        ({"roles": {"treated": "u001", "start": 9}}, "history without treatment"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_its_cause(changes, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        plan(history(price=[-1, *range(1, 14)]), **changes)


def test_a_row_or_plot_that_is_not_there_is_refused():
    planned = plan()
    with pytest.raises(pw.PanelweaveError, match="from 0 to 1"):
        planned.analysis(2, 31)
    with pytest.raises(pw.PanelweaveError, match="Did you mean 'backtests'"):
        planned.plot("backtest")


def test_the_command_never_writes_over_its_config(tmp_path):
    history().to_csv(tmp_path / "sales.csv", index=False)
    table = {"data": DATA | {"path": "sales.csv"}, "include": "u001", "duration": 3}
    (path := tmp_path / "analysis.json").write_text(json.dumps(table | {"variance": "oracle"}))
    done = CliRunner().invoke(app, ["plan", str(path), "--out", str(tmp_path)])
    assert done.exit_code == 2 and "overwrite the input" in done.stderr


@pytest.mark.parametrize("arms", [2, 3])
def test_arms_are_disjoint_alike_and_within_the_constraints(arms):
    config = {"data": DATA, "size": 2, "duration": 3, "arms": arms, "method": "did", "windows": 2}
    config |= {"variance": "clustered", "include": ["u003"], "exclude": ["u004"]}
    rows = pw.plan(config, history(outcomes(20))).summary
    units = rows.units.sum()
    assert rows.arm.tolist() == list("ABC"[:arms]) and len(set(units)) == 2 * arms
    assert "u003" in units and "u004" not in units
    assert rows.share.max() < 1.25 * rows.share.min()
    assert (rows.detectable_difference > 0).all()


def test_the_search_splits_twins_between_the_arms():
    y = outcomes(24)
    y[:4] = 100 + y.mean(axis=0) + np.repeat(np.random.default_rng(1).normal(size=(2, 30)), 2, 0)
    rows = plan(history(y), arms=2, size=None, include=names(0, 1, 2, 3), top=1).summary
    assert [[int(unit[-1]) // 2 for unit in units] for units in rows.units] == [[0, 1], [0, 1]]


def test_a_plan_of_arms_backtests_the_analysis_that_it_hands_over(tmp_path):
    frame = history(outcomes(20))
    planned = plan(frame, arms=3, top=1, variance="clustered", windows=2, out=tmp_path)
    rows = pw.run(planned.analysis(0, start=28), frame).tidy()
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(planned.backtests.query("start == 28")[ends], rows[ends][:3])
    pairs = [test.backtests.iloc[-1][ends] for test in planned._sets[0][0].differences]
    np.testing.assert_allclose(np.array(pairs, float), rows[ends][3:])
    curve = planned.power_curve(1, difference=True)
    assert curve.iloc[20].tolist()[::2] == pytest.approx(
        [planned.summary.detectable_difference[1], 0.8]
    )
    assert "Power to tell the arms apart" in (tmp_path / "report.html").read_text()


def test_the_budget_buys_the_detectable_effect_at_the_assumed_return():
    planned = plan(roles={"spend": 50}, assumed_return=4)
    rows = planned.summary
    np.testing.assert_allclose(4 * rows.budget_needed, rows.detectable * 2 * 3)
    np.testing.assert_allclose(50 * rows.detectable_return, rows.detectable * 2 * 3)
    assert "return_on_spend" in planned.analysis()["estimands"]
    assert "At a return of 4" in planned.finding()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arms": 7}, "7 arms of 2, `size` counts as 14"),
        ({"arms": 2, "size": None, "include": names(0, 1, 2)}, "cannot share equally"),
        ({"arms": 10**9}, "arms"),
        ({"windows": 10**9}, "windows"),
        ({"size": 10**30}, "size"),
        ({"assumed_return": 0}, "assumed_return"),
    ],
)
def test_impossible_arms_and_counts_are_refused(changes, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        plan(**changes)
