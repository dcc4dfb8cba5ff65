"""Parquet files and folders, and Arrow files and streams."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.notes import Note
from panelweave.data.sources.arrow_sizes import unpacked_size
from panelweave.data.sources.frames import frame_table, needed_columns
from panelweave.data.sources.unpacking import check_bytes, check_rows
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table, header_key
from panelweave.data.values.labels import encode

_VERSIONED = ("_delta_log", ".hoodie", "metadata/*.metadata.json")
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}


def read_columnar(raw: bytes, name: str, spec: DataConfig, extra: Sequence[str]) -> pd.DataFrame:
    """The needed columns of one Parquet, Feather or Arrow file, or of an Arrow stream."""
    if raw.startswith(b"PAR"):
        return _parquet([pa.py_buffer(raw)], [{}], name, spec, extra)
    if raw.startswith(b"FEA1"):  # never compressed, so its size has been checked
        return pd.read_feather(pa.BufferReader(raw))
    rows, size = unpacked_size(raw)
    check_rows(rows, name, spec)
    check_bytes(size, name, spec)
    opener = pa.ipc.open_file if raw.startswith(b"ARROW1") else pa.ipc.open_stream
    table = opener(pa.BufferReader(raw)).read_all()
    wanted = needed_columns(table.column_names, spec, extra)
    places = [place for place, column in enumerate(table.column_names) if column in wanted]
    frame: pd.DataFrame = table.select(places).to_pandas()
    return frame


def read_folder(folder: Path, spec: DataConfig, extra: Sequence[str]) -> Table:
    """The Parquet files under a folder. A subfolder named `year=2020` gives its rows a column."""
    if any(any(folder.glob(marker)) for marker in _VERSIONED):
        raise PanelweaveError(
            f"{folder} is a Delta, Hudi or Iceberg table, whose files may hold deleted rows. "
            "Read it with its own library, and pass the frame."
        )
    visible = sorted(file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    visible = [
        file
        for file in visible
        if not any(step.startswith((".", "_")) and "=" not in step for step in file.parts)
    ]
    files = [file for file in visible if _is_parquet(folder / file)]
    if not files:
        raise PanelweaveError(
            f"Cannot read {folder}: it is a folder with no Parquet files. Give a data file."
        )
    steps = [[step.partition("=") for step in file.parent.parts] for file in files]
    keys = [{unquote(key): unquote(value) for key, sign, value in path if sign} for path in steps]
    frame = _parquet([str(folder / file) for file in files], keys, str(folder), spec, extra)
    table = frame_table(frame, spec, first_row=1)
    if others := sorted(set(visible) - set(files)):
        text = f"Left out, as they are not Parquet files: {listing(others)}."
        table.notes.append(Note("files_left_out", text))
    return table


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1" or file.suffix.lower() == ".parquet"


def _parquet(
    sources: list[Any],
    keys: list[dict[str, str]],
    name: str,
    spec: DataConfig,
    extra: Sequence[str],
) -> pd.DataFrame:
    """Parquet files as one frame. `keys` holds the columns that each file's folders give it."""
    headers = [pyarrow.parquet.read_metadata(source) for source in sources]
    schemas = [header.schema.to_arrow_schema() for header in headers]
    stored = dict.fromkeys(column for schema in schemas for column in schema.names)
    partitions = dict.fromkeys(key for own in keys for key in own if key not in stored)
    wanted = needed_columns([*partitions, *stored], spec, extra)
    counts = [header.num_rows for header in headers]
    check_rows(sum(counts), name, spec)
    check_bytes(sum(_parquet_bytes(header, wanted) for header in headers), name, spec)
    tables, numeric = [], set(map(header_key, spec.columns("outcome", "covariates", "baseline")))
    indexes = [(schema.pandas_metadata or {}).get("index_columns", []) for schema in schemas]
    ranges = [level for index in indexes for level in index if isinstance(level, dict)]
    levels = {level for index in indexes for level in index if isinstance(level, str)}
    for source, header, schema in zip(sources, headers, schemas, strict=True):
        columns = [column for column in schema.names if column in wanted]
        if header.num_rows and (lacking := stored.keys() & set(wanted) - set(columns) - levels):
            raise PanelweaveError(
                f"{source} lacks {listing(map(repr, sorted(lacking)))}, which other files of the "
                "folder have. Keep only one table in the folder."
            )
        # A label that is stored once stays so, however long it is and however often it repeats.
        texts = [leaf.path for leaf in header.schema if leaf.physical_type == "BYTE_ARRAY"]
        labels = [column for column in texts if header_key(column) not in numeric]
        with pyarrow.parquet.ParquetFile(source, metadata=header, read_dictionary=labels) as file:
            tables.append(file.read(columns, use_pandas_metadata=True))
    frame: pd.DataFrame
    labelled_by_range = any(levels or index["start"] or index["name"] for index in ranges)
    if len(tables) > 1 and labelled_by_range:
        # pandas keeps a RangeIndex in each file's metadata only, which Arrow drops on joining.
        frame = pd.concat([table.to_pandas() for table in tables if len(table)])
    else:
        frame = pa.concat_tables(tables, promote_options="permissive").to_pandas()
    for key in reversed([key for key in partitions if key in wanted]):
        steps = pd.Series([own.get(key, "") for own in keys], dtype=object)
        codes, names = encode(steps.replace("__HIVE_DEFAULT_PARTITION__", ""), typed=False)
        by_file = pd.Series(names, dtype="category").reindex(codes)
        frame.insert(0, key, by_file.repeat(counts).set_axis(frame.index))
    return frame


def _parquet_bytes(header: Any, wanted: list[str]) -> int:
    """Repeated values are stored once, so a column may take far more than its stated size."""
    groups = map(header.row_group, range(header.num_row_groups))
    chunks = (group.column(place) for group in groups for place in range(group.num_columns))
    names = set(wanted)
    return sum(
        max(chunk.total_uncompressed_size, chunk.num_values * _WIDTHS.get(chunk.physical_type, 8))
        for chunk in chunks
        if names & {chunk.path_in_schema, chunk.path_in_schema.partition(".")[0]}
    )
