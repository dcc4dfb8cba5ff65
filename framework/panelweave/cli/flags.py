"""The flags that several commands share."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from panelweave.core.errors import PanelweaveError

_LISTS = {
    "time": "The column that names the periods; or a year and its week, month or quarter.",
    "outcome": "The outcome column; more are layers to pool.",
    "treatment": "A 0/1 column or one of arm names; or one per outcome.",
    "treated": "Instead of --treatment: the treated units, with --start.",
    "covariates": "Columns to adjust for.",
    "baseline": "Columns that describe each unit before treatment.",
    "predictors": "Means to match on: COLUMN=FIRST..LAST, COLUMN=PERIOD or COLUMN.",
    "never": "Values of --adoption that mean never, such as 0.",
    "periods": "Keep only the periods FIRST..LAST.",
    "donors": "The only units that may be donors.",
    "exclude-donors": "Units that may not be donors.",
    "time-order": "Every period label, earliest first.",
    "na-values": "More spellings of missing.",
}
_SINGLES = {
    "dataset": "Instead of DATA: a named data set; see `panelweave data`.",
    "unit": "The column that names the units.",
    "control": "The untreated arm, when the treatment holds arm names.",
    "adoption": "Instead of --treatment: a column of first treated periods.",
    "start": "The first treated period of the --treated units.",
    "end": "Their last treated period, if treatment stops.",
    "anticipation": "How many periods early units may react.",
    "transform": "Fit the outcome's log or log1p; logged if it is a log already.",
    "spend": "What the treatment cost: a column, or one total.",
    "denominator": "A column that divides the outcome to give a rate.",
    "weight": "A column of unit weights.",
    "cluster": "A column of clusters to resample.",
    "layout": "long, wide, periods_across or periods_down.",
    "aggregate": "Combine repeated rows: mean, sum, median, min or max.",
    "row-weight": "A column that weighs the rows in --aggregate mean.",
    "absent": "The outcome where there is no row: missing or zero.",
    "separator": "The character between fields.",
    "decimal": "The decimal mark.",
    "encoding": "The text encoding.",
    "sheet": "The workbook's sheet.",
    "header-row": "The row with the column names.",
    "max-bytes": "The largest file to read.",
    "max-cells": "The largest panel to allocate.",
}
_TABLES = {
    "where": ("COLUMN=VALUE", "Keep only such rows; repeatable."),
    "replace": ("TEXT=NUMBER", "Read a mark as a number; repeatable."),
}


def _all[Command: Callable[..., Any]](
    *options: Callable[[Command], Command],
) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def data_flags[Command: Callable[..., Any]](command: Command) -> Command:
    """A flag for each key of `[data]`."""
    first = "dataset", "unit", "time", "outcome", "treatment", "control", "adoption", "treated"
    helps = dict.fromkeys([*first, "start", "end"], "") | _LISTS | _SINGLES
    return _all(
        *(
            click.option(f"--{name}", multiple=name in _LISTS, help=text)
            for name, text in helps.items()
        ),
        *(
            click.option(f"--{name}", multiple=True, metavar=form, help=text)
            for name, (form, text) in _TABLES.items()
        ),
        click.option("--flags", is_flag=True, default=None, help="Read numbers such as 21.8 p."),
        click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."),
        click.option("--keep-summaries", is_flag=True, default=None, help="Read totals as units."),
        click.option("--simultaneous", is_flag=True, default=None, help="Two arms at once."),
    )(command)


def data_table(path: str | None, flags: dict[str, Any]) -> dict[str, Any]:
    """The `[data]` table. A list is a repeated flag, or one flag with commas, quoted as in CSV."""
    table: dict[str, Any] = {"path": path}
    for key, value in flags.items():
        if key in _TABLES and value:
            table[key] = _pairs(key, value)
        elif isinstance(value, tuple) and value:
            items = (
                list(value) if len(value) > 1 else next(csv.reader(value, skipinitialspace=True))
            )
            table[key] = items[0] if len(items) == 1 else items
        elif value is not None and value != ():
            table[key] = value
    return table


def _pairs(key: str, settings: tuple[str, ...]) -> dict[str, Any]:
    """KEY=VALUE flags as a table. A key that is repeated has a list of values."""
    values: dict[str, list[str]] = {}
    for setting in settings:
        # A mark may hold an equals sign, as <=5 does, and so may a column's value.
        name, sign, value = (setting.rpartition if key == "replace" else setting.partition)("=")
        if not sign:
            raise PanelweaveError(f"--{key} takes {_TABLES[key][0]}; got {setting!r}.")
        values.setdefault(name, []).append(value)
    return {name: items if len(items) > 1 else items[0] for name, items in values.items()}


def set_flag[Command: Callable[..., Any]](command: Command) -> Command:
    """`--set`, which reaches the keys that have no flag of their own."""
    text = "Change any config key; repeatable."
    return click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help=text)(command)


def out_flag[Command: Callable[..., Any]](command: Command) -> Command:
    """`--out`, the folder to write to."""
    text = "A folder for the report and the tables."
    return click.option("--out", type=click.Path(path_type=Path), help=text)(command)


def run_flags[Command: Callable[..., Any]](command: Command) -> Command:
    """What `fit`, `run`, `compare` and `study` all take."""
    formats = click.Choice(["table", "json", "csv"])
    return _all(
        set_flag,
        click.option("--seed", type=int, help="The source of all random numbers."),
        click.option("--jobs", type=int, help="Worker processes; -1 for one per core."),
        click.option("--format", "style", type=formats, default="table", help="How to print."),
        out_flag,
    )(command)
