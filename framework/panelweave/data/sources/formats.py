"""Whatever the user handed over, as a Table. A file's content gives its format."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.data.sources.frames import as_pandas, frame_table
from panelweave.data.sources.sheets import find_table
from panelweave.data.sources.stata import read_stata
from panelweave.data.sources.unpacking import read_bytes, unpacked
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")
_COLUMNAR = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")
_SHEET_OPTIONS = ("separator", "encoding", "sheet", "header_row")


def read_table(source: Any, spec: DataConfig, unit_columns: Sequence[str] = ()) -> Table:
    """A frame, a path, or with `None` the file at `spec.path`."""
    if isinstance(source, Table):
        return source
    source = spec.path if source is None else source
    if source is None:
        raise PanelweaveError("There is no data. Give a table, or a file as `path` under [data].")
    if not isinstance(source, str | os.PathLike):
        spec.refuse_options("a frame", *_SHEET_OPTIONS)
        return frame_table(as_pandas(source, spec, unit_columns), spec)
    path = os.fspath(source)
    # Unlike pathlib, these two never raise, which leaves a bad path to the file reader.
    if path != "-" and os.path.isdir(folder := os.path.expanduser(path)):  # noqa: PTH111, PTH112
        from panelweave.data.sources.columnar import read_folder

        spec.refuse_options("a folder", *_SHEET_OPTIONS)
        with _damaged(folder, "a folder of Parquet files"):
            return read_folder(Path(folder), spec, unit_columns)
    return _read_file(path, spec, unit_columns)


def _read_file(path: str, spec: DataConfig, unit_columns: Sequence[str]) -> Table:
    name = "standard input" if path == "-" else path
    raw = read_bytes(path, spec)
    with _damaged(name, "a compressed file"):
        raw = unpacked(raw, name, spec)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from panelweave.data.sources.workbooks import read_workbook

        spec.refuse_options("a workbook", "separator", "encoding")
        with _damaged(name, "a workbook"):
            sheet = read_workbook(raw, name, spec)
        return find_table(sheet, name, spec)
    if _STATA.match(raw):
        spec.refuse_options(kind := "a Stata file", *_SHEET_OPTIONS)
        with _damaged(name, kind):
            return frame_table(read_stata(raw, spec, unit_columns), spec, first_row=1)
    if raw.startswith(_COLUMNAR):
        from panelweave.data.sources.columnar import read_columnar

        spec.refuse_options(kind := "a Parquet or Arrow file", *_SHEET_OPTIONS)
        with _damaged(name, kind):
            return frame_table(read_columnar(raw, name, spec, unit_columns), spec, first_row=1)
    from panelweave.data.sources.delimited import read_delimited

    spec.refuse_options("a text file", "sheet")
    return find_table(read_delimited(raw, name, spec), name, spec)


@contextmanager
def _damaged(name: str, kind: str) -> Iterator[None]:
    """Each library reports a damaged file in its own way, with any class of exception."""
    try:
        yield
    except (PanelweaveError, MemoryError):
        raise
    except Exception as error:
        advice = "It may be damaged, cut short or protected; save it again."
        if isinstance(error, NotImplementedError):
            advice = "Open it with the library that wrote it, and pass the frame."
        reason = str(error)[:200] or type(error).__name__
        raise PanelweaveError(f"Cannot read {name} as {kind}: {reason}. {advice}") from None
