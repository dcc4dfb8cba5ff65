"""Which of a result's tables are at hand, whether it is live or loaded, small or huge."""

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.report.record import Record

MOST_ROWS = 2_000_000


def within_limit(table: pd.DataFrame | None, rows: int = 0) -> pd.DataFrame:
    if max(rows, 0 if table is None else len(table)) > MOST_ROWS:
        raise PanelweaveError(f"It has over {MOST_ROWS:,} rows.")
    return pd.DataFrame() if table is None else table.copy()


def bounded(result: Record, name: str) -> pd.DataFrame:
    """A table that is small enough to store. One known to be too large is never built."""
    about = result.about
    units = {"data": about["units"], "counterfactual": about["treated"]}.get(name, 0)
    within_limit(None, units * about["periods"])
    return within_limit(result._find(name))


def held(result: Record, name: str) -> pd.DataFrame:
    """A table, or an empty one if the result lacks it or it is too large."""
    try:
        return bounded(result, name)
    except PanelweaveError:
        return pd.DataFrame()


def add_quick_checks(result: Record) -> None:
    """Nothing is left to add."""


def data_path(result: Record) -> str | None:
    """The file that the result was fitted on, which no output may replace."""
    path: str | None = result.config.get("data", {}).get("path")
    return path
