"""Whatever the user handed over, as a Table."""

import os
from collections.abc import Sequence
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.data.sources.frames import as_pandas, frame_table
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table


def read_table(source: Any, spec: DataConfig, unit_columns: Sequence[str] = ()) -> Table:
    """A frame, a path, or with `None` the file at `spec.path`."""
    if isinstance(source, Table):
        return source
    source = spec.path if source is None else source
    if source is None:
        raise PanelweaveError("There is no data. Give a table, or a file as `path` under [data].")
    if isinstance(source, str | os.PathLike):
        from panelweave.data.sources.files import read_file

        return read_file(os.fspath(source), spec, unit_columns)
    spec.refuse_options("a frame", "separator", "encoding", "sheet", "header_row")
    return frame_table(as_pandas(source, spec, unit_columns), spec)
