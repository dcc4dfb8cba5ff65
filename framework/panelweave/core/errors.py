"""The one kind of refusal, and the phrases its messages share."""

import difflib
from collections.abc import Iterable
from typing import Any


class PanelweaveError(ValueError):
    """A refusal. The message names the cause and the way out."""


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Join items for a message: 'a, b, c and 4 more'."""
    every = list(items)
    shown = ", ".join(str(item).removesuffix(" 00:00:00") for item in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"


def counted(number: int, noun: str) -> str:
    """'1 unit', '2 units'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(wrong: object, valid: Iterable[Any], most: int = 3) -> str:
    """Name the `most` closest valid choices, then the rest."""
    names = [str(name) for name in valid]
    if not names:
        return "There are none to choose from."
    folded = {name.casefold(): name for name in names[:10_000]}
    text = str(wrong).casefold()
    close = [name for key, name in folded.items() if key.endswith(f".{text}")]
    close = close or [folded[key] for key in difflib.get_close_matches(text, folded, n=most)]
    hint = f"Did you mean {' or '.join(repr(name) for name in close)}? " if close else ""
    return f"{hint}Choose from: {listing(names, 25)}."
