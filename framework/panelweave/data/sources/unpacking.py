"""The bytes of a local file or standard input, decompressed, within the size limits."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from panelweave.core.errors import PanelweaveError, listing, suggest
from panelweave.data.spec import DataConfig

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_PIECE = 2**22


def check_bytes(size: int, name: str, spec: DataConfig) -> None:
    if size > spec.max_bytes:
        raise PanelweaveError(
            f"{name} holds more than the limit of {spec.max_bytes:,} bytes. Raise `max_bytes`."
        )


def check_rows(rows: int, name: str, spec: DataConfig) -> None:
    if rows > spec.max_cells:
        raise PanelweaveError(
            f"{name} has {rows:,} rows or more, and the limit is {spec.max_cells:,}. Raise "
            "`max_cells`."
        )


def read_bytes(path: str, spec: DataConfig) -> bytes:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise PanelweaveError("Nothing is piped to standard input. Give a file's path instead.")
        return _bounded(getattr(sys.stdin, "buffer", sys.stdin), "standard input", spec)
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", path):
        raise PanelweaveError(f"{path} is a URL. Only local files are read; download it first.")
    try:
        file = Path(path).expanduser()
        check_bytes(size := file.stat().st_size, path, spec)
        with file.open("rb") as stream:
            return stream.read() if size else _bounded(stream, path, spec)
    except PanelweaveError:
        raise
    except FileNotFoundError:
        near = sorted(each.name for each in file.parent.glob(f"*{file.suffix}") if each.is_file())
        hint = suggest(file.name, near).partition("Choose from")[0] if near else ""
        raise PanelweaveError(
            f"There is no file {path}. {hint or 'Check the path.'}".strip()
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise PanelweaveError(f"Cannot read {path}: {reason}. Give a data file.") from None


def _bounded(stream: Any, name: str, spec: DataConfig) -> bytes:
    whole = io.BytesIO()
    while piece := stream.read(_PIECE):
        whole.write(piece.encode() if isinstance(piece, str) else piece)
        check_bytes(whole.tell(), name, spec)
    return whole.getvalue()


def _inflated(opener: Callable[[], Any], packed: int, name: str, spec: DataConfig) -> bytes:
    """What grows more than tables usually do is measured to its end before it is kept."""
    whole, size, lines, usual = io.BytesIO(), 0, 0, max(2**26, 20 * packed)
    with opener() as stream:
        while piece := stream.read(_PIECE):
            check_bytes(size := size + len(piece), name, spec)
            if size <= usual:
                whole.write(piece)
            else:
                lines = (lines or whole.getvalue().count(b"\n")) + piece.count(b"\n")
                whole = io.BytesIO()
                check_rows(lines - 1, name, spec)
    if size <= usual:
        return whole.getvalue()
    with opener() as stream:
        return _bounded(stream, name, spec)


def unpacked(raw: bytes, name: str, spec: DataConfig) -> bytes:
    """The content of a compressed file. A workbook, which is a zip too, stays as it is."""
    if opener := next((each for magic, each in _PACKED.items() if raw.startswith(magic)), None):
        raw = _inflated(lambda: opener(io.BytesIO(raw)), len(raw), name, spec)
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), name, spec)
        members = [each for each in archive.namelist() if not re.search("^__MACOSX|/$", each)]
        if _WORKBOOK_PARTS.intersection(members):
            return raw
        if len(members) != 1 or members[0].lower().endswith((".xlsx", ".ods", ".zip")):
            raise PanelweaveError(f"{name} holds {listing(members)}. Unzip the file to read.")
        return _inflated(partial(archive.open, members[0]), len(raw), name, spec)
