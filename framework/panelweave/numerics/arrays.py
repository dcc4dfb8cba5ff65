"""Names for the kinds of array that flow through the package, and how to cut them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Index = NDArray[np.integer[Any]]
type Flags = NDArray[np.bool_]
type Names = NDArray[Any]


def rectangle(matrix: Floats, rows: Index, columns: Index) -> Floats:
    """A copy of some rows and sorted columns of an (N, T) matrix, or of each in a stack."""
    if not len(columns) or columns[-1] - columns[0] + 1 != len(columns):
        return matrix[..., rows[:, None], columns]
    span = matrix[..., columns[0] : columns[-1] + 1]
    return span[rows] if matrix.ndim == 2 else span[np.arange(len(span))[:, None], rows]


def thinned(rows: Index, most: int) -> Index:
    """At most `most` of the rows, evenly spread."""
    places: Index = np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(np.intp)
    return rows[places]
