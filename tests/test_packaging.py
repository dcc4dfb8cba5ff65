"""Installing as a user would, outside the checkout."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
README = (ROOT / "README.md").read_text("utf-8")
DEMO, TESTS = re.findall(r"^python3 -m venv .*$", README, re.MULTILINE)


def run(*command, cwd, **options):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_ci_runs_the_readmes_test_command():
    assert TESTS in (ROOT / ".ci/run").read_text().splitlines()


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A copy of the checkout in which the README's demo command has run."""
    home = tmp_path_factory.mktemp("clone") / "project"
    shutil.copytree(ROOT, home, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Copy"]):
        run("git", *words, cwd=home)
    return home, run("bash", "-c", DEMO, cwd=home)


def test_the_readmes_demo_command_sets_itself_up(clone):
    assert "True effect" in clone[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_prop99_runs_from_an_installed_copy(clone, shared, tmp_path, source):
    home, pip = clone[0], clone[0] / ".venv/bin/pip"
    target = f"git+{home.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=home)
        (target,) = tmp_path.glob("*.whl")
    run(pip, "install", "-q", "--no-deps", "--force-reinstall", target, cwd=tmp_path)
    fit = [home / ".venv/bin/panelweave", "fit", "--dataset=prop99"]
    row = json.loads(run(*fit, "--variance=placebo", "--format=json", "--out=out", cwd=tmp_path))[
        "estimates"
    ][0]
    assert (row["estimate"], row["se"]) == pytest.approx((-15.60539792, 9.371180003))
    run(home / ".venv/bin/panelweave", "new-plugin", "trial", cwd=tmp_path)
    assert (tmp_path / "out/report.html").is_file()
