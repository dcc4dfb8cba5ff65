"""Columns of categories, such as a region or the weather, where numbers are also allowed."""

import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table, fold, stored_type
from panelweave.data.values.labels import check_spelling, encode
from panelweave.data.values.numbers import MISSING, YES_OR_NO, looks_numeric
from panelweave.numerics.arrays import Floats

MOST_CATEGORIES = 200
# Beside other words, these are answers and not blanks.
_ANSWERS = {"none", "nil", "unknown"}


def read_categories(
    table: Table, name: str, role: str, spec: DataConfig
) -> tuple[Floats, list[str]] | None:
    """Each row's code, NaN for a blank, and names such as `region=north`; None for numbers.

    A column of mostly numbers is numeric, so that a stray word in it is refused.
    """
    column = table.column(name, role)
    declared = role == "baseline" and isinstance(column.dtype, pd.CategoricalDtype)
    blank = {fold(label) for label in spec.na_values or ()}
    if not declared:
        if stored_type(column).kind in "biuf":
            return None
        marks = MISSING | blank | set(map(fold, spec.replace or ()))
        sample = column.iloc[:: max(len(column) // 500, 1)].dropna().tolist()
        cells = [cell for cell in sample if fold(cell) not in marks]
        if set(map(fold, cells)) <= YES_OR_NO or 2 * sum(map(looks_numeric, cells)) >= len(cells):
            return None
    codes, labels = encode(column, table.typed)
    known = np.array([fold(label) not in (MISSING - _ANSWERS) | blank for label in labels], bool)
    check_spelling(labels, name, role)
    if not 2 <= known.sum() <= MOST_CATEGORIES:
        raise PanelweaveError(
            f"The {role} {name!r} is read as categories, and has {known.sum():,}. Give it from 2 "
            f"to {MOST_CATEGORIES}, or write it as numbers."
        )
    numbers = np.append(np.where(known, known.cumsum() - 1, np.nan), np.nan)
    return numbers[codes], [f"{name}={label_text(label)}" for label in labels[known]]
