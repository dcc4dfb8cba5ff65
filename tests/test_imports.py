"""Code that we show to authors, which the import contracts do not cover."""

import re
from pathlib import Path

import pytest

import panelweave as pw

ROOT = Path(__file__).resolve().parents[1]
SHOWN = [
    *(ROOT / "docs").rglob("*.py"),
    *(ROOT / "docs").rglob("*.md"),
    *(ROOT / "framework/panelweave/cli/templates").iterdir(),
]


@pytest.mark.parametrize("path", SHOWN, ids=lambda path: path.name)
def test_examples_import_public_names_only(path):
    text = path.read_text("utf-8")
    modules = set(re.findall(r"(?:from|import) panelweave([._]\w+)", text))
    assert modules - {"_elastic_net"} <= {".toolkit", ".testing"}
    for names in re.findall(r"from panelweave import (.+)", text):
        assert set(names.split(", ")) <= set(pw.__all__)
