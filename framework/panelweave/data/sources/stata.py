"""Stata files. Numbers stay numbers; value labels name the units, the arms and the groups."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from panelweave.data.sources.frames import needed_columns
from panelweave.data.spec import DataConfig
from panelweave.data.table import Series, header_key
from panelweave.data.values.labels import encode, find, lookup


def read_stata(raw: bytes, spec: DataConfig, unit_columns: Sequence[str]) -> pd.DataFrame:
    def read(**options: Any) -> pd.DataFrame:
        frame: pd.DataFrame = pd.read_stata(io.BytesIO(raw), **options)
        return frame

    def named(*roles: str, extra: Sequence[str] = ()) -> list[str]:
        keys = set(map(header_key, [*spec.columns(*roles), *extra]))
        return [name for name in frame.columns if header_key(name) in keys]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = read(convert_categoricals=False, convert_dates=False)
        stored = frame[needed_columns(list(frame.columns), spec, unit_columns)]
        # A year of 0 for never is no date, but the years serve as they are.
        kept = [name for name in stored.columns if name not in named("adoption")]
        frame = read(convert_categoricals=False, columns=kept).reindex(columns=stored.columns)
        for name in named("adoption"):
            frame[name] = stored[name]
            with suppress(ValueError, OverflowError):
                frame[name] = read(convert_categoricals=False, columns=[name])[name]
            for time in named("time")[:1]:
                frame[name] = _adoption(stored[name], frame[name], stored[time], frame[time])
        groups = named("unit", "cluster", extra=unit_columns)
        for name in dict.fromkeys([*groups, *named("treatment")]):
            if frame[name].dtype.kind in "iuf":
                # If two values share a label, only the numbers tell them apart.
                with suppress(ValueError):
                    labelled = read(columns=[name])[name]
                    if name in groups or _names_arms(frame[name], labelled, spec):
                        frame[name] = labelled
    return frame


def _adoption(stored: Series, shown: Series, ticks: Series, periods: Series) -> Series:
    """A date is stored as a count from 1960, and only a display format makes it a date."""
    never = stored.eq(0) & ~ticks.eq(0).any()
    one_format = (shown.dtype.kind == "M") != (periods.dtype.kind == "M")
    if one_format and stored[~never].dropna().isin(ticks).all():
        return stored.map(periods.groupby(ticks).first())
    return shown.mask(never)


def _names_arms(numbers: Series, labelled: Series, spec: DataConfig) -> bool:
    if spec.control is None:
        return not numbers.dropna().isin([0, 1]).all()
    return find(spec.control, lookup(encode(labelled)[1])) is not None
