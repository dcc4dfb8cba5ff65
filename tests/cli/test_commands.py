import io
import json
import re
import subprocess
import sys

import jsonschema
import pandas as pd
import pytest
from click.testing import CliRunner

import panelweave as pw
from panels import PROP99
from panelweave.cli.main import app
from panelweave.cli.overrides import overridden

ROLES = [f"--{key}={value}" for key, value in PROP99.items()]


def call(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def prop99(shared):
    return ["fit", shared / "data/prop99.csv", *ROLES]


@pytest.mark.parametrize("command", ["fit", "check"])
def test_a_data_set_stands_in_for_the_file_and_its_roles(shared, command):
    assert "39 units" in call(command, "--dataset=prop99").stdout
    assert "prop99" in call("data").stdout
    assert "There is no data" in call(command).stderr


def test_prop99_prints_the_effect_its_error_and_the_donors(prop99):
    done = call(*prop99)
    assert (done.exit_code, done.stderr) == (0, "")
    for text in ("by 15.6", "scaled_placebo, all 38 assignments", "Fit before", "Nevada"):
        assert text in done.stdout
    assert "Duality gap" not in done.stdout
    assert "Duality gap" in call(*prop99, "--verbose").stdout
    assert call(*prop99, "--verbose", "--format=csv").exit_code == 2


def test_one_setting_puts_pcr_inside_sdid_and_its_json_runs_again(prop99, tmp_path):
    settings = ["--set", "method.unit_weights=pcr", "--set", "method.unit_weights.subspace.rank=3"]
    printed = json.loads(call(*prop99, *settings, "--format", "json").stdout)
    assert printed["format"] == 1 and printed["warnings"] == []
    assert printed["estimates"][0]["estimate"] == pytest.approx(-15.439216, abs=1e-6)
    (tmp_path / "again.json").write_text(json.dumps(printed["config"]))
    table = pd.read_csv(io.StringIO(call("run", tmp_path / "again.json", "--format", "csv").stdout))
    assert list(table.columns) == list(printed["estimates"][0])
    assert table.se[0] == pytest.approx(printed["estimates"][0]["se"], rel=1e-12)


def test_lists_are_repeated_flags_or_commas(shared):
    common = ["fit", shared / "data/cps.csv", "--unit=state", "--time=year", "--outcome=log_wage"]
    states = ["CA", "CT", "DE", "MA", "OR", "RI", "VT", "WA"]
    for treated in ([f"--treated={state}" for state in states], ["--treated", ",".join(states)]):
        done = call(*common, *treated, "--start=2009", "--variance=none", "--format=json")
        assert json.loads(done.stdout)["estimates"][0]["estimate"] == pytest.approx(0.01401258568)


@pytest.mark.parametrize(
    ("extra", "hint"),
    [
        (["--unit=Stat"], "'State'"),
        (["--method=sdi"], "'sdid'"),
        (["--estimand=evnt"], "'event'"),
        (["--set", "method.unit_weights.solvr=exact"], "'solver'"),
        (["--set", "nonsense"], "key=value"),
        (["--variance=jackknife"], "two treated"),
    ],
)
def test_a_refusal_is_one_message_and_exit_code_2(prop99, extra, hint):
    done = call(*prop99, *extra)
    assert (done.exit_code, done.stdout) == (2, "")
    assert hint in done.stderr and len(done.stderr.splitlines()) == 1


def test_settings_reach_into_names_tables_and_lists():
    config = {"method": "sc", "estimands": ["att", "forecast"]}
    settings = ["method.penalty=0.5", "estimands.1.horizon=3", "data.treated=[a, b]", "x={ a = 1 }"]
    assert overridden(config, settings) == {
        "method": {"name": "sc", "penalty": 0.5},
        "estimands": ["att", {"name": "forecast", "horizon": 3}],
        "data": {"treated": ["a", "b"]},
        "x": {"a": 1},
    }


def test_the_demo_finds_its_known_effect_and_writes_a_report(tmp_path):
    done = call("demo", "--out", tmp_path)
    truth = float(re.search(r"True effect ([\d.]+)", done.stdout)[1])
    row = pd.read_csv(tmp_path / "estimates.csv").iloc[0]
    assert row.lower < truth < row.upper and (tmp_path / "report.html").is_file()
    assert pw.run(pw.load(tmp_path / "result.json").config).att == pytest.approx(row.estimate)
    (tmp_path / "data.csv").write_text("mine")
    assert call("demo", "--out", tmp_path).exit_code == 2


def test_list_and_describe_show_what_is_there_and_what_fits():
    assert re.search(r"weight_learner +pcr +panelweave \S+ +Least squares", call("list").stdout)
    assert re.search(
        r"slot for a subspace.*\n.*\n +Takes: .*refined_pca", call("describe", "pcr").stdout
    )
    both = call("describe", "bilinear").stdout
    assert "bilinear (method" in both and "bilinear (estimand" in both
    assert "Did you mean 'simplex'" in call("describe", "simplx").stderr


def test_the_schema_accepts_resolved_configs_and_rejects_mistakes():
    validator = jsonschema.Draft202012Validator(json.loads(call("schema").stdout))
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    config = pw.fit(pw.demo_data(), **roles, method={"unit_weights": "pcr"}, variance="none").config
    validator.validate(config)
    assert not validator.is_valid({**config, "method": {"name": "sdid", "unit_weights": "svd"}})
    assert not validator.is_valid({**config, "variance": {"name": "placebo", "replication": 3}})
    for kind, key in (("study", "designs"), ("compare", "data")):
        assert key in json.loads(call("schema", kind).stdout)["properties"]


def test_paths_in_a_studys_grid_count_from_its_file(tmp_path):
    pw.demo_data().to_csv(tmp_path / "a.csv", index=False)
    data = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    design = {"name": "sdid_placebo", "data": data, "grid": {"data.path": ["a.csv"]}}
    config = {"replications": 2, "designs": [design], "methods": ["did"]}
    (tmp_path / "study.json").write_text(json.dumps(config))
    (row,) = json.loads(call("study", tmp_path / "study.json", "--format=json").stdout)["summary"]
    assert (row["design"], row["failed"]) == ("sdid_placebo[data.path=a.csv]", 0)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "panelweave", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--treatment" in done.stdout and not re.search(
        r"numpy|scipy|pandas|pydantic", done.stderr
    )


@pytest.mark.parametrize("style", ["json", "csv"])
def test_a_caution_on_the_estimate_goes_to_standard_error_beside_plain_rows(tmp_path, style):
    stores = pw.demo_data()
    stores.loc[(stores.store == "Store 22") & (stores.week >= 31), "sales"] = 0
    stores.to_csv(tmp_path / "closed.csv", index=False)
    roles = ["--unit=store", "--time=week", "--outcome=sales", "--treatment=promo"]
    done = call("fit", tmp_path / "closed.csv", *roles, f"--format={style}")
    assert "Store 22 falls to zero" in done.stderr and "Caution" not in done.stdout
