"""Runs the examples of the manual. `python tests/manual.py [PAGE...]` rewrites their outputs.

A block marked `output` shows what the code block before it prints. Its last line may be `...`,
and then it shows only as many lines as it holds.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import pandas as pd

import conftest  # noqa: F401  It says where the named data sets are.
from generated_docs import DOCS
from panelweave.parts.registry import registry
from shell import run_shell

MANUAL = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WIDE_TABLES = ("display.width", 100, "display.max_columns", 30)


def printed_by(language, text, namespace, folder):
    with contextlib.redirect_stdout(io.StringIO()) as printed, pd.option_context(*WIDE_TABLES):
        if named := re.match(r"# file: (\S+)", text):
            (folder / named[1]).write_text(text, "utf-8")
        elif language == "toml":
            assert tomllib.loads(text)
        elif language == "python":
            exec(text, namespace)
        elif not text.startswith("python3 -m venv"):  # test_packaging.py covers those
            print(run_shell(text, folder))
    return [line.rstrip() for line in printed.getvalue().strip("\n").splitlines()]


def keep_figures(page, folder):
    """Copy the pictures that a page's examples drew to where the page shows them."""
    for name in re.findall(r"\(figures/prop99-(\w+\.png)\)", page.read_text("utf-8")):
        shutil.copy(folder / name, DOCS / f"figures/prop99-{name}")


def with_outputs(page, folder):
    """The page as it should read, once its blocks have run in an empty folder with the examples."""
    shutil.copytree(DOCS / "examples", folder / "docs/examples")
    known, namespace, lines = registry.entries(), {"__name__": "manual"}, []

    def current(block):
        language, text = block.groups()
        if language != "output":
            lines[:] = printed_by(language, text, namespace, folder)
            return block[0]
        shown = text.splitlines()
        kept = [*lines[: len(shown) - 1], "..."] if shown[-1:] == ["..."] else lines
        return "\n".join(["```output", *kept, "```"])

    try:
        with contextlib.chdir(folder):
            return BLOCK.sub(current, page.read_text("utf-8"))
    finally:
        for entry in registry.entries():
            if entry not in known:
                registry.unregister(entry.part)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or MANUAL:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(with_outputs(page, Path(folder)), "utf-8")
            keep_figures(page, Path(folder))
