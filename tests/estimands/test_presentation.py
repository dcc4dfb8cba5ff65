"""An estimand's title and units go with it: into presets, and into saved results."""

import json

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave.parts.registry import registry
from panelweave.toolkit import EstimandView

QUICK = {"method": "did", "variance": "none"}


def renamed(name, base):
    return registry.expanded(pw.Preset(name, base, "Another name.", kind="estimand"))()


def test_a_preset_keeps_its_units_and_layout_even_when_loaded_without_it(tmp_path):
    asked = [renamed("lift", "percent"), renamed("dynamics", "event")]
    result = pw.fit(staggered_frame(), **ROLES, **QUICK, estimands=asked, transform="log")
    loaded = pw.load(result.save(tmp_path / "result.json"))
    lift, dynamics = EstimandView.all(loaded)
    assert lift.presentation.units == "percent" and "%" in loaded.summary().splitlines()[0]
    assert dynamics.layout == "event_time" and dynamics.title().endswith("in percent of y")


def test_a_file_without_titles_takes_them_from_the_installed_estimands(tmp_path):
    path = pw.fit(staggered_frame(), **ROLES, **QUICK, estimands="unit").save(tmp_path / "r.json")
    stored = json.loads(path.read_text())
    del stored["about"]["estimands"]
    path.write_text(json.dumps(stored))
    assert "Effect by unit" in pw.load(path).summary()


@pytest.mark.parametrize("method", ["sdid", "did"])
def test_an_outcome_of_zeros_prints_no_tiny_number(method):
    text = pw.fit(np.zeros((24, 20)), treated=[0, 1, 2], start=16, method=method).summary()
    assert "unchanged" in text and "e-1" not in text
