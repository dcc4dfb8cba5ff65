"""The table within a sheet of cells: below the titles, without the blank rows and columns."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table, header_key, trim
from panelweave.data.values.labels import blank_rows, is_blank
from panelweave.data.values.numbers import looks_numeric

HEAD = 200


@attrs.frozen(eq=False)
class Sheet:
    """Cells with no header yet. In text, rows have `width` fields unless they are in `ragged`."""

    cells: pd.DataFrame
    notes: list[str]
    separator: str | None = None
    ragged: dict[int, list[str]] = attrs.field(factory=dict)
    width: int = 0

    def head(self) -> list[list[str]]:
        """The first rows as trimmed text."""
        rows = self.cells.head(HEAD).to_numpy(object).tolist()
        return [[trim(label_text(cell)) for cell in row] for row in rows]


def named_in(row: Sequence[Any], spec: DataConfig) -> int:
    """How many of the columns that have a role stand in this row."""
    wanted = set(map(header_key, spec.columns()))
    return len(wanted.intersection(header_key(cell.lstrip("#")) for cell in row)) if wanted else 0


def _header_place(head: list[list[str]], spec: DataConfig) -> int:
    """The row that holds most of the named columns; failing that, the first full one."""
    filled = [sum(map(bool, row)) for row in head]
    widths = sorted(filter(None, filled))
    enough = min(max(2.0, 0.6 * widths[len(widths) * 3 // 4]), widths[-1])
    best, most = 0, 0
    for place, row in enumerate(head):
        named = named_in(row, spec)
        if named > most and (named > 1 or filled[place] >= enough):
            best, most = place, named
        if most == len(set(spec.columns())):
            break
    if most:
        return best
    full = [place for place, count in enumerate(filled) if count >= enough]
    place = full[0]
    for below in full[1:]:
        # A title has fewer cells than the names below it; so has a header with an empty corner.
        corner = next(at for at, cell in enumerate(head[below]) if cell)
        cornerless = not head[place][corner] and filled[below] == filled[place] + 1
        data = below == place + 1 and any(map(looks_numeric, head[below]))
        if filled[below] <= filled[place] or cornerless or data:
            break
        place = below
    return place


def find_table(sheet: Sheet, name: str, spec: DataConfig) -> Table:
    """Take the header and the rows under it. The index keeps each row's place in the sheet."""
    head, noun = sheet.head(), "row" if sheet.separator is None else "line"
    if not any(map(any, head)):
        raise PanelweaveError(f"{name} has no table in its first {HEAD} rows.")
    top = _header_place(head, spec) if spec.header_row is None else spec.header_row - 1
    if top >= len(sheet.cells):
        raise PanelweaveError(f"header_row: {name} has only {counted(len(sheet.cells), noun)}.")
    names = [trim(label_text(cell)) for cell in sheet.cells.iloc[top]]
    names[0] = names[0].lstrip("# ") or names[0]
    body = sheet.cells.iloc[top + 1 :]
    if (blank := blank_rows(body)).any():
        body = body[~blank]
    used = [at for at, own in enumerate(names) if own or not is_blank(body.iloc[:, at]).all()]
    frame = body.iloc[:, used].set_axis([names[at] for at in used], axis=1)
    lines = frame.index
    table = Table(
        frame, sheet.notes, lambda place: f"{noun} {lines[place] + 1:,}", False, sheet.separator
    )
    titles = [row for row in head[:top] if any(row)]
    if spec.header_row is None and any(sum(map(looks_numeric, row)) > 1 for row in titles):
        text = (
            f"Left out {counted(len(titles), noun)} with numbers above the header on {noun} "
            f"{top + 1}. Set `header_row` if the table starts elsewhere."
        )
        table.notes.append(Note("rows_left_out", text))
    if sheet.ragged:
        table.misfits = _misfits(sheet, top, body)
        comments = [at for at, fields in sheet.ragged.items() if fields and fields[0][:1] == "#"]
        table = table.without(lines.isin(comments), "comments")
    return _without_repeated_headers(table)


def _without_repeated_headers(table: Table) -> Table:
    """Files that were joined end to end have a header each."""
    if table.frame.empty or not table.names[0]:
        return table
    headers = (table.at(0) == table.names[0]).to_numpy(bool, copy=True)
    for row in np.flatnonzero(headers):
        headers[row] = [trim(str(cell)) for cell in table.frame.iloc[row]] == table.names
    return table.without(headers, "repeated headers")


def _misfits(sheet: Sheet, top: int, body: pd.DataFrame) -> dict[int, int]:
    """Rows with fewer fields than the header, or with values past its end, and by how many."""
    width = named = sheet.width
    if (header := sheet.ragged.get(top)) is not None:
        width, named = (
            len(header),
            max((at for at, name in enumerate(header, 1) if name), default=0),
        )
    misfits = {}
    if width < sheet.width:
        misfits = dict.fromkeys(body.index[~blank_rows(body.iloc[:, width:])], sheet.width - width)
    elif named > sheet.width:
        misfits = dict.fromkeys(body.index, sheet.width - named)
    for place, fields in sheet.ragged.items():
        misfits.pop(place, None)
        if len(fields) < named or "".join(fields[width:]).strip():
            misfits[place] = len(fields) - width
    return misfits
