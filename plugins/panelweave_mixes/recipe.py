"""The members of the default ensemble. docs/real-panels.md says how they were chosen."""

from typing import Any


def _sdid(unit_weights: Any, time_weights: str, **options: Any) -> dict[str, Any]:
    return {"name": "sdid", "unit_weights": unit_weights, "time_weights": time_weights, **options}


def _relative(method: dict[str, Any]) -> dict[str, Any]:
    return {"name": "relative", "method": method, "power": "auto"}


_BOTH = {"name": "average", "members": ["similarity", {"name": "recent", "share": 0.125}]}

RECOMMENDED = [
    # The only member for logs and for outcomes that may be negative, so it has to do well alone.
    _sdid(_BOTH, "extrapolated", penalty=0.5),
    _relative(_sdid("similarity", "extrapolated")),
    _relative(_sdid("recent", "extrapolated")),
    _relative(_sdid({"name": "similarity", "power": 2.0}, "decay")),
]
