"""Numbers in a config that remember how they were typed, since 2020.10 and 1_01 may be labels."""

import json
import re
import tomllib
from typing import Any

_ODD_INTEGER = re.compile(
    r"(?<![\w.:+-])(\+[0-9][0-9_]*|-?[0-9]+_[0-9_]+|0[xob][0-9a-fA-F_]+)(?=\s*([,\]}#]|$))",
    re.MULTILINE,
)


class _Literal:
    text: str


class _Integer(_Literal, int):
    pass


class _Float(_Literal, float):
    pass


def literal(number: float, text: str) -> float:
    """The number, which keeps `text` if printing it would give something else."""
    if str(number) == text:
        return number
    kept = _Integer(number) if isinstance(number, int) else _Float(number)
    kept.text = text
    return kept


def as_typed(value: Any) -> Any:
    """The text of a number that has kept it; any other value as it is."""
    return value.text if isinstance(value, _Literal) else value


def _float(text: str) -> float:
    return literal(float(text), text)


def load_json(text: str, **hooks: Any) -> Any:
    return json.loads(text, parse_float=_float, **hooks)


def load_toml(text: str) -> Any:
    """tomllib has a hook for floats only, so a second reading shows where odd integers stand."""
    table = tomllib.loads(text, parse_float=_float)
    odd: dict[str, int] = {}
    marked = _ODD_INTEGER.sub(lambda match: f"{odd.setdefault(match[0], len(odd))}e0", text)
    return _restored(table, tomllib.loads(marked), list(odd)) if odd else table


def _restored(value: Any, twin: Any, texts: list[str]) -> Any:
    if isinstance(value, dict):
        return dict(zip(value, _restored([*value.values()], [*twin.values()], texts), strict=True))
    if isinstance(value, list):
        return [_restored(*pair, texts) for pair in zip(value, twin, strict=True)]
    return literal(value, texts[int(twin)]) if (type(value), type(twin)) == (int, float) else value
