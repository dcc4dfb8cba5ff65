"""Numbers, labels and tables as plain text that is safe to print in a terminal."""

import math
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.panel import label_text


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot move the cursor or change colours."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cs")
        or char in "\u202a\u202b\u202d\u202e\u2066\u2067"
        else char
        for char in text
    )


def number(value: float) -> str:
    """Three decimals, or three significant digits where that would hide the value."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e9:
        return f"{value:,.3f}"
    return f"{value:#.3g}"


def cell_text(value: Any, column: str = "") -> str:
    """One cell of a table."""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        if column == "p_value" and not math.isnan(value):
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        if math.isnan(value) or column not in ("group", "time", "cohort", "unit", "donor", "arm"):
            return number(float(value))
    return printable(label_text(value))


def text_table(frame: pd.DataFrame, most: int | None = None) -> str:
    """Aligned columns, without those that are empty, cut to `most` rows."""
    from rich.cells import cell_len

    shown = frame if most is None else frame.head(most)
    columns = []
    for name in map(str, shown.columns):
        cells = [cell_text(value, name) for value in shown[name].tolist()]
        if any(cells):
            cells.insert(0, printable(name))
            width, right = max(map(cell_len, cells)), pd.api.types.is_numeric_dtype(shown[name])
            pads = [" " * (width - cell_len(cell)) for cell in cells]
            columns.append([p + c if right else c + p for p, c in zip(pads, cells, strict=True)])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if len(shown) < len(frame):
        lines.append(f"... and {len(frame) - len(shown):,} more rows")
    return "\n".join(lines)
