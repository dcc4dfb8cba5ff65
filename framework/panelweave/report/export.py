"""The files that `--out` writes for one result."""

from collections.abc import Iterable

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.data.writing import Place, csv_text, write_folder
from panelweave.report.record import Record, data_path
from panelweave.report.storage import HEADERS, saved_text
lazy from panelweave.report.page import report_text

_TABLES = ("estimates", "weights", "counterfactual")
FILES = ("report.html", *(f"{name}.csv" for name in _TABLES), "result.json")


def export(
    result: Record, folder: Place, inputs: Iterable[Place | None] = (), *, bom: bool = False
) -> list[str]:
    """Write the report, three CSV files and the saved result, all or none.

    Returns a warning for each table that is too large to list and each plot that failed. An
    empty table is still written, so that no file of an earlier run remains.
    """
    tables, notes = [], list[str]()
    for name in _TABLES:
        try:
            table = result.table(name)
        except PanelweaveError as error:
            table = pd.DataFrame()
            notes.append(Note("table_not_written", f"{name}.csv has no rows. {error}"))
        tables.append(csv_text(pd.DataFrame(columns=list(HEADERS[name])) if table.empty else table))
    texts = [report_text(result, notes), *tables, saved_text(result)]
    write_folder(
        folder, dict(zip(FILES, texts, strict=True)), [*inputs, data_path(result)], bom=bom
    )
    return notes
