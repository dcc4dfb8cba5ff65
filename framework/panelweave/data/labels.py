"""Columns of labels as integer codes, and the labels that a user's words refer to."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.panel import label_text
from panelweave.data.table import Series, fold, trim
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
    try:
        codes, found = column.factorize()
    except (TypeError, NotImplementedError):
        raise PanelweaveError(
            f"Column {column.name!r} holds lists or other nested values. Keep one value per cell."
        ) from None
    if found.dtype.kind in "if" and isinstance(found.dtype, np.dtype):
        labels = _plain_numbers(found.to_numpy())
        ranks, labels = labels.argsort().argsort(), np.sort(labels)
    else:
        ranks, labels = _rank(found.tolist(), typed)
    return np.append(ranks, -1).astype(np.int32)[codes], labels


def _encode_range(values: Index, low: int, high: int) -> tuple[Index, Names]:
    """Integers that lie close together need no hash table."""
    codes = np.empty(len(values), np.int32)
    np.subtract(values, low, out=codes, dtype=np.int64, casting="unsafe")
    present = np.zeros(high - low + 1, bool)
    present[codes] = True
    if not present.all():
        codes = (present.cumsum(dtype=np.int32) - 1)[codes]
    return codes, present.nonzero()[0] + low


def _plain_numbers(values: Names) -> Names:
    if values.dtype.kind == "f" and values.itemsize < 8:
        values = values.astype(str).astype(float)  # so that a 32-bit 0.1 is still spelt 0.1
    whole = values.dtype.kind == "i" or ((values == values.round()) & (abs(values) < 2**53)).all()
    return values.astype(np.int64 if whole else float)


def _rank(found: list[Any], typed: bool) -> tuple[Index, Names]:
    found = [label.decode(errors="replace") if type(label) is bytes else label for label in found]
    found = [trim(label) if isinstance(label, str) else label for label in found]
    present = {label for label in found if not (isinstance(label, str) and not label)}
    kinds = set(map(type, present))
    if len(kinds) > 1 or not typed:
        if not all(hasattr(kind, "strftime") for kind in kinds):
            found = [label_text(label) for label in found]
            present = set(found) - {""}
        if all(isinstance(text, str) and _WHOLE.fullmatch(text) for text in present):
            found = [int(text.partition(".")[0]) if text else "" for text in found]
            present = set(found) - {""}
        kinds = set(map(type, present))
    try:
        ordered = sorted(present)
    except TypeError:
        ordered = sorted(present, key=str)
    places = {label: place for place, label in enumerate(ordered)}
    ranks = np.array([places.get(label, -1) for label in found], np.int64)
    if kinds == {float}:
        return ranks, _plain_numbers(np.array(ordered))
    small = kinds == {int} and -(2**63) <= ordered[0] <= ordered[-1] < 2**63
    return ranks, np.array(ordered) if small else objects(ordered)


def spellings(label: Any) -> list[str]:
    """Keys under which to look up a user's word for a label, the most exact first."""
    text = trim(label_text(label))
    whole = _WHOLE.fullmatch(text)
    return [text, fold(text), *([whole[1]] if whole else [])]


def lookup(labels: Iterable[Any]) -> dict[str, int]:
    """The place of each label, under its exact and its folded spelling."""
    texts = [label_text(label) for label in labels]
    places = {fold(text): place for place, text in enumerate(texts)}
    return places | {text: place for place, text in enumerate(texts)}


def find(label: Any, places: dict[str, int]) -> int | None:
    return next((places[key] for key in spellings(label) if key in places), None)


def select(wanted: Sequence[Any], units: Names, role: str) -> Flags:
    """Mark the units that a list names. One entry may hold several, parted by commas."""
    places, chosen = lookup(units.tolist()), np.zeros(len(units), bool)
    for entry in wanted:
        several = isinstance(entry, str) and find(entry, places) is None
        for label in entry.split(",") if several else [entry]:
            if (place := find(label, places)) is None:
                raise PanelweaveError(f"{role}: {label!r} is not a unit. {suggest(label, units)}")
            chosen[place] = True
    return chosen


def lookalikes(labels: Names) -> tuple[int, int] | None:
    """The places of two labels that differ only in case or spaces, if there are any."""
    seen: dict[str, int] = {}
    for place, label in enumerate(labels if labels.dtype == object else ()):
        if isinstance(label, str):
            first = seen.setdefault("".join(label.casefold().split()), place)
            if first != place:
                return first, place
    return None


def is_blank(column: Series) -> Flags:
    """Cells with nothing in them but spaces."""
    if isinstance(column.dtype, pd.StringDtype):
        return (column.isna() | (column == "") | column.str.isspace()).to_numpy(bool)
    cells = column.tolist()
    spaces = [isinstance(cell, str) and not cell.strip() for cell in cells]
    blank: Flags = column.isna().to_numpy() | np.array(spaces, bool)
    return blank


def blank_rows(frame: pd.DataFrame) -> Flags:
    """Rows that are blank in every column."""
    blank = np.ones(len(frame), bool)
    for place in range(frame.shape[1]):
        if not blank.any():
            break
        column = frame.iloc[:, place]
        if place:
            blank[blank] = is_blank(column[blank])
        else:
            blank = is_blank(column).copy()
    return blank
