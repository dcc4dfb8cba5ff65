"""Labels that warehouses store as bytes, UUIDs or decimals, as plain text and numbers."""

import decimal
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

STORED = (bytes, uuid.UUID, decimal.Decimal)


def hexadecimal(raw: bytes) -> str:
    return str(uuid.UUID(bytes=raw)) if len(raw) == 16 else f"0x{raw.hex()}"


def _readable(raw: bytes) -> bool:
    with suppress(UnicodeError):
        return raw.decode().isprintable()
    return False


def plain_labels(labels: Sequence[Any]) -> list[Any]:
    """Bytes are text if all of them can be, and decimals are whole numbers if all of them are."""
    readable = all(_readable(label) for label in labels if isinstance(label, bytes))
    decimals = [label for label in labels if isinstance(label, decimal.Decimal)]
    whole = all(own.is_finite() and own == own.to_integral_value() for own in decimals)

    def plain(label: Any) -> Any:
        if isinstance(label, bytes):
            return label.decode() if readable else hexadecimal(label)
        if isinstance(label, decimal.Decimal) and whole:
            return int(label)
        return str(label) if isinstance(label, STORED) else label

    return list(map(plain, labels))
