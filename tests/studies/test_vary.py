import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import panelweave as pw
from panelweave.cli.main import app

ROLES = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
BASE = {"data": ROLES, "method": "did", "variance": "jackknife"}


@pytest.fixture(scope="module")
def frame():
    frame = pw.demo_data()
    noise = np.random.default_rng(0).normal(size=(2, len(frame)))
    return frame.assign(visits=noise[0] + 0.3 * frame.promo, returns=noise[1])


def test_each_row_is_the_fit_with_those_options(frame):
    grid = {"method": ["did", "sdid"], "data": {"transform": [{}, "log"]}}
    varied = pw.vary(BASE, grid, frame)
    rows = varied.tidy()
    assert list(rows)[:3] == ["method", "data.transform", "estimand"]
    assert "p_holm" not in rows
    for _, row in rows.iterrows():
        transform = "log" if row["data.transform"] == "log" else None
        fit = pw.fit(frame, **ROLES, transform=transform, method=row.method, variance="jackknife")
        assert (row.estimate, row.se) == (fit.att, fit.se)
    table = pw.side_by_side(varied, "frame")
    assert table.columns[-1] == "method=sdid, data.transform=log"
    again = pw.vary(json.loads(json.dumps(varied.config)), data=frame)
    pd.testing.assert_frame_equal(again.tidy(), rows)


def test_p_values_are_adjusted_for_the_outcomes_within_each_method(frame):
    grid = {"method": ["did", "sdid"], "data.outcome": ["sales", "visits", "returns"]}
    for _, rows in pw.vary(BASE, grid, frame).tidy().groupby("method"):
        least, middle, most = (rows := rows.sort_values("p_value")).p_value
        wanted = [3 * least, max(3 * least, 2 * middle), max(3 * least, 2 * middle, most)]
        assert rows.p_holm.tolist() == pytest.approx(np.minimum(wanted, 1))


def test_the_curve_sorts_the_estimates_and_marks_the_choices_behind_them(frame):
    grid = {"method": ["did", "sc", "sdid"], "data.outcome": ["sales", "visits"]}
    varied = pw.vary(BASE | {"estimands": ["event", "att"], "variance": "none"}, grid, frame)
    curve, choices, _, _ = varied.plot().axes
    rows = varied.tidy().query("estimand == 'att' and `data.outcome` == 'sales'")
    assert list(curve.lines[0].get_ydata()) == sorted(rows.estimate)
    assert [line.get_xdata()[0] for line in choices.lines] == (rows.estimate.rank() - 1).tolist()
    with pytest.raises(pw.PanelweaveError, match="one row"):
        varied.plot("event")


def test_methods_with_different_default_estimands_all_give_the_mean_effect(frame):
    rows = pw.vary(BASE | {"variance": "none"}, {"method": ["did", "si"]}, frame).tidy()
    assert rows.estimand.tolist() == ["att", "att"]


def test_what_cannot_work_is_skipped_with_its_reason(frame):
    grid = {"method": ["did", "mssa"], "data.transform": [{}, "log"]}
    varied = pw.vary(BASE | {"data": ROLES | {"outcome": "visits"}}, grid, frame)
    assert list(varied) == ["method=did, data.transform=default"]
    assert len(varied.skipped) == 3
    assert "skipped" in {note.code for note in varied.warnings}


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"method": ["did", "sdidd"]}, "Did you mean 'sdid'"),
        ({"data.outcome": ["sales", "vists"]}, "'visits'"),
        ({"data.transform": ["log", "lg"]}, "transform"),
        ({"methd": ["did"]}, "Did you mean 'method'"),
        ({"method": ["mssa"], "estimands": ["att"]}, "needs counterfactuals"),
        ({"level": "*"}, "needs a slot"),
        ({"method": ["did", "did"]}, "twice"),
        ({"data.dataset": ["prop99"]}, "replaces"),
        ({}, "Give a `grid`"),
    ],
)
def test_a_mistake_is_an_error(frame, grid, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        pw.vary(BASE, grid, frame)


def test_workers_give_the_same_results_and_they_can_still_refit(frame):
    grid = {"variance": ["placebo", "bootstrap"], "variance.replications": [20]}
    here, there = (pw.vary(BASE, grid, frame, jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(here.tidy(), there.tidy(), check_exact=True)
    assert len(next(iter(there.values())).placebo_in_time([2])) == 1


def test_the_command_joins_its_flags_to_the_configs_grid_and_writes_a_report(frame, tmp_path):
    frame.to_csv(tmp_path / "stores.csv", index=False)
    config = BASE | {"data": ROLES, "grid": {"data.path": ["stores.csv"]}}
    (tmp_path / "vary.json").write_text(json.dumps(config))
    flags = ["--grid", "method=did,sdid", "--format", "json", "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(app, ["vary", str(tmp_path / "vary.json"), *flags])
    assert done.exit_code == 0, done.output
    printed = json.loads(done.stdout)
    assert [row["method"] for row in printed["summary"]] == ["did", "sdid"]
    assert "Specification curve" in (tmp_path / "out" / "report.html").read_text()
    assert pw.vary(printed["config"]).tidy().se.tolist() == [
        row["se"] for row in printed["summary"]
    ]
