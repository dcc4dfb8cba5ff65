"""Whatever the user handed over, as a Table. A file's content gives its format."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.notes import Note
from panelweave.data.layouts.detection import timeliness
from panelweave.data.sources.frames import as_pandas, frame_table
from panelweave.data.sources.sheets import find_table
from panelweave.data.sources.stata import read_stata
from panelweave.data.sources.unpacking import ZIP, decompressed, read_bytes, zip_members
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table
lazy from panelweave.data.sources.columnar import read_columnar, read_folder
lazy from panelweave.data.sources.delimited import read_delimited
lazy from panelweave.data.sources.workbooks import read_workbook

# Before format 117, a Stata file opens with its version, its byte order (0 in 102) and a one.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
# Parquet, plain or encrypted; Feather 1; an Arrow file; an Arrow stream, since and before 0.15.
_COLUMNAR = re.compile(
    rb"(PAR[1E]|FEA1)(?![\w,;|\t])|ARROW1\x00\x00|\xff{4}"
    rb"|[\x00-\xff]{3}\x00[\x04\x08\x0c\x10\x14]\x00{3}"
)
_MOST_MEMBERS = 100
_SHEET_OPTIONS = ("separator", "encoding", "sheet", "header_row")


def read_table(source: Any, spec: DataConfig, unit_columns: Sequence[str] = ()) -> Table:
    """A frame, a path, or with `None` the file that `spec` names."""
    if isinstance(source, Table):
        return source
    source = spec.file() if source is None else source
    if source is None:
        raise PanelweaveError("There is no data. Give a table, a file as `path`, or a `dataset`.")
    if not isinstance(source, str | os.PathLike):
        spec.refuse_options("a frame", *_SHEET_OPTIONS)
        return frame_table(as_pandas(source, spec, unit_columns), spec)
    path = os.fspath(source)
    # Unlike pathlib, these two never raise, which leaves a bad path to the file reader.
    if path != "-" and os.path.isdir(folder := os.path.expanduser(path)):  # noqa: PTH111, PTH112
        spec.refuse_options("a folder", *_SHEET_OPTIONS)
        with _damaged(folder, "a folder of Parquet files"):
            return read_folder(Path(folder), spec, unit_columns)
    name = "standard input" if path == "-" else path
    raw = read_bytes(path, spec)
    with _damaged(name, "a compressed file"):
        raw = decompressed(raw, name, spec)
        members = zip_members(raw, name, spec)
    if members is None:
        return _read_content(raw, name, spec, unit_columns)
    return _read_zip(members, name, spec, unit_columns)


def _read_zip(
    members: dict[str, Callable[[], bytes]], name: str, spec: DataConfig, extra: Sequence[str]
) -> Table:
    """The only file of a zip, the one that `sheet` names, or the one with the named columns."""

    def read(member: str, options: DataConfig) -> Table:
        with _damaged(name, "a compressed file"):
            raw = decompressed(members[member](), name, options)
            if zip_members(raw, name, options) is not None:
                raise PanelweaveError(f"{name} holds the zip {member}. Unzip the file to read.")
        return _read_content(raw, name if len(members) == 1 else member, options, extra)

    if spec.sheet in members:
        return read(str(spec.sheet), spec.model_copy(update={"sheet": None}))
    if len(members) == 1:
        return read(next(iter(members)), spec)
    best: dict[str, Table] = {}
    # The least that will do: one of the named columns or, if none is named, periods across.
    most, unread = (1, False) if spec.columns() else (0, True), ""
    for member in members if len(members) <= _MOST_MEMBERS else ():
        try:
            table = read(member, spec)
        except PanelweaveError as refusal:
            unread = f" {refusal}"
            continue
        # A codebook may name the same columns, but it has no periods.
        score = sum(bool(table.matches(column)) for column in spec.columns()), _is_wide(table, spec)
        if score > most:
            best, most = {}, score
        if score == most:
            best[member] = table
    if len(best) != 1:
        unread = "" if best else unread
        raise PanelweaveError(
            f"{name} holds {listing(best or members) or 'no file'}, and the named columns do not "
            f"single one out. Name it in `sheet`, or unzip the file to read.{unread}"
        )
    ((member, table),) = best.items()
    others = listing(other for other in members if other != member)
    table.notes.append(Note("files_left_out", f"Read {member} from {name}, and left out {others}."))
    return table


def _is_wide(table: Table, spec: DataConfig) -> bool:
    return timeliness(table.names) == 2 and not any(map(table.matches, spec.columns("time")))


def _read_content(raw: bytes, name: str, spec: DataConfig, unit_columns: Sequence[str]) -> Table:
    """A file that is not compressed."""
    if ZIP.match(raw) or raw.startswith(_OLD_EXCEL):
        spec.refuse_options("a workbook", "separator", "encoding")
        with _damaged(name, "a workbook"):
            sheet = read_workbook(raw, name, spec)
        return find_table(sheet, name, spec)
    if _STATA.match(raw):
        spec.refuse_options(kind := "a Stata file", *_SHEET_OPTIONS)
        with _damaged(name, kind):
            return frame_table(read_stata(raw, spec, unit_columns), spec, first_row=1)
    if _COLUMNAR.match(raw):
        spec.refuse_options(kind := "a Parquet or Arrow file", *_SHEET_OPTIONS)
        with _damaged(name, kind):
            return frame_table(read_columnar(raw, name, spec, unit_columns), spec, first_row=1)
    spec.refuse_options("a text file", "sheet")
    return find_table(read_delimited(raw, name, spec), name, spec)


@contextmanager
def _damaged(name: str, kind: str) -> Iterator[None]:
    """Each library reports a damaged file in its own way, with any class of exception."""
    try:
        yield
    except PanelweaveError, MemoryError:
        raise
    except Exception as error:
        advice = "It may be damaged, cut short or protected; save it again."
        if isinstance(error, NotImplementedError):
            advice = "Open it with the library that wrote it, and pass the frame."
        reason = str(error)[:200] or type(error).__name__
        raise PanelweaveError(f"Cannot read {name} as {kind}: {reason}. {advice}") from None
