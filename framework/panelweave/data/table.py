"""Columns as they were read, before any has a role."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd
lazy import pyarrow as pa

from panelweave.core.errors import PanelweaveError, counted, listing, suggest
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.numerics.arrays import Flags, Index

type Series = pd.Series[Any]

YEAR_NAME = re.compile("(?i)year|jahr|ann[eé]e|(?<![a-z])(yr|fy|año|anno|ano|jaar)(?![a-z])")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def trim(text: str) -> str:
    """Text without the spaces and invisible marks around it, its accents composed."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def fold(label: Any) -> str:
    """A label with case and spacing evened out."""
    return " ".join(trim(label_text(label)).casefold().split())


def header_key(name: Any) -> str:
    """A column name without case, spaces, underscores or hyphens."""
    return "".join(fold(name).replace("_", " ").replace("-", " ").split())


def name_words(name: str) -> list[str]:
    """The words of a column name in lower case: `fiscalWeek_2` has `fiscal` and `week`."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_text(column: Series) -> bool:
    """Whether the column's type promises text, which Arrow can work on whole."""
    return isinstance(column.dtype, pd.StringDtype) or column.dtype.kind == "U"


def stored_type(column: Any) -> np.dtype[Any]:
    """The NumPy type that holds a column's values, under any nullable or categorical wrapping."""
    dtype = column.dtype
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)


def arrow_text(column: Series) -> Any:
    """A text column as a chunked Arrow array, sharing its memory where it can."""
    cells = pa.array(column)
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


@attrs.define(eq=False)
class Table:
    """A frame, the warnings so far, and a way to name a row as the user sees it.

    `typed` is false for text and spreadsheets, where a label such as 12 may be a number or a
    word. `separator` is that of a text file, and hints at the decimal mark. `misfits` maps the
    index of a line to how many more fields than the header it has.
    """

    frame: pd.DataFrame
    notes: list[str] = attrs.field(factory=list)
    row: Callable[[int], str] = lambda place: f"row {place + 1:,}"
    typed: bool = True
    separator: str | None = None
    misfits: dict[int, int] = attrs.field(factory=dict)
    names: list[str] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.names = [trim(label_text(name)) for name in self.frame.columns.tolist()]

    def without(
        self, rows: Flags, what: str | None = None, advice: str = "", labels: Iterable[Any] = ()
    ) -> Table:
        """The table less some rows. Given `what` they are, a warning lists them."""
        gone, kept, row = np.flatnonzero(rows), np.flatnonzero(~rows), self.row
        if not len(gone):
            return self
        if what:
            first = list(labels) or [
                next(filter(fold, self.frame.iloc[place]), "") for place in gone[:6]
            ]
            quoted = listing(dict.fromkeys(repr(label_text(cell)[:40]) for cell in first))
            text = f"Left out {counted(len(gone), 'row')} as {what}, from {row(int(gone[0]))}: "
            self.notes.append(Note("rows_left_out", f"{text}{quoted}.{advice}"))
        return attrs.evolve(self, frame=self.frame.iloc[kept], row=lambda at: row(int(kept[at])))

    def first_row(self, codes: Index) -> Callable[[int], str]:
        """For messages: a function that names the first row with a given code."""
        return lambda code: self.row(int((codes == code).argmax()))

    def matches(self, name: str) -> list[int]:
        """Places of the columns with this name, exactly or else but for case and spacing."""
        headers, key = list(enumerate(self.names)), header_key(name)
        exact = [place for place, header in headers if header == name]
        return exact or [place for place, header in headers if header_key(header) == key]

    def place(self, name: str, role: str) -> int:
        """The place of the one column with this name."""
        places = self.matches(name)
        if not places:
            known = filter(None, self.names)
            raise PanelweaveError(f"{role}: there is no column {name!r}. {suggest(name, known)}")
        if not all(self.at(places[0]).equals(self.at(other)) for other in places[1:]):
            raise PanelweaveError(
                f"{role}: columns {listing(place + 1 for place in places)} are all named {name!r} "
                "and hold different values. Rename all but one."
            )
        return places[0]

    def at(self, place: int) -> Series:
        """The column at a position, even if its name is blank or repeated."""
        columns = self.frame.columns
        simple = columns.is_unique and columns.nlevels == 1 and not columns.hasnans
        column: Series = self.frame[columns[place]] if simple else self.frame.iloc[:, place]
        return column

    def column(self, name: str, role: str) -> Series:
        """The column of this name. `role` is for the refusal if there is none."""
        return self.at(self.place(name, role))
