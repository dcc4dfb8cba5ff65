"""Refuses work that cannot fit in memory, with the option to change."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

from panelweave.core.errors import PanelweaveError


def installed_bytes() -> float:
    """The machine's memory; infinite where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except AttributeError, ValueError, OSError:
        return math.inf


@contextmanager
def within_memory(what: str, advice: str, needed_bytes: float = 0) -> Iterator[None]:
    """Refuse at once if the known need is too large, and later if memory runs out."""
    if needed_bytes > installed_bytes():
        raise PanelweaveError(
            f"{what} would need about {needed_bytes / 1e9:,.0f} GB of memory, and this machine "
            f"has {installed_bytes() / 1e9:,.0f} GB. {advice}"
        )
    try:
        yield
    except MemoryError:
        raise PanelweaveError(f"{what} ran out of memory. {advice}") from None
