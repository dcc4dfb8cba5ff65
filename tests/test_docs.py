"""The manual's examples run, its outputs and tables are current, and its links lead somewhere."""

import re
import runpy

import pytest

from generated_docs import DOCS, PAGES, rendered
from manual import BLOCK, MANUAL, with_outputs


@pytest.mark.parametrize(
    "page", [p for p in MANUAL if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_blocks_of_a_page_run_and_print_what_it_shows(page, tmp_path, shared):
    assert page.read_text("utf-8") == with_outputs(page, tmp_path), "run tests/manual.py"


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


def test_the_files_that_the_architecture_page_names_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", (DOCS / "architecture.md").read_text("utf-8"))
    source = [DOCS.parent / "framework/panelweave", DOCS.parent / "plugins", DOCS.parent]
    homes = [*source, source[0] / "data"]
    assert len(paths) > 30
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []
