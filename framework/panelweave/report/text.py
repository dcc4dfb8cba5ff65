"""Numbers, labels and tables as plain text that is safe to print in a terminal."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
lazy from rich.cells import cell_len

from panelweave.core.labels import label_text
from panelweave.core.labels import printable as printable
from panelweave.core.precision import Writer, end_text, p_text, precision

_NUMBER = r"-?([0-9]+(,[0-9]{3})*(\.[0-9]+)?(e[-+][0-9]+)?|inf)%?"
NUMERIC = re.compile(
    rf"(<|at least |at most |{_NUMBER} to )?{_NUMBER}"
    rf"|({_NUMBER} )?\({_NUMBER}\)|\[{_NUMBER}, {_NUMBER}\]"
)
_LABELS = ("group", "time", "cohort", "start", "unit", "donor", "arm")
_IN_OUTCOME_UNITS = ("estimate", "se", "lower", "upper", "change", "rmse_before", "rmse_after")
_OTHER_END = {"lower": "upper", "upper": "lower"}
_HEADINGS = {
    "se": "Std. error",
    "p_value": "p-value",
    "rmse": "Typical error",
    "mse": "Mean squared error",
    "mae": "Mean absolute error",
    "rmse_before": "Error before",
    "rmse_after": "Error after",
    "rmse_left_out": "Error left out",
    "zeta": "Penalty",
}


def number(value: float) -> str:
    """Three decimals, or three significant digits where that would hide the value."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e9:
        return f"{value:,.3f}"
    return f"{value:#.3g}"


def heading(name: str) -> str:
    """A column's or table's name in words. One that is in words already stays as it is."""
    if name in _HEADINGS or not name.isidentifier():
        return _HEADINGS.get(name, name)
    return name[0].upper() + name[1:].replace("_", " ")


def cell_text(value: Any, column: str = "", write: Writer = number) -> str:
    """One cell of a table."""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating) and (math.isnan(value) or column not in _LABELS):
        return (p_text if column == "p_value" else write)(float(value))
    return printable(label_text(value))


def row_precision(rows: pd.DataFrame, decimals: int = 0) -> Writer:
    """The one precision of a table's estimates, errors and bounds."""
    numbers = rows.select_dtypes(float)
    values = numbers[[name for name in numbers if name in _IN_OUTCOME_UNITS]]
    errors = numbers.get("se", ())
    if "se" not in numbers and {"lower", "upper"} <= set(numbers):
        errors = (numbers["upper"] - numbers["lower"]) / 4
    return precision(values, errors, decimals)


def _rows_differ_in_units(frame: pd.DataFrame) -> bool:
    """Whether the numbers in a row are alike in size and those of different rows are not."""
    sizes = frame.select_dtypes(float).abs()
    if sizes.shape[1] < 2 or "estimate" in sizes:
        return False
    least, most = sizes.min(axis=1), sizes.max(axis=1)
    return bool((most <= 10 * least).all() and most.max() > 100 * most.min() > 0)


def _four_digits(value: float) -> str:
    return precision([value], [value / 100])(value)


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """A table as text for people: headings in words, one precision, and no empty column.

    `frame.attrs["headings"]` may give columns other names.
    """
    shared, columns = row_precision(frame), {}
    headings, mixed_units = frame.attrs.get("headings", {}), _rows_differ_in_units(frame)
    for label, column in frame.items():
        name, values = str(label), column.tolist()
        numbers = [value for value in values if isinstance(value, float)]
        own = _four_digits if mixed_units else precision(numbers)
        write = shared if name in _IN_OUTCOME_UNITS and column.dtype.kind == "f" else own
        texts = [cell_text(value, name, write) for value in values]
        if name in _OTHER_END and _OTHER_END[name] in frame and column.dtype.kind == "f":
            texts = [
                end_text(*ends, write) for ends in zip(values, frame[_OTHER_END[name]], strict=True)
            ]
        if column.dtype.kind == "b":
            texts = ["yes" if value is True else "no" for value in values]
        if any(texts):
            title = printable(heading(headings.get(name, name)))
            # A column of the user's may be called like one of ours.
            columns[title + " " * (title in columns)] = texts
    for side, other, bound in ("Lower", "Upper", "At most"), ("Upper", "Lower", "At least"):
        if side in columns and other in columns and {*columns[side]} <= {"", "inf", "-inf"}:
            columns = {
                bound if key == other else key: columns[key] for key in columns if key != side
            }
    return pd.DataFrame(columns, dtype=object)


def cells(frame: pd.DataFrame) -> list[tuple[str, list[str], bool]]:
    """Each column's name, its cells as text, and whether it is aligned to the right."""
    columns = []
    for name, column in frame.items():
        texts = [cell_text(value, str(name)) for value in column.tolist()]
        numbers = sum(bool(NUMERIC.fullmatch(text)) for text in texts)
        columns.append((printable(str(name)), texts, 2 * numbers > sum(map(bool, texts))))
    return columns


def padded(texts: list[str], right: bool, least: int = 0) -> list[str]:
    """Texts that all take the same room in a terminal."""
    width = max(least, *map(cell_len, texts))
    pads = [" " * (width - cell_len(text)) for text in texts]
    return [pad + text if right else text + pad for pad, text in zip(pads, texts, strict=True)]


def text_table(frame: pd.DataFrame, most: int | None = None) -> str:
    """The `readable` table in aligned columns, cut to `most` rows."""
    shown = frame if most is None else frame.head(most)
    columns = [padded([name, *texts], right) for name, texts, right in cells(readable(shown))]
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if len(shown) < len(frame):
        lines.append(f"... and {len(frame) - len(shown):,} more rows")
    return "\n".join(lines)
