"""A label that looks like a number keeps the text that was typed, by every way in and out."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import panelweave as pw
from data.small_tables import ROLES, saved
from panelweave.cli.main import app
from panelweave.pipeline.config import read_config

UNITS = ["1_01", "101", "1.1", "1.10", "Łódź"]
MONTHS = [f"2020.{month}" for month in range(1, 13)]
FRAME = pd.DataFrame({"u": np.repeat(UNITS, 12), "t": MONTHS * 5, "y": 1.0})
DID = {"method": "did", "variance": "none"}
FLAGS = ["--unit", "u", "--time", "t", "--outcome", "y", "--method", "did", "--variance", "none"]
CONFIGS = {
    "yaml": "data: {{path: data.csv, unit: u, time: t, outcome: y, treated: [{}], start: {}}}",
    "toml": '[data]\npath="data.csv"\nunit="u"\ntime="t"\noutcome="y"\ntreated=[{}]\nstart={}',
    "json": '{{"data": {{"path": "data.csv", "unit": "u", "time": "t", "outcome": "y", '
    '"treated": [{}], "start": {}}}}}',
}


def with_effect(folder, unit):
    """An effect of 6 from October. Any other unit or start gives another estimate."""
    treated = (FRAME.u == unit) & FRAME.t.isin(MONTHS[9:])
    return str(saved(folder, FRAME.assign(y=1 + 6 * treated).to_csv(index=False)))


def estimate(*arguments):
    done = CliRunner().invoke(app, [*arguments, "--format", "json"])
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)["estimates"][0]["estimate"]


@pytest.mark.parametrize(
    "suffix, unit",
    [("yaml", "1_01"), ("yaml", "1.10"), ("toml", "1_01"), ("toml", "1.10"), ("json", "1.10")],
)
def test_configs_and_their_saved_copies_keep_labels(tmp_path, suffix, unit):
    with_effect(tmp_path, unit)
    config = saved(tmp_path, CONFIGS[suffix].format(unit, "2020.10"), f"config.{suffix}")
    settings = ["--set", "method=did", "--set", "variance=none"]
    assert estimate("run", str(config), *settings) == pytest.approx(6)
    result = pw.run({**read_config(config), **DID})
    assert pw.run(json.loads(json.dumps(result.config))).att == pytest.approx(6)


@pytest.mark.parametrize("unit", ["1_01", "101", "1.10"])
def test_flags_and_settings_keep_labels(tmp_path, unit):
    command = ["fit", with_effect(tmp_path, unit), *FLAGS]
    assert estimate(*command, "--treated", unit, "--start", "2020.10") == pytest.approx(6)
    for listed in unit, f"[{unit}]":
        settings = ["--set", f"data.treated={listed}", "--set", "data.start=2020.10"]
        assert estimate(*command, *settings) == pytest.approx(6)


def test_a_number_that_has_lost_its_text_is_refused_where_it_is_ambiguous():
    with pytest.raises(pw.PanelweaveError, match=r"'2020\.1' or '2020\.10'"):
        pw.fit(FRAME, **ROLES, **DID, treated="101", start=2020.10)
    with pytest.raises(pw.PanelweaveError, match="both January and October"):
        pw.fit(FRAME.astype({"t": float}), **ROLES, **DID, treated="101", start=2020.9)


@pytest.mark.parametrize("style", ["csv", "json"])
def test_machine_formats_are_utf8_under_any_code_page(tmp_path, monkeypatch, style):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    flags = [*FLAGS, "--treated", "Łódź", "--start", "2020.10", "--estimand", "unit"]
    app(["fit", with_effect(tmp_path, "Łódź"), *flags, "--format", style], standalone_mode=False)
    assert "Łódź" in str(json.loads(raw.getvalue()) if style == "json" else raw.getvalue().decode())
