"""The ready study configs, and the SDID authors' placebo study through them."""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import panelweave as pw

STUDIES = Path(__file__).parents[2] / "docs" / "examples" / "studies"

# docs/study-results.md explains these. The solver's two are checked with the authors' solver.
DIFFERENT = [("resample.400", "sc"), ("resample.400", "difp"), ("no.noise", "mc_nnm")]
SDID_JACKKNIFE = [("baseline", "sdid", "jackknife"), ("gun.law", "sdid", "jackknife")]


def summary(name, labels=None, **changes):
    """A ready config's summary, for some of its designs and with some keys changed."""
    config = tomllib.loads((STUDIES / f"{name}.toml").read_text()) | changes
    designs = [entry for entry in config["designs"] if not labels or entry["label"] in labels]
    return pw.study(config | {"designs": designs}).summary.set_index(["design", "method"])


@pytest.fixture(scope="module")
def published(shared):
    table = pd.read_csv(shared / "reference" / "sdid_placebo_study.csv")
    return table.replace({"method": {"mc": "mc_nnm"}}).set_index(["design", "method"])


@pytest.fixture
def only_named_sets(shared, tmp_path, monkeypatch):
    """A user's machine: the eight published files, and nothing else of ours."""
    for file in pd.read_csv(shared / "reference" / "sources.csv")["file"]:
        shutil.copy(shared / "data" / file, tmp_path)
    monkeypatch.setenv("PANELWEAVE_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", sorted(path.stem for path in STUDIES.glob("*.toml")))
def test_every_ready_config_runs_on_the_named_data_sets_alone(name, only_named_sets):
    designs = tomllib.loads((STUDIES / f"{name}.toml").read_text())["designs"]
    for design in designs:
        design["grid"] = {key: values[:1] for key, values in design.get("grid", {}).items()}
    rows = summary(name, replications=1, designs=designs)
    assert rows["rmse"].gt(0).all(), rows["reason"].dropna().tolist()


def test_the_config_has_every_published_cell(published):
    config = tomllib.loads((STUDIES / "sdid.toml").read_text())
    cells = {(design["label"], name) for design in config["designs"] for name in config["methods"]}
    assert cells == set(published.index)


def test_a_short_study_is_within_monte_carlo_error_of_the_published_one(published):
    labels = ["baseline", "no.F", "penn.democracy"]
    rows = summary("sdid", labels, replications=150, methods=["sdid", "sc", "did", "sc_reg"])
    for metric in "rmse", "bias":
        gaps = (rows[metric] - published.loc[rows.index, metric]) / rows[f"{metric}_se"]
        assert gaps.abs().max() < 3.5


@pytest.mark.simulation
def test_every_rmse_is_reproduced(published):
    ratios = (summary("sdid")["rmse"] / published["rmse"]).drop(DIFFERENT)
    missed = {
        cell: ratio
        for cell, ratio in ratios.items()
        if not abs(ratio - 1) <= (0.2 if cell[1] == "mc_nnm" else 0.1)
    }
    assert not missed


@pytest.mark.simulation
def test_the_authors_solver_gives_their_rmse_with_400_units(published):
    rows = summary("sdid_solvers")["rmse"]
    for name in "sc", "difp":
        ours = rows["resample.400", f"{name}[unit_weights.solver=frank_wolfe]"]
        assert ours == pytest.approx(published["rmse"]["resample.400", name], rel=0.1)


def coverage_gaps(published, labels=None, **changes):
    gaps = {}
    for (design, label), row in summary("sdid_coverage", labels, **changes).iterrows():
        method, variance = label.partition("[")[0], row["variance"]
        theirs = published.loc[(design, method), f"cover_{variance}"]
        gaps[design, method, variance] = round(abs(row["coverage"] - theirs), 9)
    return pd.Series(gaps).sort_index()


@pytest.mark.simulation
def test_coverage_is_within_five_points_outside_the_cells_checked_below(published):
    gaps = coverage_gaps(published).drop(SDID_JACKKNIFE).drop(("penn.democracy", "did"))
    assert gaps[~(gaps <= 0.05)].empty


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("name", "runs"), [("jackknife", 4000), ("bootstrap", 1200), ("placebo", 1200)]
)
def test_did_coverage_on_penn_is_within_five_points_given_more_runs(published, name, runs):
    """These are the runs behind the figures in docs/study-results.md."""
    variance = name if name == "jackknife" else {"name": name, "replications": 100}
    changes = {"replications": runs, "methods": ["did"], "variance": variance}
    assert (coverage_gaps(published, ["penn.democracy"], **changes) <= 0.05).all()


@pytest.mark.simulation
def test_the_refitted_sdid_jackknife_covers_as_published(published):
    gaps = coverage_gaps(published, methods=["sdid"], variance={"name": "jackknife", "refit": True})
    assert (gaps <= 0.05).all()


@pytest.mark.simulation
def test_the_sdid_jackknife_with_fixed_weights_covers_about_nine_times_in_ten(shared):
    """That is up to 7 points below the authors' stored runs, which seem to refit the weights."""
    rows = summary("sdid_coverage", ["baseline", "gun.law"], methods="sdid", variance="jackknife")
    assert rows["coverage"].between(0.88, 0.94).all()
