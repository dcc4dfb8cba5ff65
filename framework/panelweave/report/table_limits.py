"""The limit on the size of a table that is drawn or saved."""

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.report.record import Record

MOST_ROWS = 2_000_000


def require_storable(rows: int) -> None:
    if rows > MOST_ROWS:
        raise PanelweaveError(f"It has over {MOST_ROWS:,} rows.")


def storable_table(result: Record, name: str) -> pd.DataFrame:
    """A table, empty if the result lacks it. One known to be too large is refused unbuilt."""
    about = result.about
    units = {"data": about["units"], "counterfactual": about["treated"]}.get(name, 0)
    require_storable(units * about["periods"])
    if (table := result._find(name)) is None:
        return pd.DataFrame()
    require_storable(len(table))
    return table.copy()


def table_or_empty(result: Record, name: str) -> pd.DataFrame:
    """A table, or an empty one if the result lacks it or it is too large."""
    try:
        return storable_table(result, name)
    except PanelweaveError:
        return pd.DataFrame()
