"""`--set dotted.key=value`."""

from collections.abc import Iterable
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.data.literals import load_json, load_toml
from panelweave.parts.addresses import with_option


def _value(text: str) -> Any:
    """JSON or TOML if it is either; otherwise the text, or a list of texts for `[a, b]`."""
    for parse in (load_json, lambda value: load_toml(f"value = {value}")["value"]):
        try:
            return parse(text)
        except ValueError, RecursionError:
            continue
    if text.startswith("[") and text.endswith("]"):
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text


def overridden(config: dict[str, Any], settings: Iterable[str]) -> dict[str, Any]:
    """The config with each setting applied, in order."""
    for setting in settings:
        address, equals, text = (piece.strip() for piece in setting.partition("="))
        if not equals or not all(address.split(".")):
            raise PanelweaveError(
                f"--set needs key=value, as in `--set method.unit_weights=pcr`; got {setting!r}."
            )
        try:
            config = with_option(config, address, _value(text))
        except PanelweaveError as refusal:
            raise PanelweaveError(f"--set {address}: {refusal}") from None
    return config
