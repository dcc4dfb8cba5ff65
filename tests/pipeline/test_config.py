import json
import pickle

import pandas as pd
import pytest
import yaml

import panelweave as pw
from panels import ROLES, staggered_frame

TOML = """
estimands = ["att", "event"]
seed = 3
[data]
path = "data.csv"
unit = "unit"
time = "time"
outcome = "y"
treatment = "d"
[method]
name = "sdid"
unit_weights = { name = "pcr", subspace = { name = "svd", rank = 2 } }
[variance]
name = "bootstrap"
replications = 9
"""


def test_every_config_format_and_the_resolved_config_give_the_same_rows(tmp_path):
    staggered_frame().to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "a.toml").write_text(TOML)
    first = pw.run(tmp_path / "a.toml")
    assert first.config["method"]["time_weights"] == {"name": "simplex", "solver": "exact"}
    assert first.config["format"] == 3
    (tmp_path / "a.json").write_text(json.dumps(first.config))
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(first.config))
    for source in (tmp_path / "a.json", str(tmp_path / "a.yaml"), first.config):
        again = pw.run(source)
        pd.testing.assert_frame_equal(again.tidy(), first.tidy())
        assert again.config == first.config


def test_a_slot_takes_a_name_a_table_or_an_instance():
    ways = ["ridge", {"name": "ridge"}, pw.WeightLearner.build("ridge")]
    methods = [pw.Method.build({"name": "sdid", "unit_weights": way}) for way in ways]
    assert methods[0] == methods[1] == methods[2] != pw.Method.build("sdid")


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "sdidd"}, "method: No method is named 'sdidd'. Did you mean 'sdid'"),
        ({"method": {"unit_weight": "pcr"}}, "Did you mean 'unit_weights'"),
        ({"method": {"unit_weights": "svd"}}, "method.unit_weights: No weight learner"),
        ({"method": {"unit_weights": {"name": "pcr", "rank": 2}}}, "Did you mean 'subspace.rank'"),
        (
            {"method": {"unit_weights": {"name": "pcr", "subspace": {"rank": "elbo"}}}},
            "method.unit_weights.subspace.rank: .*'elbow'",
        ),
        ({"method": {"unit_weights": {"solver": "fw"}}}, "'exact' or 'frank_wolfe'; got 'fw'"),
        ({"method": {"adjust": "joint"}}, "needs `covariates`"),
        ({"method": {"adjust": "joint", "unit_weights": "pcr"}}, "'pcr' does not"),
        ({"method": {"name": "si", "missing": "keep"}}, "cannot keep holes"),
        ({"estimands": ["subgroup"]}, "estimands.0.column: this option is required"),
        ({"estimands": ["arm_mean"]}, "Methods that do: si"),
        ({"variance": "two_sided"}, "not valid for 'att'.*Use bootstrap or jackknife or placebo"),
        ({"outcome": ["y", "x"]}, "uses one outcome.*bilinear"),
        ({"outcome": "yy"}, "Did you mean 'y'"),
        ({"treatmnt": "d"}, "Did you mean 'treatment'"),
        ({"method": {"unit_weights": "pcr", "penalty": 2}}, "`penalty` has no effect on 'pcr'"),
        ({"method": {"missing": "drop", "max_missing": 0.5}}, "`max_missing` limits filling"),
        ({"method": {"missing": "drop", "refill": "afresh"}}, "`refill` is about filling"),
        ({"level": 95}, "level: .*less than 1"),
        ({"jobs": 0}, "jobs: give a positive number"),
    ],
)
def test_a_mistake_gets_one_message_with_the_way_out(options, text):
    with pytest.raises(pw.PanelweaveError, match=text):
        pw.fit(staggered_frame(), **{**ROLES, **options})


def test_a_result_survives_pickling_and_fits_att_when_asked():
    options = {**ROLES, "variance": {"name": "placebo", "replications": 5}}
    result = pw.fit(staggered_frame(), **options, estimands=["trend", "cumulative"])
    copy, direct = pickle.loads(pickle.dumps(result)), pw.fit(staggered_frame(), **options)
    assert (copy.att, copy.se) == (direct.att, direct.se)


def test_the_rows_have_the_contracts_columns():
    result = pw.fit(staggered_frame(), **ROLES, variance="none", estimands=["cohort", "period"])
    table = result.tidy()
    assert " ".join(table.columns) == "estimand group time arm estimate se lower upper p_value"
    assert table.group.dropna().tolist() == [9, 11] and table.arm.isna().all()
    assert table.time.dropna().tolist() == list(range(9, 15))
    assert result.about["providers"]["method:sdid"] == f"panelweave {pw.__version__}"
