"""Which of a result's tables are at hand, whether it is live or loaded, small or huge."""

from contextlib import suppress

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.report.record import Record

MOST_ROWS = 2_000_000
_CHEAP_PLACEBO_CELLS = 4_000_000


def bounded(result: Record, name: str) -> pd.DataFrame:
    """A table that is small enough to store. One known to be too large is never built."""
    about = result.about
    units = {"data": about["units"], "counterfactual": about["treated"]}.get(name, 0)
    if units * about["periods"] > MOST_ROWS or len(table := result.table(name)) > MOST_ROWS:
        raise PanelweaveError(f"It has over {MOST_ROWS:,} rows.")
    return table


def held(result: Record, name: str) -> pd.DataFrame:
    """A table, or an empty one if the result lacks it or it is too large."""
    try:
        return bounded(result, name)
    except PanelweaveError:
        return pd.DataFrame()


def add_quick_checks(result: Record) -> None:
    """Add the answer, the verdicts and the placebo in space, where they apply and are cheap.

    Cost is judged by size and not by the clock, so that every machine writes the same file.
    """
    about, fit = result.about, held(result, "fit")
    if not result.can_refit:
        return
    if about["att"] is not None:
        result.overall(quick=True)
    result.trust(quick=True)
    if fit.empty:
        return
    refits = len(fit) * min(about["units"] - about["treated"], max(200 // len(fit), 10))
    if refits * about["units"] * about["periods"] <= _CHEAP_PLACEBO_CELLS:
        with suppress(PanelweaveError):
            result.placebo_in_space()


def data_path(result: Record) -> str | None:
    """The file that the result was fitted on, which no output may replace."""
    path: str | None = result.config.get("data", {}).get("path")
    return path
