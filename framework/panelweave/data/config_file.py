"""TOML, YAML and JSON config files as plain data. Loading one never runs code."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

lazy import yaml

from panelweave.core.errors import PanelweaveError
from panelweave.data.literals import literal, load_json, load_toml
from panelweave.data.sources.decoding import to_utf8

MOST_BYTES = 2**24
MOST_ALIASED_VALUES = 100_000
MOST_LEVELS = 200


def load_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The table in a config file. Its suffix gives the format."""
    file = Path(path).expanduser()
    parsers = {".toml": load_toml, ".json": _json, ".yaml": _yaml, ".yml": _yaml}
    try:
        with file.open("rb") as stream:
            raw = stream.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise PanelweaveError(f"Cannot read the config {path}: {reason}.") from None
    if (suffix := file.suffix.lower()) not in parsers:
        raise PanelweaveError(f"The config {path} must be named .toml, .yaml, .yml or .json.")
    if len(raw) > MOST_BYTES:
        raise PanelweaveError(f"{path} is over {MOST_BYTES >> 20} MiB, too large for a config.")
    notes: list[str] = []
    text = re.sub("\r\n?", "\n", to_utf8(raw, None, str(path), notes).decode())
    try:
        config = parsers[suffix](text)
    except RecursionError:
        raise PanelweaveError(f"The config {path} is nested too deeply.") from None
    except ValueError as error:
        hint = ""
        if re.search("[\u201c\u201d\u2018\u2019]", text):
            hint = " Use straight quotes, not curly ones."
        elif "\xa0" in text:
            hint = " Replace its no-break spaces with ordinary ones."
        elif re.search(r'"[^"\n]*\\[^"\n]*"', text):
            hint = " Write paths with forward slashes."
        raise PanelweaveError(f"Cannot read the config {path}: {error}.{hint}") from None
    if not isinstance(config, dict):
        raise PanelweaveError(f"The config {path} must hold a table of keys, such as `data`.")
    # A guessed code page does no harm in comments, but could change a name.
    if notes and not repr(config).isascii():
        raise PanelweaveError(f"The config {path} is in a legacy code page. Save it as UTF-8.")
    return config


def _refuse_repeats(keys: Iterable[Any], path: tuple[str, ...] = ()) -> None:
    seen = set()
    for key in keys:
        if key in seen:
            raise ValueError(f"the key {'.'.join((*path, key))} is given twice")
        seen.add(key)


class _Pairs(list[tuple[str, Any]]):
    """A JSON object whose keys have not been checked for repeats."""


def _json(text: str) -> Any:
    def plain(value: Any, path: tuple[str, ...]) -> Any:
        if len(path) > MOST_LEVELS:
            raise RecursionError
        if isinstance(value, _Pairs):
            _refuse_repeats((key for key, _ in value), path)
            return {key: plain(item, (*path, key)) for key, item in value}
        if isinstance(value, list):
            return [plain(item, (*path, str(at))) for at, item in enumerate(value)]
        return value

    return plain(load_json(text, object_pairs_hook=_Pairs), ())


def _yaml(text: str) -> Any:
    class Loader(yaml.SafeLoader):
        """Safe YAML in which NO, 007 and 1:30 stay labels, and 1e-6 is a number."""

        def construct_object(self, node: Any, deep: bool = False) -> Any:
            value = super().construct_object(node, deep)
            return literal(value, node.value) if type(value) in (int, float) else value

    forms = {
        "bool": "true|True|TRUE|false|False|FALSE",
        "int": "[-+]?(0|[1-9][0-9_]*)",
        "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)",
        "null": "~|null|Null|NULL|",
        "merge": "<<",
    }
    tags = [(f"tag:yaml.org,2002:{tag}", re.compile(f"({form})$")) for tag, form in forms.items()]
    Loader.yaml_implicit_resolvers = {None: tags}
    budget = len(text) + MOST_ALIASED_VALUES

    def walk(node: Any, path: tuple[str, ...]) -> None:
        nonlocal budget
        if (budget := budget - 1) < 0:
            raise ValueError(f"its aliases expand to over {MOST_ALIASED_VALUES:,} values")
        if isinstance(node, yaml.MappingNode):
            if not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
                raise ValueError(f"a key on line {node.start_mark.line + 1} is a list or table")
            _refuse_repeats((key.value for key, _ in node.value), path)
            for key, item in node.value:
                if key.tag.endswith((":int", ":float")) and not key.value.endswith(".0"):
                    key.tag = "tag:yaml.org,2002:str"  # as in TOML and JSON, a key is its text
                walk(item, (*path, key.value))
        elif isinstance(node, yaml.SequenceNode):
            for at, item in enumerate(node.value):
                walk(item, (*path, str(at)))

    try:
        loader = Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        walk(root, ())
        return loader.construct_document(root)
    except (yaml.YAMLError, KeyError, AttributeError, IndexError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = f"{getattr(error, 'problem', '')} (at line {mark.line + 1})" if mark else error
        raise ValueError(problem) from None
