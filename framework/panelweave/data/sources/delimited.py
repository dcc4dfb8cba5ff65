"""Delimited text as a sheet of strings."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from panelweave.core.errors import PanelweaveError
from panelweave.data.sources.decoding import to_utf8
from panelweave.data.sources.sheets import HEAD, Sheet, named_in
from panelweave.data.spec import DataConfig

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_EUROSTAT_KEYS = re.compile(rb"([\w,]+)\\(?i:time|time_period)(?=\t)")


def read_delimited(raw: bytes, name: str, spec: DataConfig) -> Sheet:
    """Every field as it was typed, one row per record, blank and ragged rows included."""
    notes: list[str] = []
    raw = to_utf8(raw, spec.encoding, name, notes).rstrip(b"\0\x1a")
    if (zero := raw.find(b"\0")) >= 0:
        line = raw.count(b"\n", 0, zero) + 1
        raise PanelweaveError(
            f"{name} is not a text, Excel, Stata, Parquet or Arrow file: line {line:,} holds a NUL "
            "byte. Save it as one of those."
        )
    separator = _SEPARATORS.get(spec.separator or "", spec.separator)
    if separator is not None and not re.fullmatch(r"[\t !#-~]", separator):
        raise PanelweaveError(f"separator: {separator!r} must be one character, 'tab' or 'space'.")
    if declared := re.match(rb'"?sep=([\t !#-~])"?(?=[\r\n])', raw):
        separator, raw = separator or declared[1].decode(), raw[declared.end() :]
    raw = _split_eurostat_keys(raw, spec)
    if b"\r\r\n" in raw[:100_000]:
        raw = raw.replace(b"\r\r\n", b"\n")
    try:
        sample = _sample(raw)
        separator = separator or _separator(sample, spec)
        quote = _quote(sample, separator)
        if separator == " " or quote == "'" or f'{separator} "' in sample:
            raw = _rewritten(raw.decode(), separator, quote)
            sample = _sample(raw)
        if not (width := _usual_width(_records(sample, separator))[0]):
            raise PanelweaveError(f"{name} is empty. Check the path, or what was piped in.")
        # An empty line takes one byte of the file, and a whole row of the sheet.
        if width > 20 and (size := width * _count_lines(raw)) > max(spec.max_cells, len(raw)):
            raise PanelweaveError(
                f"With its empty lines, {name} has {size:,} cells, and the limit is "
                f"{spec.max_cells:,}. Remove them, or raise `max_cells`."
            )
        cells, ragged = _cells(raw, separator, width)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise PanelweaveError(
            f"Cannot read {name} as delimited text: {str(error)[:120]}. Look for a quote that is "
            "not closed, or set `separator`."
        ) from None
    return Sheet(cells, notes, separator, ragged, width)


def _split_eurostat_keys(raw: bytes, spec: DataConfig) -> bytes:
    """Split Eurostat's first column, such as `freq,unit,geo`, if a role names a part of it."""
    keys = _EUROSTAT_KEYS.match(raw)
    if not keys or not named_in(keys[1].decode().split(","), spec):
        return raw
    return (keys[1] + raw[keys.end() :]).replace(b",", b"\t")


def _sample(raw: bytes) -> str:
    size = 2**15
    while size < min(len(raw), 2**24) and raw.count(b"\n", 0, size) < 20:
        size *= 4
    return raw[:size].decode(errors="ignore")


def _records(text: str, separator: str, most: int = HEAD) -> list[list[str]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator == " ")
    return list(islice(reader, most))


def _usual_width(records: list[list[str]]) -> tuple[int, float]:
    """The commonest number of fields above one, and its share of the records."""
    widths = Counter(len(record) for record in records if "".join(record).strip())
    usual = max(widths, key=lambda width: (width > 1, widths[width], width), default=0)
    return usual, widths[usual] / (widths.total() or 1)


def _separator(sample: str, spec: DataConfig) -> str:
    """The mark that brings out the most named columns, then the most rows of one width."""

    def evidence(separator: str) -> tuple[int, float]:
        try:
            records = _records(sample, separator)
        except csv.Error:
            return -1, 0
        width, share = _usual_width(records)
        named = max((named_in(row, spec) for row in records if len(row) == width), default=0)
        return (named, share / (3 if separator == " " else 1)) if width > 1 else (0, 0)

    return max((mark for mark in "\t;|, " if mark in sample), key=evidence, default=",")


def _quote(sample: str, separator: str) -> str:
    mark = re.escape(separator)
    return "'" if re.match(rf"'[^'\n]*' *{mark} *'", sample) and '"' not in sample else '"'


def _rewritten(text: str, separator: str, quote: str) -> bytes:
    """Space-aligned or oddly quoted text in the strict form that the fast reader takes."""
    lines = (line.strip(" \r\n") + "\n" for line in io.StringIO(text, newline=""))
    records = csv.reader(lines, delimiter=separator, quotechar=quote, skipinitialspace=True)
    strict = io.StringIO()
    csv.writer(strict, delimiter=separator).writerows(records)
    return strict.getvalue().encode()


def _cells(raw: bytes, separator: str, width: int) -> tuple[pd.DataFrame, dict[int, list[str]]]:
    """The sheet, and the fields of those rows that do not have `width` of them."""
    odd: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    quoted, names = b'"' in raw, [str(place) for place in range(width)]
    block = min(max(2**22, 1000 * width), 2**30)  # it must hold a whole row
    table = pyarrow.csv.read_csv(
        pa.BufferReader(raw),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=quoted,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
        memory_pool=pa.system_memory_pool(),
    )
    ragged = {place: [*_records(text, separator, 1), []][0] for place, text in odd.items()}
    if ragged:
        table = _with_ragged(table, ragged)
    cells: pd.DataFrame = table.to_pandas(types_mapper=pd.ArrowDtype)
    if quoted and len(cells) < _count_lines(raw):
        _check_quotes(cells, separator, width)
    return cells, ragged


def _count_lines(raw: bytes) -> int:
    codes, end = np.frombuffer(raw, np.uint8), ord("\n" if b"\n" in raw else "\r")
    pieces = (codes[start : start + 2**18] for start in range(0, len(codes), 2**18))
    return sum(int(np.count_nonzero(piece == end)) for piece in pieces) + (raw[-1] != end)


def _with_ragged(table: Any, ragged: dict[int, list[str]]) -> Any:
    widest = max((len(fields) for place, fields in ragged.items() if place < HEAD), default=0)
    for place in range(table.num_columns, min(widest, 2 * table.num_columns + 20)):
        table = table.append_column(str(place), pa.repeat(pa.scalar("", pa.string()), len(table)))
    extra = [
        [fields[place] if place < len(fields) else "" for fields in ragged.values()]
        for place in range(table.num_columns)
    ]
    late = np.zeros(len(table) + len(ragged), bool)
    late[list(ragged)] = True
    order = np.where(late, len(table) + late.cumsum(), (~late).cumsum()) - 1
    return pa.concat_tables([table, pa.table(extra, schema=table.schema)]).take(order)


def _check_quotes(cells: pd.DataFrame, separator: str, width: int) -> None:
    """A quote left open swallows the rows after it into one cell."""
    for _, column in cells.items():
        for place, cell in column[column.str.contains("[\r\n]")].items():
            rest = cell.splitlines()[1:]
            rows = [line for line in rest if line.count(separator) >= width - 1 > 0]
            if 2 * len(rows) > len(rest) and any(map(str.isdigit, "".join(rows))):
                raise PanelweaveError(
                    f"A quote on line {int(str(place)) + 1:,} is not closed, so the lines after "
                    "it run together. Close or remove it."
                )
