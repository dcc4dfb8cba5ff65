"""Every built-in keeps the contract, and every check catches a part that breaks it."""

import pytest

import broken_parts
import panelweave as pw
from broken_parts import Even
from panelweave import testing
from panelweave.parts.registry import registry
from panelweave.testing.checks.any_part import spells_its_traits_right
from panelweave.testing.contract import CONTRACT
from panelweave.traits import TRAITS_BY_KIND

OPTIONS = {
    ("weight_learner", "fixed"): {"weights": {"u7": 0.25, "u9": 0.75}},
    ("estimand", "subgroup"): {"column": "score"},
    ("estimand", "difference"): {"column": "score", "reference": 1},
    ("estimand", "contrast"): {"column": "score"},
    ("estimand", "bilinear"): {"rows": {"u0": 1, "u4": -1}, "columns": {"28": 1}},
}


def built_ins():
    for entry in registry.entries():
        part = entry.part
        if entry.provider.startswith("panelweave ") and "data" not in part.model_fields:
            quick = (
                {"replications": 5}
                if part.model_fields.get("replications") and part.name != "auto"
                else {}
            )
            yield part(**OPTIONS.get((part.kind, part.name), quick))


@testing.parametrize_with_checks(built_ins())
def test_every_built_in_keeps_the_contract(part, check):
    check(part)


def test_a_design_that_reads_data_keeps_the_contract(tmp_path):
    pw.demo_data().to_csv(tmp_path / "data.csv", index=False)
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    design = {"name": "sdid_placebo", "data": {"path": str(tmp_path / "data.csv"), **roles}}
    assert "is_repeatable" in testing.check(pw.Design.build(design))


def broken(clause):
    parts = broken_parts.BY_CHECK[clause.check.__name__]
    return [part() for part in (parts if isinstance(parts, list) else [parts])]


@pytest.mark.parametrize("clause", CONTRACT, ids=lambda clause: clause.check.__name__)
def test_each_check_catches_a_broken_part(clause):
    for part in broken(clause):
        assert clause.check in testing.checks_for(part)
        with pytest.raises((AssertionError, pw.PanelweaveError, TypeError)):
            clause.check(part)


@pytest.mark.parametrize(
    ("kind", "trait"), [(kind, str(t)) for kind, traits in TRAITS_BY_KIND.items() for t in traits]
)
def test_each_trait_has_a_check_and_a_part_that_breaks_it(kind, trait):
    clauses = [clause for clause in CONTRACT if kind in clause.kinds and trait in clause.traits]
    assert any(trait in part.traits() for clause in clauses for part in broken(clause))


def test_a_failure_names_each_broken_clause():
    with pytest.raises(
        AssertionError, match=r"(?s)\nhas_orthonormal_factors: .*\nlooks_past_holes: "
    ):
        testing.check(broken_parts.Sloppy)


def test_the_part_that_the_broken_ones_start_from_is_sound():
    assert len(testing.check(Even)) == 9


@pytest.mark.parametrize(
    ("declared", "meant"),
    [
        ({"offers": frozenset({"Convex"})}, "convex"),
        ({"offers": frozenset({"double-difference"})}, "double_difference"),
        ({"needs": {"effect": "effects"}}, "effects"),
    ],
)
def test_a_misspelt_trait_is_told_the_nearest_name(declared, meant):
    part = type("Part", (Even,), {**declared, "__module__": __name__})
    with pytest.raises(AssertionError, match=f"Did you mean '{meant}'"):
        spells_its_traits_right(part())


def test_plain_strings_and_traits_of_ones_own_pass():
    class Own(Even):
        offers = frozenset({"convex", "sparse"})

    assert pw.Trait.CONVEX in Own().traits()
    assert "stays_on_the_simplex" in testing.check(Own)
