"""The members of the default ensemble. docs/real-panels.md says how they were chosen."""

from typing import Any

_AUGMENTED = {"name": "sdid", "unit_weights": "augmented"}
_RECENT = {"name": "sdid", "unit_weights": "recent", "time_weights": "decay"}

RECOMMENDED: list[dict[str, Any]] = [
    _AUGMENTED,
    _RECENT,
    {"name": "relative", "method": _AUGMENTED},
    {"name": "relative", "method": _RECENT},
]
