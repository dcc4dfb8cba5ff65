"""The `[data]` table: which columns play which role, and how to read the file."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, WrapValidator, model_validator

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.data.dataset import Dataset
from panelweave.data.identifiers import plain_labels
from panelweave.data.literals import as_typed
from panelweave.parts.component import ByLabel, Options
from panelweave.parts.registry import registry

FURTHER_ROLES = (
    *("treatment", "adoption", "covariates", "weight", "cluster", "row_weight"),
    *("baseline", "predictors", "spend", "denominator"),
)
"""The roles that name columns, besides the unit, the time and the outcome."""
_COLUMN_ROLES = "unit", "time", "outcome", *FURTHER_ROLES, "where"


def _label(value: Any) -> Any:
    """A unit, period or arm as the text or number that a saved config can hold."""
    (value,) = plain_labels([as_typed(value)])
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")
    if isinstance(value, np.floating):
        value = float(str(value))  # so that a 32-bit 0.1 is still spelt 0.1
    if isinstance(value, np.generic):
        value = value.item()
    return label_text(value) if hasattr(value, "strftime") else value


def _as_list(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    single = isinstance(value, str | bytes | dict) or not np.iterable(value)
    return [value] if single else list(value)


def _column(value: Any) -> Any:
    return str(value) if type(value) is int else as_typed(value)


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _first_and_last(value: Any) -> Any:
    """A span of periods from a pair, from one period, or from the text `first..last`."""
    ends = value.split("..") if isinstance(value, str) else _as_list(value)
    if len(ends) not in (1, 2):
        raise ValueError(f"give [first, last], or one period; got {len(ends)} values.")
    return [ends[0], ends[-1]]


def _number_or_column(value: Any, validate: Any) -> Any:
    with suppress(TypeError, ValueError):
        value = value if isinstance(value, bool) or np.ndim(value) else float(value)
    if isinstance(value, bool | float) and (value is True or not 0 < value < np.inf):
        raise ValueError(f"give a column, or one total above zero; got {value}.")
    return _or_array(value, validate)


def _or_array(value: Any, validate: Any) -> Any:
    listed = isinstance(value, list | tuple) and not any(isinstance(item, str) for item in value)
    if (listed and value) or (hasattr(value, "__array__") and np.ndim(value) > 0):
        return np.asarray(value)
    return validate(value)


def _columns_or_array(value: Any, validate: Any) -> Any:
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.ndim > 1 or (array.ndim == 1 and array.dtype.kind in "bf" and array.size):
            return array
    return validate([] if value is None else value)


Label = Annotated[str | int | float | bool, BeforeValidator(_label)]
LabelList = Annotated[list[Label], BeforeValidator(_as_list)]
Column = Annotated[str, BeforeValidator(_column)]
Columns = Annotated[list[Column], BeforeValidator(_as_list)]
Span = Annotated[list[Label], BeforeValidator(_first_and_last)]
_ARRAY = WrapValidator(_or_array)


def _option(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Predictor(Options):
    """A column's mean over some periods before treatment. As text: `beer=1984..1988`."""

    column: Column = Field(description="The column to average; it may be the outcome.")
    periods: Span | None = _option(
        None, "The first and last period; all those before treatment by default."
    )


def _predictors(value: Any) -> Any:
    def table(text: str) -> dict[str, Any]:
        column, _, periods = text.partition("=")
        return {"column": column.strip(), "periods": periods.strip() or None}

    entries = [] if value is None else [value] if isinstance(value, Predictor) else _as_list(value)
    return [table(entry) if isinstance(entry, str) else entry for entry in entries]


class DataConfig(Options):
    """Where the data is, and the role of each column. With a plain array, roles are arrays.

    The fields are the keys of a config's `[data]` table, and keywords of `fit`.

    Examples
    --------
    >>> DataConfig(unit="store", time=["year", "week"], outcome="sales").columns()
    ['store', 'year', 'week', 'sales']
    """

    path: Annotated[str | None, BeforeValidator(_path)] = _option(
        None, "A text, workbook, Stata, Parquet or Arrow file; '-' is standard input."
    )
    dataset: str | None = _option(
        None, "Instead of `path`: a named data set, which supplies its usual roles too."
    )
    unit: Column | None = _option(None, "The column that names the units.")
    time: Column | list[Column] | None = _option(
        None, "The column that names the periods, or a year and its week, month or quarter."
    )
    outcome: Column | list[Column] | None = _option(
        None, "The outcome column, or several: the target first, then layers to pool."
    )
    treatment: Annotated[Column | list[Column] | None, _ARRAY] = _option(
        None, "A yes/no column or a column of arm names; or one such column per outcome."
    )
    control: Label | None = _option(None, "The untreated arm, when `treatment` holds arm names.")
    adoption: Annotated[Column | None, _ARRAY] = _option(
        None, "A column with each unit's first treated period; empty, 0 or infinite for never."
    )
    never: LabelList | None = _option(
        None, "Values of `adoption` that mean never, such as 0 or 9999; blank if 0 is a period."
    )
    treated: LabelList | dict[Column, LabelList] | None = _option(
        None, "The treated units, or a table of arms and their units; goes with `start`."
    )
    start: Label | None = _option(None, "The first treated period of the `treated` units.")
    end: Label | None = _option(
        None, "The last treated period of the `treated` units, if treatment stops."
    )
    anticipation: int = _option(
        0, "How many periods before their treatment units may already react to it.", ge=0, le=10_000
    )
    transform: Literal["log", "log1p", "logged"] | None = _option(
        None, "Fit log(outcome) or log(1 + outcome); logged: the outcome is a natural log already."
    )
    covariates: Annotated[Columns, WrapValidator(_columns_or_array)] = _option(
        [], "Columns of numbers or categories to adjust for, which vary within units."
    )
    baseline: Annotated[Columns, WrapValidator(_columns_or_array)] = _option(
        [], "Columns of numbers or categories that describe each unit before treatment."
    )
    predictors: Annotated[list[Predictor], BeforeValidator(_predictors)] = _option(
        [], "Means to match on, each a `column` and its `periods`.", max_length=1000
    )
    spend: Annotated[float | Column | None, WrapValidator(_number_or_column)] = _option(
        None, "What the treatment cost: a column, or one total."
    )
    denominator: Annotated[Column | None, _ARRAY] = _option(
        None, "A column, such as visits, that the outcome is divided by to give a rate."
    )
    weight: Annotated[Column | None, _ARRAY] = _option(
        None, "A column, such as population, that weighs the treated units."
    )
    cluster: Annotated[Column | None, _ARRAY] = _option(
        None, "A unit-level column whose groups are resampled together."
    )
    donors: LabelList | None = _option(None, "The only units that may be donors.")
    exclude_donors: LabelList | None = _option(None, "Units that may not be donors.")
    simultaneous: bool = _option(
        False, "Each unit is measured under control and one other arm in the same periods."
    )
    where: dict[Column, LabelList] | None = _option(
        None, "Keep only the rows in which each of these columns has this value, or one of these."
    )
    periods: Span | None = _option(None, "Keep only the periods from the first to the last.")
    layout: Literal["auto", "long", "wide", "periods_across", "periods_down"] = _option(
        "auto", "One row per unit and period (long), or one row or column per unit (wide)."
    )
    aggregate: Literal["mean", "sum", "median", "min", "max"] | None = _option(
        None, "How to combine the outcomes of rows that share a unit and period."
    )
    row_weight: Column | None = _option(
        None, "A column, such as survey weights, that weighs the rows in `aggregate` = mean."
    )
    absent: Literal["missing", "zero"] | None = _option(
        None, "What the outcome is where a unit has no row for a period; missing by default."
    )
    time_order: LabelList | None = _option(None, "Every period label, earliest first.")
    dayfirst: bool | None = _option(
        None, "Whether 01/02/2024 is 1 February; by default the whole column decides."
    )
    decimal: Literal[".", ","] | None = _option(
        None, "The decimal mark in numbers kept as text; by default the whole column decides."
    )
    na_values: LabelList | None = _option(
        None, "More spellings of a missing outcome or covariate, such as -999."
    )
    flags: bool = _option(False, "Read numbers that carry footnote letters, such as 21.8 p.")
    replace: ByLabel | None = _option(
        None, "The number that each other mark stands for, such as 0 for a dash."
    )
    separator: str | None = _option(
        None, "The character between fields, or 'tab' or 'space'; detected by default."
    )
    encoding: str | None = _option(None, "The text encoding, such as cp1250; detected by default.")
    sheet: Annotated[str | int | None, BeforeValidator(as_typed)] = _option(
        None, "The workbook's sheet, by name or counting from 1; or the file in a zip."
    )
    header_row: int | None = _option(
        None, "The row with the column names, from 1; detected by default.", ge=1, le=10**7
    )
    keep_summaries: bool = _option(
        False, "Read rows and columns named Total, Mean and the like as units."
    )
    max_cells: int = _option(
        250_000_000,
        "The most units x periods x (outcomes + covariates) to allocate.",
        ge=1,
        le=10**15,
    )
    max_bytes: int = _option(2**32, "The largest file to read, once decompressed.", ge=1, le=10**15)

    @model_validator(mode="before")
    @classmethod
    def _add_usual_roles(cls, table: Any) -> Any:
        if not isinstance(table, Mapping) or not isinstance(table.get("dataset"), str):
            return table
        if table.get("path") is not None:
            raise PanelweaveError("`path` and `dataset` both say where the data is. Give one.")
        return registry.find("dataset", table["dataset"])().with_roles(table)

    @model_validator(mode="after")
    def _check_treatment(self) -> Self:
        ways = "treatment", "adoption", "treated"
        given = [f"`{key}`" for key in ways if getattr(self, key) is not None]
        if len(given) > 1:
            raise PanelweaveError(f"{given[0]} and {given[1]} both say who is treated. Give one.")
        if (self.treated is None) != (self.start is None):
            raise PanelweaveError(
                "`treated` and `start` go together: the treated units and their first treated "
                "period."
            )
        if self.end is not None and self.treated is None:
            raise PanelweaveError(
                "`end` needs `treated` and `start`. For units that stop at different times, give "
                "a 0/1 column as `treatment`."
            )
        if self.anticipation and (not given or self.simultaneous):
            raise PanelweaveError(
                "`anticipation` needs a treatment that starts at some period. Give `treatment`, "
                "`adoption` or `treated`, without `simultaneous`."
            )
        if self.never is not None and self.adoption is None:
            raise PanelweaveError("`never` lists values of `adoption`. Give that, or leave it out.")
        return self

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if isinstance(self.time, list) and len(self.time) != 2:
            raise PanelweaveError(
                "`time` is one column, or two: a year, and its week, month or quarter."
            )
        for role in "spend", "denominator":
            if set(self.columns(role)) & set(self.columns("outcome")):
                raise PanelweaveError(f"`{role}` names the outcome. Give it its own column.")
        if self.denominator is not None and (
            self.aggregate not in (None, "sum", "mean") or self.transform == "logged"
        ):
            raise PanelweaveError(
                "`denominator` divides an amount by another, so rows can only be combined by sum "
                'or mean, and the outcome cannot be "logged".'
            )
        if self.simultaneous:
            self.refuse_options("`simultaneous` data, which has no time before", "predictors")
        if self.row_weight is not None and self.aggregate != "mean":
            raise PanelweaveError(
                '`row_weight` weighs the rows of a mean. Set `aggregate` to "mean".'
            )
        if self.absent == "zero" and self.simultaneous:
            raise PanelweaveError(
                "With `simultaneous`, an absent row has no arm. Write the zeros out, and leave "
                "out `absent`."
            )
        for key, used in ("control", self.control is not None), ("simultaneous", self.simultaneous):
            if used and self.treatment is None:
                raise PanelweaveError(f"`{key}` needs `treatment`, the column of arms.")
        for key in "outcome", "treatment", "treated", "donors", "time_order":
            if isinstance(value := getattr(self, key), list | dict) and not value:
                raise PanelweaveError(f"`{key}` is an empty list. Name at least one.")
        treatments, outcomes = self.columns("treatment"), self.columns("outcome")
        if len(treatments) > 1 and (len(treatments) != len(outcomes) or self.simultaneous):
            raise PanelweaveError(
                f"`treatment` names {len(treatments)} columns. Give one column, or, without "
                f"`simultaneous`, one for each of the {len(outcomes)} in `outcome`."
            )
        return self

    def file(self) -> str | None:
        """The file to read: `path`, or that of the `dataset`, which is fetched if need be."""
        return self.path if self.dataset is None else str(Dataset.build(self.dataset).fetch())

    def columns(self, *roles: str) -> list[str]:
        """The columns named for some roles; for all of them by default."""
        names: list[str] = []
        for role in roles or _COLUMN_ROLES:
            value = getattr(self, role)
            if role == "predictors":
                names += dict.fromkeys(predictor.column for predictor in value)
            elif isinstance(value, str):
                names.append(value)
            elif isinstance(value, list | dict):
                names += value
        return names

    def column(self, role: str) -> str | None:
        """The first column named for a role, if any is."""
        return next(iter(self.columns(role)), None)

    def refuse_options(self, source: str, *keys: str) -> None:
        """Refuse options that would have no effect on this kind of source."""
        for key in keys:
            value, default = getattr(self, key), type(self).model_fields[key].default
            if isinstance(value, np.ndarray) or value != default:
                raise PanelweaveError(f"`{key}` does not apply to {source}. Leave it out.")

    def arrays(self) -> list[str]:
        """The roles that were given as arrays."""
        return [role for role in _COLUMN_ROLES if isinstance(getattr(self, role), np.ndarray)]

    def to_config(self) -> dict[str, Any]:
        """Every key as plain data, with null in place of an array."""
        return Options.to_config(self.model_copy(update=dict.fromkeys(self.arrays())))
