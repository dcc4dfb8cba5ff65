"""The arm of every cell, from adoption dates or from a list of units, a start and an end."""

from collections.abc import Callable

import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.data.calendars.timeline import Timeline, as_number
from panelweave.data.spec import DataConfig
from panelweave.data.table import fold
from panelweave.data.values.labels import select
from panelweave.data.values.numbers import MISSING
from panelweave.numerics.arrays import Index, Names

_NEVER = MISSING | {"never", "inf", "+inf", "infinity", "\u221e"}


def adoption_columns(
    labels: Names, timeline: Timeline, notes: list[str], owner: Callable[[int], str]
) -> Index:
    """The first treated column for each adoption label, T for never. `owner` names its place."""
    periods = timeline.calendar.labels
    columns = np.full(len(labels), len(periods))
    moved: dict[str, list[str]] = {}
    for place, label in enumerate(labels.tolist()):
        if fold(label) in _NEVER:
            continue
        column, exact = timeline.locate(label) or (None, False)
        if not exact and as_number(label) == 0:
            continue
        if column is None:
            raise PanelweaveError(
                f"adoption: {label_text(label)!r} in {owner(place)} is not a period like "
                f"{label_text(periods[0])!r}. Give the first treated period, or leave it empty "
                "for never."
            )
        columns[place] = column
        if not exact:
            effect = "between periods; treatment starts in the next period"
            if column == 0:
                effect = "before the first period; those units are treated throughout"
            elif column == len(periods):
                effect = "after the last period; those units count as never treated"
            moved.setdefault(effect, []).append(label_text(label))
    if moved and not ((columns > 0) & (columns < len(periods))).any():
        raise PanelweaveError(
            f"No unit starts treatment between {label_text(periods[0])} and "
            f"{label_text(periods[-1])}: `adoption` holds {listing(map(label_text, labels))}. Give "
            "first treated periods on the scale of `time`, or a 0/1 column as `treatment`."
        )
    notes += [f"Adoption in {listing(dates)} falls {effect}." for effect, dates in moved.items()]
    return columns


def listed_arms(spec: DataConfig, units: Names, timeline: Timeline, notes: list[str]) -> Index:
    """(1, N, T): arms under `treated`, `start` and `end`."""
    periods = timeline.calendar.labels
    run = f"the periods, which run from {label_text(periods[0])} to {label_text(periods[-1])}"
    column, exact = timeline.locate(spec.start) or (0, False)
    if not exact and column in (0, len(periods)):
        raise PanelweaveError(
            f"start: {spec.start!r} is not one of {run}. Give the first treated one."
        )
    if not exact:
        notes.append(
            f"`start` {spec.start} falls between periods; treatment starts in "
            f"{label_text(periods[column])}."
        )
    last = len(periods) - 1 if spec.end is None else timeline.last(spec.end)
    if last is None:
        raise PanelweaveError(f"end: {spec.end!r} is not one of {run}. Give the last treated one.")
    if last < column:
        raise PanelweaveError(
            f"end: {spec.end!r} comes before the first treated period, "
            f"{label_text(periods[column])}. Give the last treated one."
        )
    if spec.end is not None and timeline.locate(spec.end) != (last, True):
        final = label_text(periods[last])
        notes.append(f"With `end` {spec.end}, the last treated period is {final}.")
    arms = np.zeros((1, len(units), len(periods)), np.int8)
    arms[0, select(spec.treated or (), units, "treated"), column : last + 1] = 1
    return arms


def absorbing(first: Index, periods: int) -> Index:
    """(1, N, T): arms for units that stay treated from their first treated column."""
    if (first >= periods).all():
        raise PanelweaveError(
            "No unit is treated: `adoption` holds no date within the panel's periods. Check that "
            "it is on the same scale as `time`."
        )
    arms: Index = (np.arange(periods) >= first[:, None]).view(np.int8)[None]
    return arms
