"""Every method and mix gives each known answer, or refuses, or says that it is unreliable."""

import itertools
from unittest import mock

import attrs
import numpy as np
import pytest

import mixes
import panelweave as pw
from panelweave.parts.registry import registry
from panelweave.testing import check_known_answers, checks_for, known_answers

ADDITIVE, LOW_RANK, MIXTURES = "additive", "low_rank", "mixtures"
MODELS = {
    "sdid": {ADDITIVE},
    "did": {ADDITIVE},
    "callaway_santanna": {ADDITIVE},
    "imputation": {ADDITIVE},
    "difp_reg": {ADDITIVE},
    "difp": {ADDITIVE, MIXTURES},
    "sc": {MIXTURES},
    "ascm": {MIXTURES},
    "si": {LOW_RANK},
    "bilinear": {LOW_RANK},
    "focus": {ADDITIVE, LOW_RANK},
    "gsynth": {ADDITIVE, LOW_RANK},
    "mc_nnm": {ADDITIVE, LOW_RANK},
}


def holds(method):
    """The battery's verdict, but for the limits that the manual states."""
    battery = [
        attrs.evolve(case, panel=mixes.with_roles(method, case.panel)) for case in known_answers()
    ]
    units = next((part for _, part in method.held() if isinstance(part, pw.WeightLearner)), None)
    preset = units is not None and "preset" in units.traits()
    if preset and (units.name != "uniform" or ADDITIVE not in method.traits()):
        # Such weights follow no unit, so all that can be asked is the warning.
        assert "wrong" not in [case.verdict(method)[0] for case in battery]
        return
    try:
        with mock.patch.dict(check_known_answers.__globals__, known_answers=lambda seed: battery):
            check_known_answers(method)
    except AssertionError as error:
        # With holes these components are exact only in the limit, and that is warned of.
        assert "pairwise_pca" in [part.name for part in method.parts()], error
        for miss in str(error).splitlines()[1:]:
            holed = "holes" in miss.partition(",")[0] or method.name == "focus"  # Treated cells.
            assert holed and "pairwise moments" in miss and "unreliable" in miss, error


def cases():
    for method, address, part in mixes.mixes():
        fits = "forecaster" not in address and not mixes.on_wrong_side(address, part)
        if fits and "effects" in pw.Method.build(method).traits():
            slow = mixes.searches(method, part) or (address and mixes.is_preset(method))
            yield pytest.param(method, address, part, marks=[pytest.mark.simulation] * bool(slow))


@pytest.mark.parametrize(("method", "address", "part"), list(cases()))
def test_no_mix_gives_a_wrong_number_in_silence(method, address, part):
    if method in ("mc_nnm", "focus") and part == "svd":
        with pytest.raises(pw.PanelweaveError, match="needs complete data"):
            pw.fit(known_answers()[0].panel, method=mixes.build(method, address, part))
    elif method == "snn" and address == "reducer" and part != "any_pattern":
        with pytest.raises(pw.PanelweaveError, match="cannot keep holes"):
            mixes.build(method, address, part)
    else:
        holds(mixes.build(method, address, part))


@pytest.mark.simulation
@pytest.mark.parametrize(
    "pair",
    [
        (units, periods)
        for units, periods in itertools.product(registry.of("weight_learner"), repeat=2)
        if not mixes.on_wrong_side("unit_weights", units)
        and not mixes.on_wrong_side("time_weights", periods)
    ],
)
def test_nor_does_any_pair_of_weights(pair):
    units, periods = mixes.table("unit_weights", pair[0]), mixes.table("time_weights", pair[1])
    method = pw.Method.build({"name": "sdid", **units, **periods})
    if pair == ("similarity", "zero"):
        # These unit weights ignore levels, and without time weights nothing else removes them.
        assert {case.verdict(method)[0] for case in known_answers()} == {"warned"}
    else:
        holds(method)


@pytest.mark.simulation
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("method", [*MODELS, "sc_reg"])
def test_nor_does_any_method_on_other_draws(method, seed):
    check_known_answers(method, seed)


@pytest.mark.parametrize("method", MODELS)
def test_each_method_declares_the_panels_that_its_model_covers(method):
    assert pw.Method.build(method).traits() & {ADDITIVE, LOW_RANK, MIXTURES} == MODELS[method]


class Flat(pw.Method):
    """Predicts a constant."""

    name = "flat"

    def fit(self, panel, request):
        blocks = pw.MaskReducer.build("never_treated")(panel.pattern).blocks
        path = np.full((panel.pattern.periods, 1), 100.0)
        return pw.Counterfactual(
            tuple(pw.Patch(block, np.ones((len(block.rows), 1)), path) for block in blocks)
        )


def test_a_warning_on_every_panel_does_not_pass():
    assert {case.verdict(Flat())[0] for case in known_answers()} == {"warned"}
    with pytest.raises(AssertionError, match="warns or refuses on every panel"):
        check_known_answers(Flat())


def test_a_wrong_number_without_a_warning_does_not_pass(monkeypatch):
    monkeypatch.setattr("panelweave_checks.CrossCheck.applies", lambda self, fit: False)
    with pytest.raises(AssertionError, match=r"low_rank: .* There is no warning"):
        check_known_answers("did")


def test_the_contract_holds_a_method_to_the_battery_once_it_declares_a_model():
    def names(part):
        return [check.__name__ for check in checks_for(part)]

    assert "gives_the_known_answers" in names(pw.Method.build("did"))
    assert "gives_the_known_answers" not in names(Flat())
