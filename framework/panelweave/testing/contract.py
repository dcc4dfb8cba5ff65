"""Says which checks apply to a part: by its kind and by what it declares, never by its name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Check = Callable[[Any], None]


class Clause(NamedTuple):
    """A check, for parts of these `kinds` that offer one of `traits` and not the trait `unless`."""

    check: Check
    kinds: tuple[str, ...]
    traits: frozenset[str]
    unless: str | None


CONTRACT: list[Clause] = []


def clause(kinds: str, *traits: str, unless: str | None = None) -> Callable[[Check], Check]:
    """Add a check to the contract of some kinds of part, named with spaces between them."""

    def add(check: Check) -> Check:
        CONTRACT.append(Clause(check, tuple(kinds.split()), frozenset(traits), unless))
        return check

    return add


def require(holds: Any, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)


def alike(one: Any, other: Any, tolerance: float = 1e-9) -> bool:
    """Whether two arrays agree, to a tolerance that is relative to the largest number."""
    scale = np.abs(np.nan_to_num(other)).max(initial=0.0) or 1.0
    if np.ndim(other) and np.shape(one) != np.shape(other):
        return False
    return bool(np.allclose(one, other, rtol=0, atol=tolerance * scale, equal_nan=True))
