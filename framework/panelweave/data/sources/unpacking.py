"""The bytes of a local file or standard input, decompressed, within the size limits."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from compression import zstd
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.data.spec import DataConfig

# Each format's signature, in all its versions and at every level of compression.
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00|\x5d\x00\x00[\x00-\xff]{6}[\x00\xff]{4}": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}
ZIP = re.compile(rb"(PK00|PK\x07\x08)?PK(\x03\x04|\x05\x06)")
_LITTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^./]|(Thumbs\.db|desktop\.ini)$|~\$)|/$")
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_PIECE = 2**22


def check_bytes(size: int, name: str, spec: DataConfig) -> None:
    """Refuse more than `max_bytes`."""
    if size > spec.max_bytes:
        raise PanelweaveError(
            f"{name} holds more than the limit of {spec.max_bytes:,} bytes. Raise `max_bytes`."
        )


def check_rows(rows: int, name: str, spec: DataConfig) -> None:
    """Refuse more rows than `max_cells`."""
    if rows > spec.max_cells:
        raise PanelweaveError(
            f"{name} has {rows:,} rows or more, and the limit is {spec.max_cells:,}. Raise "
            "`max_cells`."
        )


def read_bytes(path: str, spec: DataConfig) -> bytes:
    """The whole of a local file, or of standard input for `-`."""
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
        names = [other.name for other in file.parent.glob(f"*{file.suffix}") if other.is_file()]
        near = " or ".join(map(repr, get_close_matches(file.name, names)))
        hint = f"Did you mean {near}?" if near else "Check the path."
        raise PanelweaveError(f"There is no file {path}. {hint}") from None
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


def decompressed(raw: bytes, name: str, spec: DataConfig) -> bytes:
    """The content of a gzip, bzip2, xz, lzma or Zstandard file; any other bytes as they are."""
    opener = next((_COMPRESSED[start] for start in _COMPRESSED if re.match(start, raw)), None)
    return _inflated(lambda: opener(io.BytesIO(raw)), len(raw), name, spec) if opener else raw


def zip_members(raw: bytes, name: str, spec: DataConfig) -> dict[str, Callable[[], bytes]] | None:
    """A reader for each file in a zip, but for an operating system's litter.

    None if the bytes are no zip, or a workbook, which is a zip too.
    """
    if not ZIP.match(raw):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_bytes(sum(member.file_size for member in archive.infolist()), name, spec)
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return None
    return {
        member: partial(_inflated, partial(archive.open, member), len(raw), name, spec)
        for member in archive.namelist()
        if not _LITTER.search(member)
    }
