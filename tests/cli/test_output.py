"""A folder of outputs holds one analysis, whatever stops the command."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import panelweave as pw
from panelweave.cli.main import app
from panelweave.data.demo import ROLES
from panelweave.data.writing import INCOMPLETE, write_folder
from panelweave.report.export import FILES

FLAGS = [*(f"--{role}={column}" for role, column in ROLES.items()), "--variance=none"]
OLD, NEW = {"a.csv": "old a", "b.json": "old b"}, {"a.csv": "é", "b.json": "b", "c.html": "c"}


def contents(folder):
    return {path.name: path.read_text("utf-8") for path in folder.iterdir()}


def call(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def data(tmp_path):
    pw.demo_data().to_csv(path := tmp_path / "data.csv", index=False)
    return path


def failing(function, error, calls):
    """The function, except that it raises on the calls with these numbers."""
    count = itertools.count()

    def wrapped(*arguments):
        if next(count) in calls:
            raise error
        return function(*arguments)

    return wrapped


@pytest.mark.parametrize("error", [KeyboardInterrupt(), PermissionError(13, "Locked")])
@pytest.mark.parametrize(
    ("owner", "step", "number"),
    [*((os, "fsync", n) for n in range(4)), *((Path, "replace", n) for n in range(6))],
)
def test_a_failure_at_any_step_leaves_the_old_files(tmp_path, owner, step, number, error):
    write_folder(tmp_path, OLD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, step, failing(getattr(owner, step), error, [number]))
        with pytest.raises(pw.PanelweaveError if isinstance(error, OSError) else KeyboardInterrupt):
            write_folder(tmp_path, NEW)
    assert contents(tmp_path) == OLD


@pytest.mark.parametrize("number", range(2, 6))
def test_a_folder_that_cannot_be_restored_says_so_and_mixes_nothing(tmp_path, number):
    write_folder(tmp_path, OLD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", failing(Path.replace, OSError(5, "I/O"), range(number, 99)))
        with pytest.raises(pw.PanelweaveError, match="I/O"):
            write_folder(tmp_path, NEW)
    left = contents(tmp_path)
    visible = {name: text for name, text in left.items() if name in NEW}.items()
    assert INCOMPLETE in left
    assert visible <= OLD.items() or visible <= NEW.items()
    assert set(OLD.values()) <= set(left.values())
    write_folder(tmp_path, NEW)
    assert not (tmp_path / INCOMPLETE).exists()


@pytest.mark.parametrize(
    ("out", "message"),
    [("data.csv", "is a file"), ("data.csv/new", "is a file"), ("taken", "is a folder")],
)
def test_an_unusable_folder_is_refused_before_the_fit(data, monkeypatch, out, message):
    (data.parent / "taken" / "report.html").mkdir(parents=True)
    monkeypatch.setattr("panelweave.cli.output.run", lambda config: pytest.fail("It was fitted."))
    done = call("fit", data, *FLAGS, "--out", data.parent / out)
    assert (done.exit_code, message in done.stderr) == (2, True)


def test_standard_input_is_not_overwritten(data, monkeypatch):
    source = data.rename(data.with_name("estimates.csv"))
    with source.open() as stream, pytest.raises(pw.PanelweaveError, match="overwrite the input"):
        monkeypatch.setattr(sys, "stdin", stream)
        write_folder(source.parent, {"estimates.csv": ""}, ["-"])
    assert source.stat().st_size > 0


def test_a_closed_pipe_loses_no_file(data):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "panelweave", "fit", data, *FLAGS, "--out", data.parent / "a"]
    done = subprocess.run(command, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert set(contents(data.parent / "a")) == set(FILES)


def test_the_byte_order_mark_starts_csv_and_nothing_else(data, monkeypatch):
    monkeypatch.setattr("panelweave.report.export.report_text", lambda *_: "report")
    done = call("fit", data, *FLAGS, "--bom", "--format=csv", "--out", out := data.parent / "a")
    marked = {path.name for path in out.iterdir() if path.read_bytes()[:3] == b"\xef\xbb\xbf"}
    assert marked == {"estimates.csv", "weights.csv", "counterfactual.csv"}
    assert done.stdout_bytes.startswith(b"\xef\xbb\xbfestimand,")
    assert call("fit", data, *FLAGS, "--bom").exit_code == 2
