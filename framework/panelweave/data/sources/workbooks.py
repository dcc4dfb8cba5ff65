"""Excel and OpenDocument workbooks as a sheet of cells."""

import io
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum, WorksheetNotFound

from panelweave.core.errors import PanelweaveError, listing, suggest
from panelweave.core.notes import Note
from panelweave.data.sources.extents import Extent, measured, measured_legacy
from panelweave.data.sources.sheets import Sheet, named_in
from panelweave.data.spec import DataConfig
from panelweave.data.values.labels import find, lookup
from panelweave.data.values.numbers import looks_numeric


def read_workbook(raw: bytes, name: str, spec: DataConfig) -> Sheet:
    """The sheet that was asked for, or the only visible one that holds the data."""
    raw, extents = (measured if raw.startswith(b"PK") else measured_legacy)(raw, spec.max_cells)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    notes: list[str] = []
    sheets = {}
    for title in _candidates(book, name, spec, notes):
        what = f"The sheet {title!r} of {name}"
        try:
            # The reader cannot list the merged cells of OpenDocument, so their scan has.
            source = book.get_sheet_by_name(title, load_merged_cells=title not in extents)
        except WorksheetNotFound:  # taken out for its size
            _check_size(what, list(extents.values()), spec)
            raise
        row, column = source.end or (0, 0)
        extent = extents.get(title, Extent(row + 1, column + 1, len(raw)))
        # An .xls sheet that was emptied for its size cannot be matched to its extent by title.
        _check_size(what, [extent] if source.end or title in extents else [*extents.values()], spec)
        merges = extent.merges if title in extents else source.merged_cell_ranges
        sheets[title] = Sheet(_cells(source, merges), notes)
    scores = {title: _evidence(sheet, spec) for title, sheet in sheets.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise PanelweaveError(
            f"{name} has several sheets that could hold the data: {listing(map(repr, best))}. "
            "Choose one with `sheet`."
        )
    return sheets[best[0]]


def _candidates(book: Any, name: str, spec: DataConfig, notes: list[str]) -> list[str]:
    """The titles of the sheets to look in. A hidden sheet is read only when it is named."""
    titles, about = book.sheet_names, book.sheets_metadata
    hidden = [sheet.name for sheet in about if sheet.visible != SheetVisibleEnum.Visible]
    tables = [sheet.name for sheet in about if sheet.typ == SheetTypeEnum.WorkSheet]
    shown = [title for title in tables if title not in hidden]
    if spec.sheet is None:
        if not shown:
            raise PanelweaveError(f"{name} shows no sheet of cells. Name a hidden one in `sheet`.")
        if hidden:
            text = f"Left out the hidden sheets of {name}: {listing(map(repr, hidden))}."
            notes.append(Note("sheets_left_out", f"{text} To read one, name it in `sheet`."))
        return shown
    if (place := find(spec.sheet, lookup(titles))) is None:
        if (place := find(spec.sheet, lookup(range(1, len(titles) + 1)))) is None:
            raise PanelweaveError(
                f"sheet: {name} has no {spec.sheet!r}. {suggest(spec.sheet, titles)}"
            )
        if titles[place] in hidden:
            raise PanelweaveError(
                f"sheet: number {spec.sheet} of {name} is the hidden sheet {titles[place]!r}. "
                f"Give a sheet's name; the visible ones are {listing(map(repr, shown))}."
            )
        if set(hidden).intersection(titles[:place]):
            text = f"Sheet {spec.sheet} is {titles[place]!r}, as hidden sheets count too."
            notes.append(Note("hidden_sheets_counted", text))
    if titles[place] not in tables:
        raise PanelweaveError(f"sheet: {titles[place]!r} has no cells. {suggest('', shown)}")
    return [titles[place]]


def _check_size(what: str, extents: list[Extent], spec: DataConfig) -> None:
    if large := dict.fromkeys(str(size) for size in extents if size.exceeds(spec.max_cells)):
        raise PanelweaveError(
            f"{what} reaches {' or '.join(large)}, which is over the size limit. Clear stray "
            "cells, choose another `sheet`, or raise `max_cells`."
        )


def _cells(source: Any, merges: Any) -> pd.DataFrame:
    """The sheet's cells. Those that are merged downwards repeat their value."""
    rows = source.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in merges:
        if left == right < len(rows[0] if rows else ()):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return pd.DataFrame(rows, dtype=object)


def _evidence(sheet: Sheet, spec: DataConfig) -> tuple[bool, int]:
    """Whether a sheet holds rows of numbers, and how many of the named columns it has."""
    head = sheet.head()
    numeric = sum(any(map(looks_numeric, row[1:])) for row in head) > 2
    return numeric, max((named_in(row, spec) for row in head), default=0)
