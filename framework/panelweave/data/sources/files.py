"""A local file or standard input, unpacked, as a Table. Its content gives its format."""

import bz2
import gzip
import io
import lzma
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from panelweave.core.errors import PanelweaveError, listing, suggest
from panelweave.data.sources.frames import frame_table, needed_columns
from panelweave.data.sources.sheets import find_table
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table, header_key
from panelweave.data.values.labels import encode, find, lookup

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}


def read_file(path: str, spec: DataConfig, unit_columns: Sequence[str]) -> Table:
    name = "standard input" if path == "-" else path
    raw = _read_bytes(path, spec)
    with _damaged(name, "a compressed file"):
        raw = _unpacked(raw, name, spec)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from panelweave.data.sources.workbooks import read_workbook

        spec.refuse_options("a workbook", "separator", "encoding")
        with _damaged(name, "a workbook"):
            sheet = read_workbook(raw, name, spec)
        return find_table(sheet, name, spec)
    if (stata := _STATA.match(raw)) or raw.startswith((b"PAR1", b"ARROW1")):
        kind = "a Stata file" if stata else "a Parquet or Arrow file"
        spec.refuse_options(kind, "separator", "encoding", "sheet", "header_row")
        with _damaged(name, kind):
            frame = (_stata if stata else _columnar)(raw, spec, unit_columns)
        return frame_table(frame, spec, first_row=1)
    from panelweave.data.sources.delimited import read_delimited

    spec.refuse_options("a text file", "sheet")
    return find_table(read_delimited(raw, name, spec), name, spec)


@contextmanager
def _damaged(name: str, kind: str) -> Iterator[None]:
    """Each library reports a damaged file in its own way, with any class of exception."""
    try:
        yield
    except PanelweaveError:
        raise
    except Exception as error:
        raise PanelweaveError(
            f"Cannot read {name} as {kind}: {str(error)[:200] or type(error).__name__}. It may be "
            "damaged, cut short or protected; save it again."
        ) from None


def _too_large(name: str, spec: DataConfig) -> PanelweaveError:
    return PanelweaveError(
        f"{name} holds more than the limit of {spec.max_bytes:,} bytes. Raise `max_bytes`."
    )


def _bounded(stream: Any, name: str, spec: DataConfig) -> bytes:
    whole = io.BytesIO()
    while piece := stream.read(2**22):
        whole.write(piece.encode() if isinstance(piece, str) else piece)
        if whole.tell() > spec.max_bytes:
            raise _too_large(name, spec)
    return whole.getvalue()


def _read_bytes(path: str, spec: DataConfig) -> bytes:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise PanelweaveError("Nothing is piped to standard input. Give a file's path instead.")
        return _bounded(getattr(sys.stdin, "buffer", sys.stdin), "standard input", spec)
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", path):
        raise PanelweaveError(f"{path} is a URL. Only local files are read; download it first.")
    try:
        file = Path(path).expanduser()
        if (size := file.stat().st_size) > spec.max_bytes:
            raise _too_large(path, spec)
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


def _unpacked(raw: bytes, name: str, spec: DataConfig) -> bytes:
    for magic, opener in _PACKED.items():
        if raw.startswith(magic):
            raw = _bounded(opener(io.BytesIO(raw)), name, spec)
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > spec.max_bytes:
            raise _too_large(name, spec)
        members = [each for each in archive.namelist() if not re.search("^__MACOSX|/$", each)]
        if _WORKBOOK_PARTS.intersection(members):
            return raw
        if len(members) != 1 or members[0].lower().endswith((".xlsx", ".ods", ".zip")):
            raise PanelweaveError(f"{name} holds {listing(members)}. Unzip the file to read.")
        return archive.read(members[0])


def _stata(raw: bytes, spec: DataConfig, unit_columns: Sequence[str]) -> pd.DataFrame:
    """Numbers stay numbers; value labels name the units, the arms and the groups."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        flags = set(map(header_key, spec.columns("treatment")))
        groups = set(map(header_key, [*spec.columns("unit", "cluster"), *unit_columns]))
        for column in frame.columns:
            if header_key(column) not in flags | groups or frame[column].dtype.kind not in "iuf":
                continue
            try:
                named = pd.read_stata(io.BytesIO(raw), columns=[column])[column]
            except ValueError:  # two values share a label, so only the numbers tell them apart
                continue
            if header_key(column) in groups or _names_arms(frame[column], named, spec):
                frame[column] = named
    return frame


def _names_arms(numbers: Any, named: Any, spec: DataConfig) -> bool:
    if spec.control is None:
        return not numbers.dropna().isin([0, 1]).all()
    return find(spec.control, lookup(encode(named)[1])) is not None


def _columnar(raw: bytes, spec: DataConfig, unit_columns: Sequence[str]) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet

    if raw.startswith(b"ARROW1"):
        table = pa.ipc.open_file(pa.BufferReader(raw)).read_all()
    else:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        columns = needed_columns(file.schema_arrow.names, spec, unit_columns)
        if file.metadata.num_rows > spec.max_cells:
            raise PanelweaveError(
                f"The file has {file.metadata.num_rows:,} rows, and the limit is "
                f"{spec.max_cells:,}. Raise `max_cells`."
            )
        table = file.read(columns, use_pandas_metadata=True)
    frame: pd.DataFrame = table.to_pandas()
    return frame
