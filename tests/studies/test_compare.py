import itertools
import json
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import PROP99, ROLES, adopting, factor_outcomes, long_frame, staggered_frame
from panelweave.parts.registry import registry
from panelweave.studies.backtests import blinded, choose_backtest
from panelweave.studies.default_methods import default_methods
from panelweave_sdid.method import Sdid
from studies.toys import did_deviation

REAL = ["estimate", "se", "lower", "upper"]


def compare(frame, out=None, roles=(), **changes):
    data = dict(roles) if isinstance(frame, pw.Panel) else ROLES | dict(roles)
    table = {"data": data, "methods": ["did", "sdid"], "variance": "none"}
    return pw.compare(table | {"replications": 8} | changes, frame, out=out)


def noise(units, periods, dates, seed=0):
    return np.random.default_rng(seed).normal(size=(units, periods)), adopting(
        units, periods, dates
    )


def stages(panel, how, count):
    backtest = choose_backtest(blinded(panel), how, 0)
    return [backtest.draw_numbered(np.random.default_rng(n), n).panel for n in range(count)]


def double_difference(y, rows, start, end=None):
    change = y[:, start:end].mean(axis=1) - y[:, :start].mean(axis=1)
    return change[rows].mean() - np.delete(change, rows).mean()


def test_each_control_plays_a_lone_treated_unit_exactly_once():
    y, d = noise(12, 10, [7])
    comparison = compare(long_frame(y, d), methods=["did"], replications=99)
    expected = [double_difference(y[1:], [row], 7) for row in range(11)]
    np.testing.assert_allclose(np.sort(comparison.runs.error), np.sort(expected))
    assert comparison.summary.estimate[0] == pytest.approx(double_difference(y, [0], 7))


def test_with_one_control_the_treatment_moves_to_each_earlier_window():
    y, d = noise(3, 20, [18, 18])
    comparison = compare(long_frame(y, d), methods=["did"], replications=99)
    expected = [double_difference(y, [0, 1], start, start + 2) for start in range(6, 17)]
    assert comparison.summary.design[0] == "placebo_periods"
    np.testing.assert_allclose(np.sort(comparison.runs.error), np.sort(expected))


@pytest.mark.parametrize("backtest", ["units", "periods"])
def test_treated_outcomes_and_row_order_play_no_part_in_the_ranking(backtest):
    frame = staggered_frame()
    rng = np.random.default_rng(0)
    changed = frame.assign(y=frame.y + frame.d * rng.normal(50, 20, len(frame)))
    changed["unit"] = changed.unit.str[::-1]
    options = {"variance": {"name": "placebo", "replications": 4}, "backtest": backtest}
    one, other = (compare(data, replications=4, **options).summary for data in (frame, changed))
    pd.testing.assert_frame_equal(one.drop(columns=REAL), other.drop(columns=REAL), rtol=1e-7)
    assert one.failed.sum() == 0
    assert (other.estimate - one.estimate > 30).all()


@pytest.mark.parametrize("backtest", ["units", "periods"])
def test_a_backtest_holds_the_staircase_and_no_treated_outcome(backtest):
    y, d = noise(16, 30, [24, 24, 27])
    for staged in stages(pw.Panel.of(np.where(d, 1e6, y), d), backtest, 8):
        pattern = staged.pattern
        assert sorted(pattern.periods - pattern.adoption[pattern.treated]) == [3, 6, 6]
        assert np.isin(staged.y, y[~d]).all()


def test_whole_clusters_play_the_treated_clusters():
    y, d = noise(24, 10, [7] * 6)
    for staged in stages(pw.Panel.of(y, d, clusters=np.arange(24) // 3), "units", 5):
        counts = np.bincount(staged.clusters[staged.pattern.treated])
        assert counts[counts > 0].tolist() == [3, 3]


def test_too_few_controls_for_the_whole_shape_keep_its_share_and_warn():
    y, d = noise(20, 10, [6] * 5 + [8] * 5)
    pattern = stages(pw.Panel.of(y, d), "units", 1)[0].pattern
    assert sorted(pattern.adoption[pattern.treated]) == [6, 6, 8, 8]
    assert "treats 4 of the controls" in compare(long_frame(y, d)).warnings[0]


def test_earlier_periods_warn_of_a_gap_that_only_the_real_treatment_spans():
    frame = long_frame(*noise(3, 20, [18]))
    gapped = frame.assign(time=frame.time + 10 * (frame.time > 18))
    for data, warned in ((frame, False), (gapped, True)):
        assert any("gap at or after" in note for note in compare(data).warnings) == warned


def test_the_real_estimate_and_interval_are_those_of_fit():
    frame, variance = staggered_frame(), {"name": "placebo", "replications": 6}
    roles = {"covariates": ["x"], "weight": "size"}
    shared = {"variance": variance, "seed": 3, "level": 0.9}
    summary = compare(frame, roles=roles, replications=2, **shared).summary
    for _, row in summary.iterrows():
        alone = pw.fit(frame, **ROLES, **roles, method=row["method"], **shared).tidy().iloc[0]
        assert row[REAL].tolist() == alone[REAL].tolist()


def test_methods_that_follow_factors_rank_above_did_and_failures_come_last():
    y = factor_outcomes(np.random.default_rng(1), 30, 24, noise=0.1)
    methods = [{"name": "sc", "variance": "jackknife"}, "did", "sdid"]
    summary = compare(
        long_frame(y, adopting(30, 24, [18])), methods=methods, replications=29
    ).summary
    assert summary.method.tolist() == ["sdid", "did", "sc"]
    assert summary["rank"].fillna(0).tolist() == [1, 2, 0]
    assert summary.p_value[1] < 0.01
    assert "two treated" in summary.reason[2]


def test_a_method_whose_intervals_undercover_ranks_below_a_less_exact_one():
    y = factor_outcomes(np.random.default_rng(1), 30, 24, noise=0.1)
    methods = [
        {"name": name, "variance": {"name": "oracle", "se": se}}
        for name, se in (("sdid", 1e-3), ("did", 1e3))
    ]
    summary = compare(long_frame(y, adopting(30, 24, [18])), methods=methods).summary
    assert summary.method.tolist() == ["did", "sdid"]
    assert summary.undercovers.tolist() == [False, True]
    assert summary.rmse[0] > summary.rmse[1]


def test_an_effect_of_the_detectable_size_is_found_four_times_in_five():
    y, d = noise(400, 12, [8] * 4)
    comparison = compare(pw.Panel.of(y, d), methods=["did"], replications=300)
    deviation = did_deviation(units=400)
    errors = np.random.default_rng(0).normal(0, deviation, 100_000)
    power = (abs(comparison.summary.detectable[0] + errors) > 1.96 * deviation).mean()
    assert power == pytest.approx(0.8, abs=0.07)


def test_intervals_and_refits_limit_the_work_of_a_backtest(tmp_path):
    frame = long_frame(*noise(12, 10, [7]))
    method = {"name": "logged", "log": str(log := tmp_path / "log")}
    comparison = compare(frame, methods=[method], variance="auto", intervals=3, refits=4)
    assert comparison.summary.intervals[0] == 3
    assert len(log.read_text().splitlines()) == (8 + 3 * 4) + (1 + 11)


def test_the_default_set_takes_in_new_learners_and_declared_mixes():
    class Equal(pw.WeightLearner):
        name = "equal"

        def learn(self, problem):
            count = problem.donors.shape[1]
            return pw.Weights(np.full((count, problem.targets.shape[1]), 1 / count))

    class Own(Sdid):
        name = "own"
        compared: ClassVar[tuple] = ({"penalty": 2},)

    parts = [pw.register(Equal), pw.register(Own)]
    try:
        labels = [entry["label"] for entry in default_methods(pw.Panel.of(*noise(9, 9, [6])))[0]]
    finally:
        for part in parts:
            registry.unregister(part)
    assert {"did", "sdid", "sdid+pcr", "sdid+equal", "own", "own+penalty=2"} <= set(labels)
    assert not {"sdid+simplex", "sdid+zero", "did+pcr", "logged", "mssa"} & set(labels)


def test_methods_that_cannot_apply_are_left_out_of_the_default_set_with_a_warning():
    y, d = noise(12, 10, [7])
    entries, warnings = default_methods(pw.Panel.of(np.array([y, y**2]), d))
    assert "bilinear" in [entry["label"] for entry in entries]
    assert any("sdid" in warning and "uses one outcome" in warning for warning in warnings)


def test_on_prop99_the_default_set_puts_sdid_above_did(shared):
    data = {"path": str(shared / "data" / "prop99.csv"), **PROP99}
    table = {"data": data, "variance": "none", "replications": 12}
    summary = pw.compare(table).summary.set_index("method")
    assert summary.loc["sdid", "rank"] < summary.loc["did", "rank"]
    assert summary.estimate["did"] == pytest.approx(-27.349, abs=1e-3)
    assert (summary.failed.drop("flaky") == 0).all()


def test_a_stored_comparison_resumes_and_its_config_runs_again(tmp_path):
    staggered_frame().to_csv(path := tmp_path / "data.csv", index=False)
    first = compare(path, tmp_path, variance="oracle")
    assert first.summary.method[0] in (tmp_path / "report.html").read_text()
    assert first.summary.method[0] in first.text().partition("ranks first")[0]
    stored = json.loads((tmp_path / "summary.json").read_text())
    again = pw.compare(stored["config"], out=tmp_path)
    assert again.summary.equals(first.summary)
    assert again.timing.reused.tolist() == [8, 8]


@pytest.mark.usefixtures("no_report")
def test_changed_data_redo_the_backtests_only_if_untreated_cells_changed(tmp_path):
    frame = staggered_frame()
    first = compare(frame, tmp_path).summary
    treated = compare(frame.assign(y=frame.y + frame.d), tmp_path)
    assert treated.timing.reused.tolist() == [8, 8]
    np.testing.assert_allclose(treated.summary.estimate, first.estimate + 1)
    assert compare(frame.assign(y=2 * frame.y), tmp_path).timing.reused.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("shape", "changes", "message"),
    [
        ((3, 4, [2]), {}, "too little untreated data"),
        ((3, 20, [15]), {"backtest": "units"}, "needs 3 never-treated"),
        ((9, 9, [6]), {"power": 1}, "power"),
    ],
)
def test_what_cannot_be_backtested_is_refused(shape, changes, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        compare(long_frame(*noise(*shape)), **changes)


def test_data_without_a_treatment_are_refused():
    with pytest.raises(pw.PanelweaveError, match="No unit is treated"):
        compare(staggered_frame(), roles={"treatment": None})


def unequal(treated_noise, units=60, count=4):
    """Controls whose noise runs from 0.5 to 2, and treated units with their own."""
    y, d = noise(units, 40, [32] * count)
    spreads = np.append([treated_noise] * count, np.geomspace(0.5, 2, units - count))
    error = np.sqrt(treated_noise**2 / count + np.mean(spreads[count:] ** 2) / (units - count))
    return pw.Panel.of(spreads[:, None] * y, d), error * np.sqrt(1 / 32 + 1 / 8)


@pytest.mark.parametrize("treated_noise", [0.2, 1, 8])
def test_the_backtests_errors_are_those_of_the_real_treated_units(treated_noise):
    panel, truth = unequal(treated_noise)
    comparison = compare(panel, methods=["did"], replications=60)
    assert comparison.summary.rmse[0] == pytest.approx(truth, rel=0.3)
    assert any("noise was multiplied" in note for note in comparison.warnings) == (
        treated_noise != 1
    )


def test_plain_placebos_are_seen_to_undercover_for_noisy_treated_units():
    variances = [{"name": name, "replications": 39} for name in ("placebo", "scaled_placebo")]
    summary = compare(unequal(8)[0], methods=["did"], variance=variances, replications=20).summary
    assert summary.variance.tolist() == ["scaled_placebo", "placebo"]
    assert summary.undercovers.tolist() == [False, True]


def test_a_method_that_cannot_reach_the_treated_units_level_is_seen_to_fail():
    y, d = noise(20, 20, [16])
    summary = compare(pw.Panel.of(y + 30 * d[:, -1:], d), methods=["sc", "sdid"]).summary
    assert summary.set_index("method").rmse["sc"] == pytest.approx(summary.estimate[1], rel=0.1)


def test_a_config_of_format_1_casts_any_control_as_it_is():
    panel, _ = unequal(8, units=20, count=1)
    comparison = compare(panel, methods=["did"], replications=99, variance="oracle", format=1)
    expected = [double_difference(panel.y[1:], [row], 32) for row in range(19)]
    np.testing.assert_allclose(np.sort(comparison.runs.error), np.sort(expected))
    assert comparison.summary.detectable[0] == pytest.approx(
        2.8016 * comparison.summary.rmse[0], rel=1e-4
    )


def test_the_detectable_effect_allows_for_a_wide_or_one_sided_real_test():
    frame, variance = long_frame(*noise(12, 10, [7])), {"name": "oracle", "se": 10}
    row = compare(frame, variance=variance, alternative="less").summary.iloc[0]
    assert row.detectable == pytest.approx(16.449 + 0.8416 * row.rmse, rel=1e-4)
    assert (row.lower, row.coverage) == (-np.inf, 1)


@pytest.mark.parametrize("backtest", ["units", "periods"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_an_effect_before_or_after_a_campaign_reaches_no_backtest(backtest, transform):
    y, d = noise(14, 30, [22, 22])
    y, d, felt = y + 50, d & (np.arange(30) < 25), adopting(14, 30, [20, 20])
    roles = {"anticipation": 2, "transform": transform}
    one, other = (
        compare(long_frame(y + lift * felt, d), roles=roles, methods=["did"], backtest=backtest)
        for lift in (0, 40)
    )
    assert one.runs.error.notna().all() and one.runs.error.equals(other.runs.error)
    seen = np.log(y) if transform else y

    def expected(cells, rows, start):
        kept = np.r_[: start - 2, start : start + 3]
        return double_difference(cells[:, kept], rows, start - 2)

    pairs = itertools.combinations(range(12), 2)
    possible = {
        "units": [expected(seen[2:], list(rows), 22) for rows in pairs],
        "periods": [expected(seen, [0, 1], start) for start in range(8, 18)],
    }
    assert np.isclose(one.runs.error.to_numpy()[:, None], possible[backtest]).any(axis=1).all()
    assert one.summary.estimate[0] == pytest.approx(expected(seen, [0, 1], 22))


@pytest.mark.usefixtures("no_report")
def test_another_anticipation_reuses_no_stored_backtest(tmp_path):
    frame = long_frame(*noise(12, 10, [7]))
    compare(frame, tmp_path, {"anticipation": 1})
    assert compare(frame, tmp_path, {"anticipation": 2}).timing.reused.tolist() == [0, 0]


def test_with_holes_the_real_error_is_that_of_fit():
    frame = staggered_frame()
    frame.loc[frame.query("d == 0").sample(frac=0.03, random_state=0).index, "y"] = np.nan
    summary = compare(frame, methods="sdid", variance="auto", replications=2, intervals=1).summary
    assert summary.se[0] == pw.fit(frame, **ROLES).se


def test_a_panel_takes_no_options_for_reading():
    with pytest.raises(pw.PanelweaveError, match="`donors` does not apply to a Panel"):
        compare(pw.Panel.of(*noise(12, 10, [7])), roles={"donors": [1, 2, 3]})


def test_a_method_that_would_dominate_is_named_and_left_out_unless_it_is_listed(
    monkeypatch, request
):
    class Slow(Sdid):
        name = "slow"

    def fixed_times(design, entries, config, *, intervals, quick):
        seconds = {"sdid": 1e-3, "did": 5e-4, "slow": 1.0}[entries[0].method.name]
        # Timing the slow method takes a third of the budget, which leaves enough for the others.
        elapsed.append(0.9 * seconds)
        return [], [seconds * (10 if intervals else 1)]

    monkeypatch.setattr("panelweave.studies.default_methods.pilot", fixed_times)
    elapsed = []
    clock = SimpleNamespace(perf_counter=lambda: sum(elapsed))
    monkeypatch.setattr("panelweave.studies.default_methods.time", clock)
    everything = type(registry).of
    few = {"slow": pw.register(Slow), "sdid": Sdid, "did": registry.of("method")["did"]}
    request.addfinalizer(lambda: registry.unregister(Slow))
    monkeypatch.setattr(Sdid, "compared", (), raising=False)
    monkeypatch.setattr(
        type(registry), "of", lambda self, kind: few if kind == "method" else everything(self, kind)
    )
    frame = long_frame(*noise(12, 10, [7]))
    comparison = compare(frame, methods=[], budget=300)
    assert set(comparison.summary.method) == {"did", "sdid"}
    assert comparison.skipped.method.tolist() == ["slow"]
    assert any("slow: too slow" in note for note in comparison.warnings)
    assert pw.compare(comparison.config, frame).summary.equals(comparison.summary)
    assert compare(frame, methods=[], budget=1).summary.method.tolist() == ["sdid"]
    assert compare(frame, methods=["slow"], replications=2).summary.runs[0] == 2
    with pytest.raises(pw.PanelweaveError, match="`budget` has no effect"):
        compare(frame, budget=1)
