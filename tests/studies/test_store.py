import json
import os
import re
import shutil
import subprocess
import sys
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave.studies import identity
from studies.toys import Noise, config

pytestmark = pytest.mark.usefixtures("no_report")


def reused(table, out):
    """How many runs of each method came from the store, which must change no number."""
    study = pw.study(table, out=out)
    fresh = pw.study(table)
    assert study.summary.equals(fresh.summary)
    assert study.warnings == fresh.warnings
    return study.timing.reused.tolist()


def test_only_what_is_missing_is_fitted(tmp_path):
    logged = {"name": "logged", "log": str(log := tmp_path / "log")}
    for replications in (5, 5, 3, 9):
        pw.study(config(methods=[logged], replications=replications), out=tmp_path)
    assert len(log.read_text().splitlines()) == 9


def test_more_replications_methods_and_new_method_labels_reuse_the_rest(tmp_path):
    unbounded = {"name": "did", "variance": {"name": "oracle", "unbounded": True}}
    warned = {"name": "sdid", "variance": "jackknife"}
    assert reused(config(methods=[unbounded, warned]), tmp_path) == [0, 0]
    methods = ["sc", {**warned, "label": "renamed"}, unbounded]
    assert reused(config(methods=methods, replications=12), tmp_path) == [0, 8, 8]


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"level": 0.5},
        {"variance": {"name": "oracle", "se": 0.1}},
        {"designs": [{"name": "noise", "sd": 2}]},
        {"designs": [{"name": "noise", "label": "other"}]},
        {"methods": [{"name": "sdid", "unit_weights": {"solver": "frank_wolfe"}}]},
    ],
)
def test_a_changed_config_reuses_nothing(tmp_path, change):
    base = config(methods=["sdid"], variance="oracle", replications=2)
    pw.study(base, out=tmp_path)
    assert reused(base | change, tmp_path) == [0]


def test_the_store_follows_a_files_contents_and_not_its_name(tmp_path):
    def on(path):
        design = {"name": "sdid_placebo", "treated_periods": 3, "assignment": "random", "rank": 2}
        return config(designs=[{**design, "data": {"path": str(path), **ROLES}}], methods=["did"])

    staggered_frame(0).to_csv(first := tmp_path / "first.csv")
    assert reused(on(first), tmp_path) == [0]
    assert reused(on(shutil.copy(first, tmp_path / "copy.csv")), tmp_path) == [8]
    staggered_frame(1).to_csv(first)
    assert reused(on(first), tmp_path) == [0]


def test_a_new_version_of_a_provider_reuses_nothing(tmp_path, monkeypatch):
    pw.study(config(), out=tmp_path)
    real = type(identity.registry).provider
    monkeypatch.setattr(
        type(identity.registry),
        "provider",
        lambda self, part: "other 2.0" if part.name == "simplex" else real(self, part),
    )
    assert reused(config(), tmp_path) == [8, 0]


def test_editing_a_class_in_a_script_or_what_it_uses_reuses_nothing(tmp_path):
    script = """
SCALE = 1.0
def spread():
    return 1.0 * SCALE
class Own(Noise):
    name = "own"
    def draw(self, rng):
        return Noise(sd=spread(), units=20).draw(rng)
"""
    edits = [("", ""), ("", ""), ("E = 1", "E = 2"), ("1.0 *", "3.0 *"), ("=20", "=10")]
    counts = []
    for edit in edits:
        exec(script.replace(*edit), scope := {"Noise": Noise, "__name__": "script"})
        counts += reused(config(designs=[scope["Own"]()], methods=["did"]), tmp_path)
    assert counts == [0, 8, 0, 0, 0]


def test_failed_runs_are_stored_with_their_reason_and_tried_again(tmp_path):
    (cause := tmp_path / "cause").touch()
    table = config(methods=[{"name": "flaky", "cause": str(cause)}])
    failed = pw.study(table, out=tmp_path).summary.failed[0]
    (file,) = tmp_path.glob("runs/*.jsonl")
    assert file.read_text().count("no luck") == failed > 0
    cause.unlink()
    assert reused(table, tmp_path) == [8 - failed]
    assert len([*map(json.loads, file.read_text().splitlines())]) == 1 + 8


@settings(max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.floats(0, 1), st.sampled_from([b"", b"\0\0\0\0", b"\xff\n[]\n"]))
def test_a_file_cut_at_any_byte_resumes_from_its_whole_lines(tmp_path, share, rubbish):
    table = config(methods=["did"])
    pw.study(table, out=tmp_path)
    (file,) = tmp_path.glob("runs/*.jsonl")
    whole = file.read_bytes()
    file.write_bytes((kept := whole[: int(share * len(whole))]) + rubbish)
    assert reused(table, tmp_path) == [max(kept.count(b"\n") - 1, 0)]
    assert len([*map(json.loads, file.read_text().splitlines())]) == 1 + 8


@pytest.mark.parametrize(
    ("design", "kept"), [("noise", 8), ({"name": "steps", "truth": [0.5, 2, 6, *[None] * 3]}, 0)]
)
def test_runs_stored_without_an_interval_score_get_the_right_one(tmp_path, design, kept):
    table = config(designs=[design], methods=["did"], variance={"name": "oracle", "se": 0.1})
    assert pw.study(table, out=tmp_path).summary.coverage[0] < 1
    (file,) = tmp_path.glob("runs/*.jsonl")
    file.write_text(re.sub(r'"interval_score": [^,]*, ', "", file.read_text()))
    assert reused(table, tmp_path) == [kept]


def test_a_killed_study_resumes_in_another_process(tmp_path):
    table = config(replications=60, designs=[{"name": "noise", "pause": 0.01}], methods=["sdid"])
    script = (
        "import panelweave as pw, studies.toys as toys; pw.register(toys.Noise);"
        f"pw.study({table!r}, out={str(tmp_path)!r})"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as process:
        while process.poll() is None and not any(
            file.read_bytes().count(b"\n") > 3 for file in tmp_path.glob("runs/*.jsonl")
        ):
            time.sleep(0.01)
        process.kill()
    assert 3 <= reused(table, tmp_path)[0] < 60


def test_a_newer_store_and_a_file_in_place_of_the_folder_are_refused(tmp_path):
    pw.study(config(), out=tmp_path)
    (tmp_path / "runs" / "store.json").write_text('{"format": 2}')
    with pytest.raises(pw.PanelweaveError, match="format 2"):
        pw.study(config(), out=tmp_path)
    with pytest.raises(pw.PanelweaveError, match="Give a folder"):
        pw.study(config(), out=tmp_path / "summary.csv")


def as_released(folder, version="0.0.9", scale=1.0):
    """Make a store look as if another release, with errors `scale` times ours, had written it."""
    for path in list((folder / "runs").glob("*.jsonl")):
        header, *rows = map(json.loads, path.read_text().splitlines())
        header["versions"]["panelweave"] = version
        del header["alternative"], header["method"]["options"]["min_observed"]
        header["design"]["options"].pop("match", None)
        rows = [row | {"error": scale * row["error"]} for row in rows]
        path.with_stem(f"old{path.stem}").write_text(
            "".join(json.dumps(line) + "\n" for line in (header, *rows))
        )
        path.unlink()


@pytest.mark.parametrize(
    ("scale", "count", "said"), [(1, 8, "0.0.9 were reused"), (1.01, 0, "0.0.9 were made again")]
)
def test_runs_of_another_release_are_reused_only_if_they_repeat(tmp_path, scale, count, said):
    pw.study(config(), out=tmp_path)
    as_released(tmp_path, scale=scale)
    study = pw.study(config(replications=10), out=tmp_path)
    assert study.timing.reused.tolist() == [count, count]
    assert study.summary.equals(pw.study(config(replications=10)).summary)
    assert [said in note for note in study.warnings] == [True]


def test_runs_of_another_release_with_other_options_are_left_alone(tmp_path):
    pw.study(config(), out=tmp_path)
    as_released(tmp_path)
    methods = [{"name": "did", "min_observed": 0.9}, {"name": "sdid", "missing": "drop"}]
    assert reused(config(methods=methods), tmp_path) == [0, 0]


def test_a_comparison_of_another_release_resumes_from_its_config(tmp_path):
    table = {"format": 1, "data": ROLES, "methods": "did", "variance": "none", "replications": 7}
    pw.compare(table, staggered_frame(), out=tmp_path)
    as_released(tmp_path)
    assert pw.compare(table, staggered_frame(), out=tmp_path).timing.reused.tolist() == [7]
