"""Stata files. Numbers stay numbers; value labels name the units, the arms and the groups."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
from pandas.io.stata import StataReader

from panelweave.data.sources.frames import needed_columns
from panelweave.data.spec import DataConfig
from panelweave.data.table import Series, header_key
from panelweave.data.values.labels import encode, find, lookup


def read_stata(raw: bytes, spec: DataConfig, unit_columns: Sequence[str]) -> pd.DataFrame:
    """The needed columns, with value labels in place of numbers where they name groups."""

    def read(columns: list[str], labels: bool = False, dates: bool = True) -> pd.DataFrame:
        return pd.read_stata(
            io.BytesIO(raw), columns=columns, convert_categoricals=labels, convert_dates=dates
        )

    def named(*roles: str, extra: Sequence[str] = ()) -> list[str]:
        keys = set(map(header_key, [*spec.columns(*roles), *extra]))
        return [name for name in wanted if header_key(name) in keys]

    with warnings.catch_warnings(), StataReader(io.BytesIO(raw)) as header:
        warnings.simplefilter("ignore")
        wanted = needed_columns(list(header.variable_labels()), spec, unit_columns)
        frame = read([name for name in wanted if name not in named("adoption")])
        for name in named("adoption"):
            stored = read(named("adoption", "time"), dates=False)
            frame[name] = stored[name]
            # A year of 0 for never is no date, but the years serve as they are.
            with suppress(ValueError, OverflowError):
                frame[name] = read([name])[name]
            for time in named("time")[:1]:
                frame[name] = _adoption(stored[name], frame[name], stored[time], frame[time])
        groups = named("unit", "cluster", extra=unit_columns)
        for name in dict.fromkeys([*groups, *named("treatment", "baseline", "where")]):
            if frame[name].dtype.kind in "iuf" and header.value_labels():
                # If two values share a label, only the numbers tell them apart.
                with suppress(ValueError):
                    labelled = read([name], labels=True)[name]
                    if name in groups or _wants_labels(name, frame[name], labelled, spec):
                        frame[name] = labelled
    return frame


def _adoption(stored: Series, shown: Series, ticks: Series, periods: Series) -> Series:
    """A date is stored as a count from 1960, and only a display format makes it a date."""
    never = stored.eq(0) & (not ticks.eq(0).any())
    one_format = (shown.dtype.kind == "M") != (periods.dtype.kind == "M")
    if one_format and stored[~never].dropna().isin(ticks).all():
        return stored.map(periods.groupby(ticks).first())
    return shown.mask(never)


def _wants_labels(name: str, numbers: Series, labelled: Series, spec: DataConfig) -> bool:
    """Whether a column is meant by its value labels, to judge by its role and the user's words."""
    labels = encode(labelled)[1]
    for column, values in (spec.where or {}).items():
        if header_key(column) == header_key(name):
            return find(values[0], lookup(labels)) is not None
    if header_key(name) in map(header_key, spec.baseline):
        return all(isinstance(label, str) for label in labelled.dropna().unique())
    if spec.control is None:
        return not numbers.dropna().isin([0, 1]).all()
    return find(spec.control, lookup(labels)) is not None
