"""The words and colours by which plots name units, arms, intervals and scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelweave import Result
from panelweave.toolkit import Colour, Index, label_text

MARKERS = "osD^vP<X>"
MOST_NAMED = 60
"""The longest list whose rows each get a name."""


def unit_name(result: Result, unit: Any) -> str:
    """A unit for a title, where a bare number would say nothing: 'store 5'."""
    column = result.config["data"].get("unit") or "unit"
    return unit if isinstance(unit, str) else f"{column} {label_text(unit)}"


def level_text(result: Result) -> str:
    return f"{100 * result.about['level']:g}%"


def interval_label(result: Result, *, is_level: bool, unbounded: bool = False) -> str:
    """The legend's entry for intervals. Only those of outcomes, not effects, come in two kinds."""
    if result.about.get("alternative", "two-sided") != "two-sided":
        return f"{level_text(result)} one-sided bound"
    covers = result.config.get("variance", {}).get("interval") if is_level else None
    subject = {"mean": " for the expected outcome", "outcome": " for the outcome"}.get(covers, "")
    return f"{level_text(result)} interval{subject}{' (some unbounded)' * unbounded}"


def effect_units(result: Result) -> str:
    """The units of `in_effect_units`: 'sales', or 'percent of sales' if logs were fitted."""
    outcome, transform = result.about["outcome"], result.about.get("transform")
    return f"percent of {'1 + ' * (transform == 'log1p')}{outcome}" if transform else str(outcome)


def in_effect_units(result: Result, rows: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The rows with some columns of differences as percents, if they are differences of logs."""
    if not result.about.get("transform"):
        return rows
    logs = rows[list(columns)]
    with np.errstate(over="ignore"):
        percents = logs.mask(np.isfinite(logs), 100 * np.expm1(logs))
    return rows.assign(**{column: percents[column] for column in columns})


def arm_codes(result: Result, rows: pd.DataFrame) -> Index:
    """Each row's place among the arms, 0 for control."""
    codes, arms = rows["arm"].factorize()
    order = [label_text(arm) for arm in result.about["arms"]]
    return np.array([order.index(label_text(arm)) for arm in arms], np.intp).take(codes)


def distinct_colours(count: int) -> Sequence[str]:
    """Colours of the palette, or of a continuous scale if it has too few."""
    from matplotlib import colormaps, colors

    palette = tuple(Colour)[:8]
    if count <= len(palette):
        return palette[:count]
    return [*map(colors.to_hex, colormaps["viridis"](np.linspace(0, 1, count)))]


def arm_colours(result: Result) -> dict[str, str]:
    """Each arm's colour by its label as text: grey for control."""
    arms = [label_text(arm) for arm in result.about["arms"]]
    control = Colour.GREY if len(arms) > 1 else Colour.BLUE
    return dict(zip(arms, [control, *distinct_colours(len(arms) - 1)], strict=True))
