"""The examples in the docstrings of public names run, and the entry points have them."""

import doctest
import inspect
import subprocess
import sys

import pytest

import panelweave as pw

ENTRY_POINTS = ["fit", "run", "load", "study", "compare", "plan", "vary", "side_by_side"]
ENTRY_POINTS += ["overlay", "read_panel"]

# Examples register parts and write files, so they get a process and a folder of their own.
RUN_EXAMPLES = """
import doctest, importlib, pkgutil, sys
from importlib import metadata

packages = {point.module.partition(".")[0] for point in metadata.entry_points(group="panelweave")
            if point.dist.name == "panelweave"}
failed = attempted = 0
for package in map(importlib.import_module, sorted(packages)):
    for info in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not info.name.endswith("__main__"):
            module = importlib.import_module(info.name)
            counts = doctest.testmod(module, optionflags=doctest.ELLIPSIS)
            failed, attempted = failed + counts.failed, attempted + counts.attempted
sys.exit(bool(failed) or attempted < 100)
"""


def test_every_example_in_a_docstring_gives_what_it_shows(tmp_path):
    command = [sys.executable, "-c", RUN_EXAMPLES]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_entry_point_explains_every_argument_and_has_an_example(name):
    function = getattr(pw, name)
    text = inspect.getdoc(function)
    assert "Returns\n---" in text and doctest.DocTestParser().get_examples(text)
    described = text.partition("Parameters\n---")[2].partition("Returns\n---")[0]
    assert all(argument in described for argument in inspect.signature(function).parameters)
