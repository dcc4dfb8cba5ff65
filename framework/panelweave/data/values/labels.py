"""Columns of labels as integer codes, and the labels that a user's words refer to."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
lazy import pyarrow as pa
lazy import pyarrow.compute as pc

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.data.identifiers import STORED, hexadecimal, plain_labels
from panelweave.data.table import Series, arrow_text, fold, is_text, stored_type, trim
from panelweave.numerics.arrays import Flags, Index, Names

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+)?")


def objects(items: Sequence[Any]) -> Names:
    """An array of the items as they are, even if they are tuples."""
    return np.fromiter(items, object, len(items))


def encode(column: Series, typed: bool = True) -> tuple[Index, Names]:
    """Each row's code, -1 for a blank, and the distinct labels in sorted order."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low <= min(len(values) + 1000, 2**31 - 2):
            return _encode_range(values, low, high)
    if len(column) > 5000 and is_text(column):
        return _encode_text(arrow_text(column), typed)
    try:
        codes, distinct = pd.factorize(column)
    except TypeError, NotImplementedError:
        raise PanelweaveError(
            f"Column {column.name!r} holds lists or other nested values. Keep one value per cell."
        ) from None
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if distinct.dtype.kind in "if":
        numbers = _plain_numbers(distinct.to_numpy(stored_type(distinct)))
        labels, places = np.unique(numbers, return_inverse=True)
        ranks: Index = places.astype(np.int64)
    else:
        ranks, labels = _rank(np.asarray(distinct, object).tolist(), typed)
    return np.append(ranks, -1).astype(_code_type(len(column)))[codes], labels


def _code_type(rows: int) -> type:
    """Native integers index fastest, but in a large table half the memory matters more."""
    return np.intp if rows < 2**19 else np.int32


def _encode_text(cells: Any, typed: bool) -> tuple[Index, Names]:
    """Arrow hashes the text: only the first of each run, if the rows seem to come sorted."""
    codes: Index = np.empty(len(cells), _code_type(len(cells)))
    cells = cells.fill_null("") if cells.null_count else cells
    runs = []
    if len(pc.run_end_encode(cells[:100].combine_chunks()).values) < 25:
        runs = [pc.run_end_encode(chunk) for chunk in cells.chunks if len(chunk)]
        cells = pa.chunked_array([run.values for run in runs])
    chunks = [chunk for chunk in cells.dictionary_encode().chunks if len(chunk)]
    ranks, labels = _rank(chunks[-1].dictionary.to_pylist(), typed)
    start = 0
    for place, chunk in enumerate(chunks):
        part = ranks.take(chunk.indices.to_numpy())
        if runs:
            part = part.repeat(np.diff(runs[place].run_ends.to_numpy(), prepend=0))
        codes[start : (start := start + len(part))] = part
    return codes, labels


def _encode_range(values: Index, low: int, high: int) -> tuple[Index, Names]:
    """Integers that lie close together need no hash table."""
    codes: Index = np.empty(len(values), _code_type(len(values)))
    np.subtract(values, low, out=codes, dtype=np.int64, casting="unsafe")
    present = np.zeros(high - low + 1, bool)
    present[codes] = True
    if not present.all():
        codes = (present.cumsum(dtype=codes.dtype) - 1)[codes]
    return codes, present.nonzero()[0] + low


def _plain_numbers(values: Names) -> Names:
    if values.dtype.kind == "f" and values.itemsize < 8:
        values = values.astype(str).astype(float)  # so that a 32-bit 0.1 is still spelt 0.1
    whole = values.dtype.kind == "i" or ((values == values.round()) & (abs(values) < 2**53)).all()
    return values.astype(np.int64 if whole else float)


def _rank(distinct: list[Any], typed: bool) -> tuple[Index, Names]:
    """Tidy the distinct cells, and give each one's place among the sorted labels that remain."""
    kinds = set(map(type, distinct))
    if kinds == {str}:
        distinct = list(map(str.strip if "".join(distinct).isascii() else trim, distinct))
    else:
        distinct = plain_labels(distinct) if kinds.intersection(STORED) else distinct
        distinct = [trim(str(label)) if isinstance(label, str) else label for label in distinct]
        kinds = {type(label) for label in distinct if label != ""}
    if (len(kinds) > 1 or not typed) and not all(hasattr(kind, "strftime") for kind in kinds):
        distinct = distinct if kinds == {str} else [label_text(label) for label in distinct]
        whole = all(not text or _WHOLE.fullmatch(text) for text in distinct)
        if whole:
            distinct = [text and int(text.partition(".")[0]) for text in distinct]
        kinds = {int if whole else str}
    # A dict keeps the order of the rows, which is often sorted already.
    present = dict.fromkeys(distinct)
    present.pop("", None)
    try:
        ordered = sorted(present)
    except TypeError:
        ordered = sorted(present, key=str)
    places = dict(zip(["", *ordered], range(-1, len(ordered)), strict=True))
    ranks = np.fromiter(map(places.__getitem__, distinct), np.int64, len(distinct))
    if kinds == {float}:
        return ranks, _plain_numbers(np.array(ordered))
    small = kinds == {int} and ordered and -(2**63) <= ordered[0] <= ordered[-1] < 2**63
    return ranks, np.array(ordered) if small else objects(ordered)


def _spellings(label: Any) -> Iterator[Any]:
    """Keys under which to look up a user's word for a label, the most exact first."""
    yield (text := trim(label_text(label)))
    yield fold(text)
    if whole := _WHOLE.fullmatch(text):
        yield whole[1]
    for convert in int, partial(int, base=0), float:
        with suppress(ValueError):
            yield convert(text)
            break
    yield hexadecimal(text.encode(errors="replace"))
    with suppress(ValueError):
        yield hexadecimal(bytes.fromhex(text.removeprefix("0x")))


def lookup(labels: Iterable[Any]) -> dict[Any, int]:
    """The place of each label, under its exact and its folded spelling, and as a number."""
    labels = list(labels)
    texts = [label_text(label) for label in labels]
    places: dict[Any, int] = {fold(text): place for place, text in enumerate(texts)}
    places |= {label: place for place, label in enumerate(labels) if type(label) in (int, float)}
    return places | {text: place for place, text in enumerate(texts)}


def find(label: Any, places: dict[Any, int]) -> int | None:
    """The place of the label that a user's word or number stands for."""
    if isinstance(label, float) and "." in (text := label_text(label)):
        twins = [key for key in (text + "0" * zeros for zeros in range(4)) if key in places]
        if len(twins) > 1:
            raise PanelweaveError(
                f"The number {text} could be the label {' or '.join(map(repr, twins))}. Give it "
                "as text, in quotes."
            )
        label = twins[0] if twins else label
    return next((places[key] for key in _spellings(label) if key in places), None)


def select(wanted: Sequence[Any], units: Names, role: str, what: str = "a unit") -> Flags:
    """Mark the labels that a list names. One entry may hold several, parted by commas."""
    places, chosen = lookup(units.tolist()), np.zeros(len(units), bool)
    for entry in wanted:
        several = isinstance(entry, str) and find(entry, places) is None
        for label in entry.split(",") if several else [entry]:
            if (place := find(label, places)) is None:
                raise PanelweaveError(f"{role}: {label!r} is not {what}. {suggest(label, units)}")
            chosen[place] = True
    return chosen


def search_text(labels: Names) -> str:
    """Text labels as one folded string, parted by NUL, so that all are searched in one pass."""
    if labels.dtype != object or not len(labels) or not isinstance(labels[0], str):
        return ""
    return unicodedata.normalize("NFKC", "\0".join(labels.tolist())).casefold()


def lookalikes(labels: Names) -> tuple[int, int] | None:
    """The places of two labels that differ only in case or spaces, if there are any."""
    keys = "".join(search_text(labels).split()).split("\0")
    if len(keys) != len(labels) or len(set(keys)) == len(keys):
        return None
    seen: dict[str, int] = {}
    return next((seen[key], at) for at, key in enumerate(keys) if seen.setdefault(key, at) != at)


def check_spelling(labels: Names, name: str, role: str) -> None:
    """Refuse a column of groups in which two labels differ only in case or spaces."""
    if pair := lookalikes(labels):
        raise PanelweaveError(
            f"{role}: {labels[pair[0]]!r} and {labels[pair[1]]!r} in {name!r} differ only in case "
            "or spaces. Spell them one way."
        )


def is_blank(column: Series) -> Flags:
    """Cells with nothing in them but spaces."""
    if is_text(column):
        return (column.isna() | (column == "") | column.str.isspace()).to_numpy(bool)
    cells = column.tolist()
    spaces = [isinstance(cell, str) and not cell.strip() for cell in cells]
    blank: Flags = column.isna().to_numpy() | np.array(spaces, bool)
    return blank


def blank_rows(frame: pd.DataFrame) -> Flags:
    """Rows that are blank in every column."""
    blank = is_blank(frame.iloc[:, 0]).copy()
    for place in range(1, frame.shape[1]):
        if not blank.any():
            break
        blank[blank] = is_blank(frame.iloc[:, place][blank])
    return blank
