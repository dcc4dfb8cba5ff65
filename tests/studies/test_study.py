import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave_sdid.method import Sdid
from studies.toys import Noise, config

METHODS = ["did", "sc", {"name": "sdid", "variance": {"name": "placebo", "replications": 3}}]
DESIGNS = ["noise", {"label": "wide", "name": "noise", "units": 30}]


@settings(max_examples=8, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.permutations(METHODS), st.permutations(DESIGNS), st.integers(0, 2**40))
def test_other_methods_designs_and_replications_change_no_run(methods, designs, seed):
    def runs(**changes):
        frame = pw.study(config(seed=seed, **changes)).runs.drop(columns=["seconds", "warnings"])
        return frame.set_index(["design", "method", "replication"])

    few = runs(replications=2, methods=methods[:1], designs=designs[:1])
    many = runs(replications=3, methods=METHODS, designs=DESIGNS)
    pd.testing.assert_frame_equal(many.loc[few.index], few, check_exact=True)


def test_methods_share_draws_while_seeds_labels_and_replications_do_not():
    designs = ["noise", {"label": "again", "name": "noise"}]
    methods = ["did", {"label": "twin", "name": "did", "max_missing": 0.1}]
    runs = pd.concat(
        pw.study(config(designs=designs, methods=methods, seed=seed)).runs for seed in (0, 1)
    )
    own, twin = (runs.estimate[runs.method == name].tolist() for name in ("did", "twin"))
    assert own == twin
    assert len(set(own)) == 32


def test_a_grid_is_the_entries_written_out():
    grid = {"unit_weights": {"subspace.rank": [1, 2]}, "intercept": [True, False]}
    study = pw.study(config(methods=[{"name": "sdid", "unit_weights": "pcr", "grid": grid}]))
    weights = {"name": "pcr", "subspace": {"name": "svd", "rank": 2}}
    alone = pw.study(config(methods=[{"name": "sdid", "unit_weights": weights}])).summary
    row = study.summary.iloc[2]
    assert row["method"] == "sdid[unit_weights.subspace.rank=2, intercept=True]"
    assert row["method.unit_weights.subspace.rank"] == 2
    assert row["rmse"] == alone.rmse[0]
    assert study.summary.rmse.nunique() == 4


def test_a_grid_may_vary_names_slots_and_variance_options():
    methods = [
        {"grid": {"name": ["did", "sc"]}},
        {"name": "sdid", "grid": {"unit_weights": ["uniform", {"name": "ridge"}]}},
        {"name": "difp", "variance": "oracle", "grid": {"variance.se": np.array([1.0, 2.0])}},
    ]
    summary = pw.study(config(methods=methods)).summary
    assert summary.method.tolist()[:4] == [
        *("did", "sc", "sdid[unit_weights=uniform]", "sdid[unit_weights=ridge]")
    ]
    assert summary.length[5] == pytest.approx(2 * summary.length[4])


def test_several_variances_share_one_fit_and_give_what_each_gives_alone(tmp_path):
    placebo = {"name": "placebo", "replications": 5}
    both = pw.study(config(methods=[{"name": "sdid", "variance": ["jackknife", placebo]}])).summary
    alone = pw.study(config(methods=["sdid"], variance=placebo)).summary
    assert both.method[1] == "sdid[variance=placebo(replications=5)]"
    assert both.length[1] == alone.length[0] != both.length[0]
    logged = {"name": "logged", "log": str(log := tmp_path / "log")}
    pw.study(config(methods=[logged], variance=["none", "oracle"]))
    assert len(log.read_text().splitlines()) == 8


def test_an_entry_may_run_on_fewer_replications():
    summary = pw.study(
        config(
            designs=["noise", {"label": "short", "name": "noise", "replications": 3}],
            methods=["did", {"name": "sdid", "replications": 5}],
        )
    ).summary
    assert summary.runs.tolist() == [8, 5, 3, 3]


def test_instances_need_no_registration_and_take_grids():
    class Own(Noise):
        name = "own"

    method = {"name": Sdid(unit_weights="pcr"), "grid": {"unit_weights.subspace.rank": [1, 2]}}
    summary = pw.study(config(designs=Own(sd=0.5), methods=method)).summary
    named = config(
        designs={"label": "own", "name": "noise", "sd": 0.5},
        methods={**method, "name": "sdid", "unit_weights": "pcr"},
    )
    pd.testing.assert_frame_equal(summary, pw.study(named).summary)


def test_the_json_is_strict_and_its_config_gives_the_same_summary():
    designs = [{"name": "noise", "grid": {"units": [10, 20]}}]
    methods = ["flaky", {"name": "sc", "variance": ["none", {"name": "oracle", "unbounded": True}]}]
    study = pw.study(config(designs=designs, methods=methods, seed=4))
    whole = json.loads(json.dumps(study.to_json(), allow_nan=False))
    assert list(whole["summary"][0])[:7] == [
        "design",
        "method",
        "runs",
        "failed",
        "bias",
        "rmse",
        "coverage",
    ]
    assert whole["format"] == 1
    assert pw.study(whole["config"]).summary.equals(study.summary)


def test_data_paths_count_from_the_config_file_also_in_a_grid(tmp_path):
    for seed in (0, 1):
        staggered_frame(seed).to_csv(tmp_path / f"{seed}.csv", index=False)
    design = {"name": "sdid_placebo", "treated_periods": 3, "assignment": "random", "rank": 2}
    design |= {"data": ROLES, "grid": {"data.path": ["0.csv", "1.csv"]}}
    (tmp_path / "study.json").write_text(json.dumps(config(designs=[design], methods=["did"])))
    summary = pw.study(tmp_path / "study.json").summary
    assert summary.design.tolist() == [f"sdid_placebo[data.path={seed}.csv]" for seed in (0, 1)]
    assert summary.failed.sum() == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicates": 3}, "Did you mean 'replications'"),
        ({"replications": 0}, "replications"),
        ({"methods": []}, "methods: list at least one"),
        ({"methods": ["did", "sdidd"]}, "methods.1: No method is named 'sdidd'"),
        ({"methods": [3]}, "methods.0: expected a name"),
        ({"methods": [{"label": "x"}]}, "give the `name`"),
        ({"methods": [Noise()]}, "expected the name of a method"),
        ({"methods": ["did", "did"]}, "Give each its own `label`"),
        ({"methods": [{"name": "did", "penalty": -1}]}, "methods.0: penalty"),
        ({"methods": [{"name": "did", "variance": "boot"}]}, "No variance is named 'boot'"),
        ({"methods": [{"name": "did", "variance": []}]}, "list of values"),
        ({"methods": [{"name": "did", "grid": {"penalty": 1}}]}, "`grid.penalty` must give"),
        ({"methods": [{"name": "did", "grid": {"penality": [1]}}]}, "Did you mean 'penalty'"),
        ({"designs": [{"name": "noise", "grid": dict.fromkeys("ab", range(999))}]}, "Thin it"),
        ({"designs": [{"name": "noise", "units": -1}]}, "'noise' cannot be drawn"),
        (
            {"designs": [{"name": "sdid_placebo", "data": {"path": "absent.csv", **ROLES}}]},
            "Cannot read the data",
        ),
        ({"reference": "sdd"}, "Did you mean 'sdid'"),
        ({"jobs": 0}, "positive number of workers"),
    ],
)
def test_a_bad_config_is_refused_with_its_place(changes, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        pw.study(config(**changes))


def test_an_optional_design_is_skipped_only_if_its_file_is_absent(tmp_path):
    pw.demo_data().to_csv(tmp_path / "here.csv", index=False)
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    designs = [
        {"name": "real_placebo", "label": label, "optional": True}
        | {"data": roles | {"path": str(tmp_path / f"{label}.csv")}}
        for label in ("here", "absent")
    ]
    study = pw.study({"designs": designs, "methods": ["did"], "replications": 2})
    assert study.summary["design"].tolist() == ["here"]
    assert study.skipped["design"].tolist() == ["absent"]
    with pytest.raises(pw.PanelweaveError, match=r"absent\.csv is not there"):
        pw.study({"designs": designs[1:], "methods": ["did"]})
