"""A new plugin of every kind, tried as a new user would."""

import io
import json
import re

import pandas as pd
import pytest

import panelweave as pw
from panelweave.cli.scaffold import scaffold
from panelweave.parts.hooks import HOOKS
from shell import run_shell

STUDY = """
replications = 3
designs = ["my_design"]
[[methods]]
name = "sdid"
unit_weights = "my_weight_learner"
reducer = "my_reducer"
variance = "my_variance"
[[methods]]
name = "my_method"
weights = { name = "pcr", subspace = "my_subspace" }
"""


def test_every_kind_installs_passes_its_checks_and_joins_a_study(tmp_path):
    for kind in HOOKS:
        scaffold(f"my-{kind}", kind, tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    assert re.search(r"\d\d passed", run_shell("pip install -q ./my-* && pytest -q my-*", tmp_path))
    listed, schema = (run_shell(f"panelweave {words}", tmp_path) for words in ("list", "schema"))
    for kind in HOOKS:
        assert re.search(rf"{kind} +my_{kind} +my-{kind} 0.1.0", listed)
        assert json.loads(schema)["$defs"][f"My{kind.title().replace('_', '')}"]["properties"]
    summary = pd.read_csv(
        io.StringIO(run_shell("panelweave study study.toml --format csv", tmp_path))
    )
    assert summary.failed.tolist() == [0, 0] and (summary.rmse < 1.5).all()


@pytest.mark.parametrize("name", ["../up", "1st", "json", "pcr", "class", "taken"])
def test_a_name_that_cannot_work_is_refused(tmp_path, name):
    (tmp_path / "taken").mkdir()
    with pytest.raises(pw.PanelweaveError):
        scaffold(name, "weight_learner", tmp_path)
    assert [path.name for path in tmp_path.rglob("*")] == ["taken"]
