"""pandas, polars and Arrow frames as a Table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy import narwhals
lazy import pyarrow

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.data.layouts.detection import TIME_WORDS, timeliness
from panelweave.data.sources.unpacking import check_rows
from panelweave.data.spec import DataConfig
from panelweave.data.table import YEAR_NAME, Table, fold, header_key

EVERY_COLUMN = "*"


def needed_columns(names: Sequence[str], spec: DataConfig, extra: Sequence[str]) -> list[str]:
    """The columns with a role, and any of years, which show whether weeks or months wrap.

    All are needed if the table may be wide, a name is wrong, or `extra` holds `EVERY_COLUMN`.
    """
    wanted = {header_key(name) for name in (*spec.columns(), *extra)}
    if spec.unit and spec.time and spec.outcome and wanted <= set(map(header_key, names)):
        return [name for name in names if header_key(name) in wanted or YEAR_NAME.search(name)]
    return list(names)


def as_pandas(source: Any, spec: DataConfig, unit_columns: Sequence[str]) -> pd.DataFrame:
    """Any table in memory as a pandas frame. Of another library's, only the needed columns."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame()
    if isinstance(source, dict | list | np.ndarray):
        try:
            return pd.DataFrame(source)
        except (ValueError, TypeError, AttributeError) as error:
            raise PanelweaveError(f"The data does not make a table: {error}.") from None
    frame: Any = narwhals.from_native(source, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        if not hasattr(source, "__arrow_c_stream__"):
            raise PanelweaveError(
                f"The data is a {type(source).__name__}. Give a pandas, polars or Arrow table, a "
                "NumPy array, or a file's path."
            )
        frame = None
    try:
        frame = narwhals.from_native(pyarrow.table(source)) if frame is None else frame
        lazy = isinstance(frame, narwhals.LazyFrame)
        rows = frame.select(narwhals.len()).collect().item() if lazy else len(frame)
        check_rows(rows, f"The {type(source).__name__}", spec)
        frame = frame.select(needed_columns(frame.collect_schema().names(), spec, unit_columns))
        frame = frame.collect() if lazy else frame
        # Arrow has no 128-bit integers, but their digits can cross.
        long = [key for key, kind in frame.schema.items() if str(kind) in ("Int128", "UInt128")]
        frame = frame.with_columns(narwhals.col(long).cast(narwhals.String)) if long else frame
        converted: pd.DataFrame = frame.to_pandas()
    except pyarrow.ArrowException as error:
        raise PanelweaveError(
            f"Cannot read the {type(source).__name__} as a table: {str(error)[:200]}. Cast its "
            "columns to numbers, text or dates."
        ) from None
    for key in long:
        digits = converted[key].astype(object).dropna()
        whole = pd.Series(list(map(int, digits)), digits.index, dtype=object)
        converted[key] = whole.reindex(converted.index).infer_objects()
    return converted


def frame_table(frame: pd.DataFrame, spec: DataConfig, first_row: int | None = None) -> Table:
    """Index levels become columns. Rows are named by a whole-number index, else by position."""
    index = frame.index
    if frame.columns.nlevels > 1:
        frame = frame.set_axis(_flattened(frame.columns), axis=1)
    if _holds_labels(frame, spec):
        names = [
            name if name is not None else f"level_{level}" if index.nlevels > 1 else "index"
            for level, name in enumerate(index.names)
        ]
        frame = frame.reset_index(drop=True)
        for level in reversed(range(index.nlevels)):
            if names[level] not in frame.columns:
                frame.insert(0, names[level], index.get_level_values(level))
    if first_row is None and frame.index is index and index.dtype.kind == "i":
        return Table(frame, row=lambda place: f"row {index[place]}")
    return Table(frame, row=lambda place: f"row {place + (first_row or 0)}")


def _holds_labels(frame: pd.DataFrame, spec: DataConfig) -> bool:
    """Whether the index names units or periods, and does not just number the rows."""
    index = frame.index
    if index.nlevels > 1 or index.name is not None:
        return True
    columns = set(map(header_key, frame.columns))
    if columns.intersection(map(header_key, spec.columns("unit", "time"))) or not len(index):
        return "index" in spec.columns("unit", "time")
    if index.dtype.kind != "i":
        return True
    years = index.min() >= 1500 and index.max() <= 2500
    kinds = {dtype.kind for dtype in frame.dtypes}
    if years or kinds == {"f"}:
        return True
    if not kinds or kinds - set("iuf") or spec.layout != "periods_down":
        return False
    # Among columns of counts, the first labels the rows only if it is named so or runs in order.
    first = frame.iloc[:, 0]
    return not (
        TIME_WORDS.fullmatch(fold(first.name))
        or (first.is_unique and (first.is_monotonic_increasing or first.is_monotonic_decreasing))
        or timeliness(first.tolist()) == 2
    )


def _flattened(columns: Any) -> list[str]:
    """('sales', 1970) is 'sales 1970', or '1970' when every column is sales."""
    one_series = len({name[0] for name in columns if name[-1] != ""}) == 1
    names = [name[1:] if one_series and name[-1] != "" else name for name in columns]
    return [" ".join(map(label_text, name)).strip() for name in names]
