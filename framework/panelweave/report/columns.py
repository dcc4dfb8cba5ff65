"""Tables as strict JSON, column by column, so that labels come back with their own types."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.labels import label_text

_INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}


def plain_value(value: Any) -> Any:
    """A value for readers in any language: null for NaN, "Infinity", and ISO dates."""
    value = _native(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {label_text(key): plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain_value(item) for item in value]
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def floats(values: list[Any]) -> pd.Series[float]:
    """Numbers that `plain_value` wrote."""
    return pd.Series(np.array([_INFINITIES.get(value, value) for value in values], float))


def _native(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def _timestamp(text: str, unit: Any, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment


def _zone(moment: pd.Timestamp) -> str | None:
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _as_text(value: Any) -> list[str]:
    return [str(value)]


# A label that JSON lacks is [tag, *arguments]. Subclasses come before their bases.
_TAGS: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, _as_text, float),
    "nat": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "na": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "timestamp": (pd.Timestamp, lambda at: [at.isoformat(), at.unit, _zone(at)], _timestamp),
    "datetime": (datetime.datetime, _as_text, datetime.datetime.fromisoformat),
    "date": (datetime.date, _as_text, datetime.date.fromisoformat),
    "time": (datetime.time, _as_text, datetime.time.fromisoformat),
    "period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda ordinal, step: pd.Period(ordinal=ordinal, freq=step),
    ),
    "duration": (
        pd.Timedelta,
        lambda span: [str(span), span.unit],
        lambda text, unit: pd.Timedelta(text).as_unit(unit),
    ),
    "timedelta": (
        datetime.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        datetime.timedelta,
    ),
    "decimal": (decimal.Decimal, _as_text, decimal.Decimal),
    "uuid": (uuid.UUID, _as_text, uuid.UUID),
}


def _tagged(label: Any, foreign: set[str]) -> Any:
    label = _native(label)
    if label is None or type(label) in (str, int, bool):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    if type(label) in (tuple, list):
        return [type(label).__name__, *(_tagged(item, foreign) for item in label)]
    for tag, (kind, write, _) in _TAGS.items():
        if isinstance(label, kind):
            return [tag, *write(label)]
    foreign.add(type(label).__name__)
    return str(label)


def _untagged(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    tag, *arguments = stored
    if tag in ("tuple", "list"):
        return (tuple if tag == "tuple" else list)(map(_untagged, arguments))
    return _TAGS[tag][2](*arguments)


def _distinct(column: pd.Series[Any]) -> tuple[list[int], list[Any]]:
    if column.dtype != object:
        numbered, distinct = column.factorize(use_na_sentinel=False)
        return numbered.tolist(), distinct.tolist()
    # `factorize` would merge 1 with 1.0 and True, and None with NaN.
    places: dict[Any, tuple[int, Any]] = {}
    codes = [
        places.setdefault((type(cell), cell if cell.__hash__ else id(cell)), (len(places), cell))[0]
        for cell in column.tolist()
    ]
    return codes, [cell for _, cell in places.values()]


def pack(frame: pd.DataFrame, foreign: set[str]) -> list[dict[str, Any]]:
    """A table's columns. The names of types that could only be kept as text go in `foreign`."""
    columns = []
    for name, column in frame.items():
        stored: dict[str, Any] = {"name": _tagged(name, foreign), "dtype": str(column.dtype)}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            stored["values"] = values = column.tolist()
            for place in (~np.isfinite(column.to_numpy())).nonzero()[0]:
                values[place] = plain_value(values[place])
        else:
            stored["codes"], labels = _distinct(column)
            stored["labels"] = [_tagged(label, foreign) for label in labels]
        columns.append(stored)
    return columns


def _column(stored: Mapping[str, Any]) -> pd.Series[Any]:
    dtype = stored["dtype"]
    if "values" in stored:
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"numbers cannot be of type {dtype}")
        if np.dtype(dtype).kind == "f":
            return floats(stored["values"]).astype(dtype)
        return pd.Series(np.array(stored["values"], dtype))
    labels = pd.Series(np.fromiter(map(_untagged, stored["labels"]), object), dtype=object)
    if dtype != "object":
        labels = labels.infer_objects()
        # Before pandas 3, a cast to "str" would spell out the missing labels.
        if str(labels.dtype) != dtype and pd.api.types.pandas_dtype(dtype).kind not in "SUV":
            labels = labels.astype(dtype)
    codes = np.array(stored["codes"], np.intp)
    if (codes < 0).any():
        raise ValueError("a label's code is negative")
    return labels.take(codes).reset_index(drop=True)


def unpack(stored: list[Mapping[str, Any]]) -> pd.DataFrame:
    """The table that `pack` wrote."""
    columns = {_untagged(column["name"]): _column(column) for column in stored}
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("a table's columns differ in length")
    return pd.DataFrame(columns) if columns else pd.DataFrame()
