"""Excel and OpenDocument workbooks as a sheet of cells."""

import io
import re
import zipfile
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook

from panelweave.core.errors import PanelweaveError, listing, suggest
from panelweave.data.sources.sheets import Sheet, named_in
from panelweave.data.spec import DataConfig
from panelweave.data.values.labels import find, lookup
from panelweave.data.values.numbers import looks_numeric


def read_workbook(raw: bytes, name: str, spec: DataConfig) -> Sheet:
    """The sheet that was asked for, or the only one that holds the data."""
    if raw.startswith(b"PK"):
        _check_extent(raw, name, spec)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = book.sheet_names
    if spec.sheet is not None:
        place = find(spec.sheet, lookup(titles))
        if place is None:
            place = find(spec.sheet, lookup(range(1, len(titles) + 1)))
        if place is None:
            raise PanelweaveError(
                f"sheet: {name} has no {spec.sheet!r}. {suggest(spec.sheet, titles)}"
            )
        titles = [titles[place]]
    sheets = {title: _sheet(book.get_sheet_by_name(title)) for title in titles}
    scores = {title: _evidence(sheet, spec) for title, sheet in sheets.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise PanelweaveError(
            f"{name} has several sheets that could hold the data: {listing(map(repr, best))}. "
            "Choose one with `sheet`."
        )
    return sheets[best[0]]


def _sheet(source: Any) -> Sheet:
    rows = source.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in getattr(source, "merged_cell_ranges", None) or ():
        if left == right < len(rows[0] if rows else ()):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return Sheet(pd.DataFrame(rows, dtype=object), [])


def _evidence(sheet: Sheet, spec: DataConfig) -> tuple[bool, int]:
    head = sheet.head()
    numeric = sum(any(map(looks_numeric, row[1:])) for row in head) > 2
    return numeric, max((named_in(row, spec) for row in head), default=0)


def _check_extent(raw: bytes, name: str, spec: DataConfig) -> None:
    """The reader allocates the whole rectangle up to the farthest cell, however empty."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            found = re.findall(rb'c r="([A-Z]{1,3})([0-9]+)"[^>/]*>', archive.read(member))
            letters = max({column for column, _ in found}, key=lambda c: (len(c), c), default=b"")
            columns = sum(26**at * (letter - 64) for at, letter in enumerate(reversed(letters)))
            rows = int(found[-1][1]) if found else 0
            # A spreadsheet cell takes about five times the memory of a number.
            if 5 * rows * columns > spec.max_cells:
                raise PanelweaveError(
                    f"A sheet of {name} reaches row {rows:,} and column {letters.decode()}, which "
                    "is over the size limit. Clear stray cells, or raise `max_cells`."
                )
