"""What a release wrote, and programs written against it, still work.

Each folder here was made by running that release. Only the data's path was shortened, and the
study's report left out. Never regenerate one.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelweave as pw

RELEASE = Path(__file__).with_name("0.1.0")
FITS = json.loads((RELEASE / "fits.json").read_text("utf-8"))


@pytest.mark.parametrize("name", FITS)
def test_a_resolved_config_gives_the_numbers_it_gave(name, monkeypatch):
    monkeypatch.chdir(RELEASE)
    result = pw.run(FITS[name]["config"])
    rows = result.tidy()[["estimate", "se", "lower", "upper", "p_value"]]
    expected = np.array(FITS[name]["rows"], float)
    np.testing.assert_allclose(rows.head(12), expected, rtol=1e-5, atol=1e-7)
    pd.testing.assert_frame_equal(pw.run(result.config).tidy(), result.tidy())


def test_a_program_prints_what_it_printed(tmp_path):
    done = subprocess.run(
        [sys.executable, RELEASE / "program.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    for name, numbers in json.loads((RELEASE / "program.json").read_text()).items():
        assert found[name] == pytest.approx(numbers, rel=1e-6)


def test_a_saved_result_opens_with_every_table_and_view(tmp_path):
    stored = json.loads((RELEASE / "result.json").read_text("utf-8"))
    result = pw.load(RELEASE / "result.json")
    assert result.table_names() == list(stored["tables"])
    assert result.tidy()["estimate"].tolist() == [row["estimate"] for row in stored["estimates"]]
    assert "sales" in result.summary() and result.plot().axes
    assert "sales" in result.report(tmp_path / "report.html").read_text("utf-8")


def test_a_study_folder_opens_and_loses_no_run(tmp_path):
    home = shutil.copytree(RELEASE, tmp_path / "copy")
    stored = {path: path.read_bytes() for path in (home / "study/runs").iterdir()}
    before = pd.read_csv(home / "study/summary.csv")
    summary = pw.study(home / "study.toml", out=home / "study").summary
    for column in ("runs", "bias", "rmse", "coverage"):
        np.testing.assert_allclose(summary[column], before[column], rtol=1e-6)
    assert all(path.read_bytes().startswith(text) for path, text in stored.items())
