"""Files and frames as a Table."""

import pandas as pd

from panelweave.data.table import Table


def read_table(source, spec, unit_columns=()):
    if isinstance(source, pd.DataFrame):
        return Table(source)
    path = str(source or spec.path)
    return Table(
        pd.read_stata(path)
        if path.endswith(".dta")
        else pd.read_csv(path, sep=None, engine="python")
    )
