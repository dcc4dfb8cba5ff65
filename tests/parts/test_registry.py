import json
import os
import pickle
import subprocess
import sys
import textwrap

import cloudpickle
import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave.parts.registry import BUILTINS_ONLY, Registry, registry

PLUGIN = """
import numpy as np, panelweave as pw
class Part(pw.WeightLearner):
    name = {name!r}
    def learn(self, problem):
        return pw.Weights(np.ones((problem.donors.shape[1], 1)))
@pw.hookimpl
def {hook}():
    return [Part]
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make a distribution with one entry point visible."""
    modules = []

    def install(module, source):
        (tmp_path / f"{module}.py").write_text(source)
        info = tmp_path / f"{module}-2.5.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 2.5\n")
        (info / "entry_points.txt").write_text(f"[panelweave]\n{module} = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        modules.append(module)

    yield install
    for module in modules:
        sys.modules.pop(module, None)


def plugin(name, hook="panelweave_weight_learners"):
    return PLUGIN.format(name=name, hook=hook)


def test_a_clash_names_both_providers_and_spares_other_names(install):
    install("rival", plugin("pcr"))
    fresh = Registry()
    with pytest.raises(pw.PanelweaveError, match="'pcr' is claimed by both") as refusal:
        fresh.find("weight_learner", "pcr")
    assert "rival 2.5" in str(refusal.value) and "panelweave 0." in str(refusal.value)
    assert fresh.find("weight_learner", "simplex").name == "simplex"


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("import not_installed", "ModuleNotFoundError"),
        ("raise SystemExit(3)", "SystemExit"),
        (plugin("odd", "panelweave_methods"), "is not a method class"),
        (plugin("odd", "panelweave_learners"), "unknown hook"),
    ],
)
def test_a_broken_plugin_is_reported_and_the_others_load(install, source, text):
    install("broken", source)
    install("sound", plugin("sound"))
    fresh = Registry()
    assert fresh.provider(fresh.find("weight_learner", "sound")) == "sound 2.5"
    (problem,) = fresh.problems()
    assert "broken 2.5" in problem and text in problem


def test_loading_can_be_limited_to_the_built_ins(install, monkeypatch):
    install("sound", plugin("sound"))
    monkeypatch.setenv(BUILTINS_ONLY, "1")
    assert {entry.provider.split()[0] for entry in Registry().entries()} == {"panelweave"}


@pytest.mark.parametrize(
    ("value", "text"), [(np.ones((2, 1)), "shape"), (np.full((18, 1), np.nan), "NaN")]
)
def test_a_part_that_returns_nonsense_is_named(value, text):
    class Faulty(pw.WeightLearner):
        name = "faulty"

        def learn(self, problem):
            return pw.Weights(value)

    with pytest.raises(pw.PanelweaveError, match=f"weight learner 'faulty' from module .*{text}"):
        pw.fit(staggered_frame(), **ROLES, method={"unit_weights": Faulty()})


def test_a_script_cannot_take_a_built_in_name():
    class Impostor(type(pw.WeightLearner.build("uniform"))):
        name = "simplex"

    with pytest.raises(pw.PanelweaveError, match="claimed by both panelweave"):
        pw.register(Impostor)
    assert registry.find("weight_learner", "simplex") is not Impostor


def test_a_part_from_a_script_can_be_redefined_and_runs_on_workers(tmp_path):
    script = """
        import json, numpy as np, panelweave as pw
        for _ in range(2):
            @pw.register
            class Mine(pw.WeightLearner):
                name = "mine"
                def learn(self, problem):
                    count = problem.donors.shape[1]
                    return pw.Weights(np.full((count, 1), 1 / count))
        roles = dict(unit="store", time="week", outcome="sales", treatment="promo")
        options = dict(variance={"name": "placebo", "replications": 10}, **roles)
        mine = pw.fit(pw.demo_data(), method={"unit_weights": "mine"}, jobs=2, **options)
        same = pw.fit(pw.demo_data(), method={"unit_weights": "uniform"}, **options)
        print(json.dumps([mine.se, same.se, mine.about["providers"]["weight_learner:mine"]]))
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=os.environ)
    assert done.returncode == 0, done.stderr
    mine, same, provider = json.loads(done.stdout)
    assert mine == pytest.approx(same) and provider == "module __main__"


PRESETS = """
import panelweave as pw
@pw.hookimpl
def panelweave_methods():
    return [
        pw.Preset("pcr_sc", "sc", "Synthetic control by regression.", {"unit_weights": "pcr"}),
        pw.Preset("orphan", "absent", "Has no base."),
        pw.Preset("typo", "sc", "Has no such option.", {"unit_weight": "pcr"}),
    ]
"""


def test_a_preset_takes_its_base_from_a_plugin_that_loads_later(install):
    install("aaa_presets", PRESETS)
    fresh = Registry()
    part, frame = fresh.find("method", "pcr_sc")(), staggered_frame()
    assert (part.purpose(), fresh.provider(type(part))) == (
        "Synthetic control by regression.",
        "aaa_presets 2.5",
    )
    assert pickle.loads(pickle.dumps(part)) == part
    found, spelt_out = (
        pw.fit(frame, **ROLES, method=method, variance="none").att
        for method in (part, {"name": "sc", "unit_weights": "pcr"})
    )
    assert found == spelt_out
    orphan, typo = fresh.problems()
    assert "No method is named 'absent'" in orphan and "Did you mean 'unit_weights'" in typo


def test_a_class_from_a_notebook_does_not_carry_the_registry_to_workers():
    class Local(pw.Method):
        name = "local"
        reducer: pw.MaskReducer = pw.slot("never_treated")

        def fit(self, panel, request):
            raise NotImplementedError

    assert b"panelweave_bilinear" not in cloudpickle.dumps(Local())
