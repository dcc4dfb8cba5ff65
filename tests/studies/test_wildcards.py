"""Wildcards, skipped combinations and dry runs."""

import json

import pytest
from click.testing import CliRunner

import panelweave as pw
from panelweave.cli.main import app
from panelweave.parts.registry import registry
from studies.toys import config


def test_a_wildcard_is_every_part_that_needs_no_options_run_or_skipped():
    study = pw.study(config(methods={"name": "sdid", "grid": {"unit_weights": "*"}}))
    ran, skipped = set(study.summary.method), set(study.skipped.method)
    labels = {f"sdid[unit_weights={name}]" for name in registry.of("weight_learner")}
    assert labels - ran - skipped == {"sdid[unit_weights=fixed]"}
    assert {"sdid[unit_weights=decay]", "sdid[unit_weights=predictor_match]"} <= skipped - ran
    assert study.summary.failed.sum() == 0
    assert any("predictor_match" in note for note in study.warnings if note.code == "skipped")
    assert pw.study(study.config).summary.equals(study.summary)


def test_all_methods_take_their_variance_and_yield_to_an_entry_that_is_written_out():
    study = pw.study(config(replications=2, methods=["*", {"name": "sdid", "variance": "oracle"}]))
    rows = study.summary.set_index("method")
    assert rows.variance["sdid"] == "oracle"
    assert "flaky" in rows.index and "logged" not in rows.index
    assert "mssa" in set(study.skipped.method) - set(rows.index)


def test_a_wildcard_reaches_nested_slots_members_and_variances():
    methods = [
        {"name": "si", "grid": {"weights.subspace": "*"}},
        {"name": "ensemble", "members": ["did", "sdid"], "grid": {"members.1.time_weights": "*"}},
        {"name": "did", "variance": "*"},
    ]
    ran = set(pw.study(config(replications=1, methods=methods)).summary.method)
    assert {"si[weights.subspace=refined_pca]", "did[variance=oracle]"} <= ran
    assert "ensemble[members.1.time_weights=last]" in ran
    assert "did[variance=si_plugin]" not in ran


def test_a_listed_combination_that_cannot_work_is_skipped():
    grid = {"unit_weights": ["simplex", "pcr"], "unit_weights.subspace.rank": [1, 2]}
    study = pw.study(config(methods={"name": "sdid", "grid": grid}))
    assert study.summary["method.unit_weights"].tolist() == ["pcr", "pcr"]
    assert study.skipped.reason.str.contains("not an option of 'simplex'").tolist() == [True] * 2
    assert len(study.to_json()["skipped"]) == 2


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"unit_weights": ["simplex", "pcrr"]}, "Did you mean 'pcr'"),
        ({"unit_weights": ["simplex", {"name": "pcr", "subspce": "svd"}]}, "subspce"),
        ({"unit_weights": "*", "unit_weights.subspace.rnk": [1]}, "not an option"),
        ({"unit_weights": "*", "penalty": [1, -1]}, "penalty"),
        ({"unit_weight": "*"}, "Did you mean 'unit_weights'"),
        ({"penalty": "*"}, "needs a slot"),
        ({"unit_weights": ["simplex"], "unit_weights.subspace": ["svd"]}, "not an option"),
    ],
)
def test_a_typing_mistake_is_still_an_error(grid, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        pw.study(config(methods={"name": "sdid", "grid": grid}))


def test_a_dry_run_estimates_the_time_of_the_runs_still_due_and_stores_nothing(tmp_path):
    slow = config(designs={"name": "noise", "pause": 0.05}, methods="did", replications=3)
    (path := tmp_path / "study.json").write_text(json.dumps(slow | {"replications": 100}))
    flags = ["--dry-run", "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(app, ["study", str(path), *flags], catch_exceptions=False)
    assert "would make 100 runs" in done.stdout
    assert not (tmp_path / "out").exists()
    pw.study(slow, out=tmp_path / "out")
    (row,) = pw.study(path, out=tmp_path / "out", dry_run=True).summary.itertuples()
    assert (row.runs, row.due) == (100, 97)
    assert 1 <= row.seconds / (97 * 0.05) < 3
