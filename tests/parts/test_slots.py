"""Lists of parts in slots, older formats, and the names that other software uses."""

from typing import ClassVar

import jsonschema
import pytest

import panelweave as pw
from panelweave.cli.overrides import overridden
from panelweave.cli.schema import config_schema
from panelweave.parts import catalogue
from panelweave.parts.component import reading_format
from panelweave.parts.registry import registry
from panelweave.studies.entries import method_entries


class FirstOf(pw.WeightLearner):
    """The weights of its first member."""

    name = "first_of"
    format_1: ClassVar = {"size": 1}
    format_2: ClassVar = {"size": 2, "depth": 2}

    members: tuple[pw.WeightLearner, ...] = pw.slot(["simplex", "pcr"])
    size: int = 3
    depth: int = 3

    def learn(self, problem):
        return self.members[0](problem)


@pytest.fixture(autouse=True)
def registered():
    pw.register(FirstOf)
    yield
    registry.unregister(FirstOf)


def test_a_list_takes_names_tables_and_instances_and_survives_its_config():
    uniform = pw.WeightLearner.build("uniform")
    part = FirstOf(members=["ridge", {"name": "pcr", "subspace": {"rank": 2}}, uniform])
    assert [held.name for held in part.parts()] == ["first_of", "ridge", "pcr", "svd", "uniform"]
    assert pw.WeightLearner.build(part.to_config()) == part
    assert FirstOf(members="uniform").members == (uniform,)


def test_a_mistake_in_a_list_is_refused_with_its_address():
    with pytest.raises(pw.PanelweaveError, match=r"^members\.1: .*Did you mean 'pcr'"):
        FirstOf(members=["ridge", "pcrr"])
    with pytest.raises(pw.PanelweaveError, match="'2' is not a place in a list of 2"):
        FirstOf(members={"2": "ridge"})


def test_set_and_grids_reach_into_a_list_whether_or_not_it_was_given():
    settings = ["method.unit_weights=first_of", "method.unit_weights.members.1.subspace.rank=2"]
    method = pw.Method.build({"name": "sdid", **overridden({}, settings)["method"]})
    assert [member.name for member in method.unit_weights.members] == ["simplex", "pcr"]
    assert method.unit_weights.members[1].subspace.rank == 2
    given = {"name": "first_of", "members": ["pcr", "ridge"]}
    grid = {"unit_weights.members.0": ["simplex", "uniform"]}
    entries, _ = method_entries([{"name": "sdid", "unit_weights": given, "grid": grid}], "none")
    assert [[m.name for m in entry.method.unit_weights.members] for entry in entries] == [
        ["simplex", "ridge"],
        ["uniform", "ridge"],
    ]


def test_describe_and_the_schema_know_a_list_of_parts():
    text = catalogue.describe("first_of")
    assert "slot for a list of weight_learners" in text and "simplex" in text.split("Takes:")[1]
    validator = jsonschema.Draft202012Validator(config_schema("fit"))

    def config(members):
        weights = {"name": "first_of", "members": members}
        return {"data": {}, "method": {"name": "sdid", "unit_weights": weights}}

    assert validator.is_valid(config(["ridge", {"name": "pcr"}]))
    assert not validator.is_valid(config(["ridge", "svd"]))


@pytest.mark.parametrize(("version", "expected"), [(1, (1, 2)), (2, (2, 2)), (3, (3, 3))])
def test_an_older_format_implies_the_values_of_its_time(version, expected):
    with reading_format(version):
        part = pw.WeightLearner.build("first_of")
    assert (part.size, part.depth) == expected


@pytest.mark.parametrize(
    ("theirs", "ours"), [("csdid", "callaway_santanna"), ("Synth", "adh"), ("augsynth", "ascm")]
)
def test_a_peers_name_leads_to_ours(theirs, ours):
    for look_up in (pw.Method.build, catalogue.describe):
        with pytest.raises(pw.PanelweaveError, match=f"Did you mean '{ours}'\\?"):
            look_up(theirs)
