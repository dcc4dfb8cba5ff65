"""The words and colours by which plots name units, arms, intervals and scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib import colormaps, colors

from panelweave import Result
from panelweave.toolkit import (
    Colour,
    EstimandView,
    Index,
    interval_name,
    label_text,
    outcome_name,
    percent_of,
)

MARKERS = "osD^vP<X>"
MOST_NAMED = 60
"""The longest list whose rows each get a name."""


def unit_name(result: Result, unit: Any) -> str:
    """A unit for a title, where a bare number would say nothing: 'store 5'."""
    column = result.config["data"].get("unit") or "unit"
    return unit if isinstance(unit, str) else f"{column} {label_text(unit)}"


def row_names(estimand: EstimandView, rows: pd.DataFrame) -> list[str]:
    """Each row's labels in words, or the estimand's name if it has none."""
    names = []
    for labels in rows[["group", "time", "arm"]].to_numpy(object):
        telling = [label_text(label) for label in labels if label not in (None, estimand.of)]
        names.append(", ".join(telling) or estimand.name)
    return names


def level_text(result: Any) -> str:
    return f"{100 * result.about['level']:g}%"


def interval_label(result: Any, *, is_level: bool, unbounded: bool = False) -> str:
    """The legend's entry for intervals. Only those of outcomes, not effects, come in two kinds."""
    covers = result.config.get("variance", {}).get("interval") if is_level else None
    subject = {"mean": " for the expected outcome", "outcome": " for the outcome"}.get(
        str(covers), ""
    )
    two_sided = result.about.get("alternative", "two-sided") == "two-sided"
    return interval_name(result) + subject + " (some unbounded)" * (unbounded and two_sided)


def effect_units(result: Result) -> str:
    """The units of `in_effect_units`: 'sales', or 'percent of sales' if logs were fitted."""
    return percent_of(result) if result.about.get("transform") else outcome_name(result)


def time_name(result: Result) -> str:
    """The name of the data's time column, or columns."""
    return " and ".join(map(str, np.ravel(result.config["data"].get("time") or "period")))


def in_effect_units(result: Result, rows: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The rows with some columns of differences as percents, if they are differences of logs."""
    if not result.about.get("transform"):
        return rows
    logs = rows[list(columns)]
    with np.errstate(over="ignore"):
        percents = logs.mask(logs.abs() < np.inf, 100 * np.expm1(logs))
    return rows.assign(**{column: percents[column] for column in columns})


def arm_codes(result: Result, rows: pd.DataFrame) -> Index:
    """Each row's place among the arms, 0 for control."""
    codes, arms = rows["arm"].factorize()
    order = [label_text(arm) for arm in result.about["arms"]]
    return np.array([order.index(label_text(arm)) for arm in arms], np.intp).take(codes)


def distinct_colours(count: int) -> Sequence[str]:
    """Colours of the palette, or of a continuous scale if it has too few."""
    palette = tuple(Colour)[:8]
    if count <= len(palette):
        return palette[:count]
    return [*map(colors.to_hex, colormaps["viridis"](np.linspace(0, 1, count)))]


def line_colours(count: int) -> Sequence[str]:
    """`distinct_colours` without yellow, which vanishes on white."""
    return [colour for colour in distinct_colours(count + 1) if colour != Colour.YELLOW][:count]


def arm_colours(result: Result) -> dict[str, str]:
    """Each arm's colour by its label as text: grey for control."""
    arms = [label_text(arm) for arm in result.about["arms"]]
    control = Colour.GREY if len(arms) > 1 else Colour.BLUE
    return dict(zip(arms, [control, *distinct_colours(len(arms) - 1)], strict=True))
