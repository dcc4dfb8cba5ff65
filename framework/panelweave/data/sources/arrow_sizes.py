"""The rows and bytes that an Arrow file or stream unpacks to, read from its headers.

pyarrow tells neither until it has unpacked a batch, and one batch may be the whole file. The
headers are FlatBuffers tables; field numbers are those of Message.fbs and File.fbs in Arrow.
"""

import struct
from collections.abc import Iterator
from typing import Any

import pyarrow as pa


def _number(data: Any, at: int, form: str = "<I") -> int:
    return int(struct.unpack_from(form, data, at)[0])


def _field(data: Any, table: int, number: int) -> int | None:
    """Where a table's field is stored, if it is."""
    index = table - _number(data, table, "<i")
    slot = 4 + 2 * number
    offset = _number(data, index + slot, "<H") if slot < _number(data, index, "<H") else 0
    return table + offset if offset else None


def _child(data: Any, table: int, number: int) -> int:
    at = _field(data, table, number)
    return at + _number(data, at) if at else 0


def _structs(data: Any, table: int, number: int, size: int) -> range:
    at = _child(data, table, number)
    return range(at + 4, at + 4 + size * _number(data, at), size) if at else range(0)


def _messages(raw: bytes) -> Iterator[Any]:
    if not raw.startswith(b"ARROW1"):
        yield from pa.ipc.MessageReader.open_stream(pa.BufferReader(raw))
        return
    start = len(raw) - 10 - _number(raw, len(raw) - 10)
    footer = start + _number(raw, start)
    for block in *_structs(raw, footer, 2, 24), *_structs(raw, footer, 3, 24):
        yield pa.ipc.read_message(pa.py_buffer(raw).slice(_number(raw, block, "<q")))


def unpacked_size(raw: bytes) -> tuple[int, int]:
    """Rows, and bytes."""
    rows = size = 0
    for message in _messages(raw):
        if message.type not in ("record batch", "dictionary"):
            continue
        header, body = message.metadata, message.body
        batch = _child(header, _number(header, 0), 2)
        if message.type == "dictionary":
            batch = _child(header, batch, 1)
        elif length := _field(header, batch, 0):
            rows += _number(header, length, "<q")
        for buffer in _structs(header, batch, 2, 16):
            offset, stored = struct.unpack_from("<qq", header, buffer)
            packed = stored and _field(header, batch, 3)
            # A compressed buffer opens with its full length.
            size += max(stored, _number(body, offset, "<q") if packed else 0)
    return rows, size
