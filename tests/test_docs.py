"""Every command and code block of the manual runs, in an empty folder with the examples."""

import re
import runpy
import shutil
import tomllib

import pytest

from generated_docs import DOCS, PAGES, rendered
from panelweave.core.registry import registry
from shell import run_shell

MANUAL = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in MANUAL if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    shutil.copytree(DOCS / "examples", tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    known, namespace = registry.entries(), {"__name__": "manual"}
    try:
        for language, text in BLOCK.findall(page.read_text("utf-8")):
            if named := re.match(r"# file: (\S+)", text):
                (tmp_path / named[1]).write_text(text, "utf-8")
            elif language == "toml":
                assert tomllib.loads(text)
            elif language == "python":
                exec(text, namespace)
            elif not text.startswith("python3 -m venv"):  # test_packaging.py covers those
                run_shell(text, tmp_path)
    finally:
        for entry in registry.entries():
            if entry not in known:
                registry.unregister(entry.part)


@pytest.mark.parametrize("design", ["single", "simultaneous"])
def test_the_synthetic_ab_examples_find_the_best_arms(design):
    assert runpy.run_path(DOCS / f"examples/ab_{design}.py")["share_right"] > 0.9


@pytest.mark.parametrize("page", PAGES)
def test_generated_tables_are_current(page):
    assert (DOCS / page).read_text("utf-8") == rendered(page), "run tests/generated_docs.py"


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
