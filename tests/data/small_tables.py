"""A three-unit table whose every cell is known, and short ways to read it."""

import numpy as np
import pandas as pd

from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig

ROLES = {"unit": "u", "time": "t", "outcome": "y"}
VALUES = np.array([[1.5, 2.5, 3.5, 4.5], [11.5, 12.5, 13.5, 14.5], [21.5, 22.5, 23.5, 24.5]])
ARMS = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 1]])


def table(units="abc", periods=(2001, 2002, 2003, 2004), **columns):
    return pd.DataFrame(
        {
            "u": [unit for unit in units for _ in periods],
            "t": list(periods) * 3,
            "y": VALUES.ravel(),
            "d": ARMS.ravel(),
        }
    ).assign(**columns)


def read(source, unit_columns=(), **options):
    return read_panel(source, DataConfig(**{**ROLES, **options}), unit_columns)


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def warned(panel, words):
    return any(words in note for note in panel.notes)


def codes(panel):
    return [note.code for note in panel.notes]
