"""`--set dotted.key=value`."""

from collections.abc import Iterable
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.data.literals import load_json, load_toml


def _value(text: str) -> Any:
    """JSON or TOML if it is either; otherwise the text, or a list of texts for `[a, b]`."""
    for parse in (load_json, lambda value: load_toml(f"value = {value}")["value"]):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    if text.startswith("[") and text.endswith("]"):
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text


def _assign(table: Any, keys: list[str], value: Any, address: str) -> Any:
    if not keys:
        return value
    key, rest = keys[0], keys[1:]
    if isinstance(table, list):
        if not key.isdecimal() or int(key) >= len(table):
            raise PanelweaveError(
                f"--set {address}: {key!r} is not a place in a list of {len(table)}. Count from "
                "0, as in `estimands.0.horizon`, or set the whole list."
            )
        place = int(key)
        return [*table[:place], _assign(table[place], rest, value, address), *table[place + 1 :]]
    # A bare name stands for the table that holds only that name.
    table = {"name": table} if isinstance(table, str) else table if isinstance(table, dict) else {}
    return {**table, key: _assign(table.get(key), rest, value, address)}


def overridden(config: dict[str, Any], settings: Iterable[str]) -> dict[str, Any]:
    """The config with each setting applied, in order."""
    for setting in settings:
        address, equals, text = (piece.strip() for piece in setting.partition("="))
        if not equals or not all(address.split(".")):
            raise PanelweaveError(
                f"--set needs key=value, as in `--set method.unit_weights=pcr`; got {setting!r}."
            )
        config = _assign(config, address.split("."), _value(text), address)
    return config
