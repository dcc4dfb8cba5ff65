"""What a release wrote, and programs written against it, still work.

Each folder here was made by running that release. Only the data's path was shortened, the
HTML reports left out, and the scaffolded plugins formatted. Never regenerate one.
"""

import json
import pkgutil
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave import testing

HERE = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]


def read(path):
    return json.loads((HERE / path).read_text("utf-8"))


FITS = {
    (release, name): fit
    for release in RELEASES
    for name, fit in read(f"{release}/fits.json").items()
}


@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_resolved_config_gives_the_numbers_it_gave(release, name, monkeypatch):
    monkeypatch.chdir(HERE / release)
    result = pw.run(FITS[release, name]["config"])
    rows = result.tidy()[["estimate", "se", "lower", "upper", "p_value"]]
    expected = np.array(FITS[release, name]["rows"], float)
    np.testing.assert_allclose(rows.head(12), expected, rtol=1e-5, atol=1e-7)
    pd.testing.assert_frame_equal(pw.run(result.config).tidy(), result.tidy())


@pytest.mark.parametrize("release", RELEASES)
def test_a_program_prints_what_it_printed(release, tmp_path):
    program = [sys.executable, HERE / release / "program.py"]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    printed = json.loads(done.stdout)
    for name, numbers in read(f"{release}/program.json").items():
        assert printed[name] == pytest.approx(numbers, rel=1e-6, nan_ok=True), name


def test_every_public_name_and_member_is_still_there():
    for name, members in read("0.2.0/names.json").items():
        public = pkgutil.resolve_name(name)
        present = {*dir(public), *getattr(public, "model_fields", ())}
        assert set(members) <= present, name


@pytest.mark.parametrize("path", sorted(HERE.glob("*/plugins/*.py")), ids=lambda path: path.stem)
def test_a_scaffolded_plugin_keeps_the_contract(path):
    module = runpy.run_path(str(path))
    (hook,) = [value for name, value in module.items() if name.startswith("panelweave_")]
    (part,) = hook()
    assert testing.check(part())


@pytest.mark.parametrize("path", ["0.1.0/result.json", "0.2.0/result.json", "0.2.0/forecast.json"])
def test_a_saved_result_opens_with_every_table_and_view(path, tmp_path):
    stored, result = read(path), pw.load(HERE / path)
    outcome = stored["config"]["data"]["outcome"]
    assert result.table_names() == list(stored["tables"])
    assert result.warnings == stored["warnings"]
    estimates = np.array([row["estimate"] for row in stored["estimates"]], float)
    np.testing.assert_array_equal(result.tidy()["estimate"], estimates)
    assert outcome in result.summary() and result.plot().axes
    assert outcome in result.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("release", "command"), [("0.1.0", "study"), ("0.2.0", "study"), ("0.2.0", "compare")]
)
def test_a_folder_of_runs_opens_and_loses_none(release, command, tmp_path):
    home = shutil.copytree(HERE / release, tmp_path / "copy")
    stored = {path: path.read_bytes() for path in (home / command / "runs").iterdir()}
    before = pd.read_csv(home / command / "summary.csv")
    summary = getattr(pw, command)(home / f"{command}.toml", out=home / command).summary
    for column in ("runs", "bias", "rmse", "coverage"):
        np.testing.assert_allclose(summary[column], before[column], rtol=1e-6)
    assert all(path.read_bytes().startswith(text) for path, text in stored.items())


def test_a_plans_resolved_config_gives_the_sets_it_gave(monkeypatch):
    monkeypatch.chdir(HERE / "0.2.0")
    stored = read("0.2.0/plan/summary.json")
    before, summary = pd.DataFrame(stored["summary"]), pw.plan(stored["config"]).summary
    assert list(map(list, summary["units"])) == before["units"].tolist()
    numbers = before.select_dtypes("number")
    np.testing.assert_allclose(summary[list(numbers)].astype(float), numbers, rtol=1e-6)
