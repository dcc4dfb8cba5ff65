"""Writes a small working plugin package."""

import importlib.util
import keyword
import re
import sys
from importlib import resources
from pathlib import Path
from string import Template

from panelweave.core.errors import PanelweaveError
from panelweave.data.writing import write_atomically
from panelweave.parts.hooks import HOOKS
from panelweave.parts.registry import registry

_PROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "$project"
version = "0.1.0"
requires-python = ">=3.15"
dependencies = ["panelweave", "attrs", "numpy", "pandas", "pydantic"]
optional-dependencies = { test = ["pytest"] }

[project.entry-points.panelweave]
$name = "$name"

[tool.hatch.build.targets.wheel]
packages = ["src/$name"]
"""

_MODULE = '''\
"""A panelweave plugin."""

$imports

$component

@pw.hookimpl
def $hook() -> list[type]:
    return [$cls]
'''

_TESTS = """\
from panelweave.testing import parametrize_with_checks

from $name import $cls


@parametrize_with_checks([$cls()])
def test_it_keeps_the_contract(part, check):
    check(part)
"""

_IMPORTS = {
    "Sequence[": "from collections.abc import Sequence\n\n",
    "attrs.": "import attrs\n",
    "np.": "import numpy as np\n",
    "pd.": "import pandas as pd\n",
    "pw.": "import panelweave as pw\n",
    "pydantic.": "import pydantic\n",
}


def scaffold(project: str, kind: str, parent: Path) -> str:
    """Write the package into `parent / project`, and return the name of its part."""
    name, folder = project.replace("-", "_").lower(), parent / project
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name) or keyword.iskeyword(name):
        raise PanelweaveError(
            f"{project!r} cannot name a package. Use letters, digits and single dashes or "
            "underscores, starting with a letter, as in `my-weights`."
        )
    if folder.exists():
        raise PanelweaveError(f"{folder} exists already. Choose another name, or remove it.")
    if (
        name in registry.of(kind)
        or name in sys.stdlib_module_names
        or importlib.util.find_spec(name)
    ):
        raise PanelweaveError(
            f"A part or a Python package is already called {name!r}. Choose another name."
        )
    source = (resources.files("panelweave.cli") / "templates" / f"{kind}.txt").read_text("utf-8")
    words = {"project": project, "name": name, "hook": HOOKS[kind]}
    words["cls"] = name.title().replace("_", "")
    words["cls"] += "Part" * keyword.iskeyword(words["cls"])
    words["imports"] = "".join(line for use, line in _IMPORTS.items() if use in source)
    words["component"] = Template(source).substitute(words)
    files = {
        "pyproject.toml": _PROJECT,
        f"src/{name}/__init__.py": _MODULE,
        f"tests/test_{name}.py": _TESTS,
    }
    for path, text in files.items():
        write_atomically(folder / path, Template(text).substitute(words))
    return name
