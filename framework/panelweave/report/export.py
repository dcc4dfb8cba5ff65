"""The files that `--out` writes for one result."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.data.writing import csv_text, write_atomically
from panelweave.report.holdings import data_path
from panelweave.report.page import report_text
from panelweave.report.record import Record
from panelweave.report.storage import HEADERS, saved_text

FILES = ("report.html", "estimates.csv", "weights.csv", "counterfactual.csv", "result.json")
Place = str | os.PathLike[str]


def check_folder(folder: Place, inputs: Iterable[Place | None] = ()) -> list[Path]:
    """The paths that `export` will write. Call it before a long fit to be refused early."""
    paths, sources = [Path(folder).expanduser() / name for name in FILES], [*filter(None, inputs)]
    for path in paths:
        with suppress(OSError):
            if path.exists() and not path.is_file():
                raise PanelweaveError(f"{path} is a folder or a device. Choose another place.")
        for source in sources:
            with suppress(OSError):
                if path.samefile(Path(source).expanduser()):
                    raise PanelweaveError(
                        f"Writing {path} would overwrite the input {source}. Choose another folder."
                    )
    if os.path.isfile(paths[0].parent):  # noqa: PTH113 (Path.is_file can raise)
        raise PanelweaveError(f"{folder} is a file. Give a folder for the outputs.")
    return paths


def _table_text(result: Record, name: str) -> str:
    """A table as CSV. With no rows it is still written, so that no earlier run's file remains."""
    try:
        table = result.table(name)
    except PanelweaveError as error:
        table = pd.DataFrame()
        if (note := f"{name}.csv has no rows. {error}") not in result.warnings:
            result.warnings.append(note)
    return csv_text(pd.DataFrame(columns=list(HEADERS[name])) if table.empty else table)


def export(result: Record, folder: Place, inputs: Iterable[Place | None] = ()) -> list[Path]:
    """Write the report, three CSV files and the saved result, and return their paths.

    Every path is checked, and every text made, before the first file is written. A table that
    cannot be listed adds a warning to the result.
    """
    sources = [*inputs, data_path(result)]
    paths = check_folder(folder, sources)
    tables = [_table_text(result, name) for name in ("estimates", "weights", "counterfactual")]
    for path, text in zip(paths, [report_text(result), *tables, saved_text(result)], strict=True):
        write_atomically(path, text, sources)
    return paths
