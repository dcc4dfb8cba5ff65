"""The arm of every cell, from adoption dates or from a list of units, a start and an end."""

from collections.abc import Callable

import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.data.calendars.timeline import Timeline, as_number
from panelweave.data.roles.treatment import MOST_ARMS
from panelweave.data.spec import DataConfig
from panelweave.data.table import fold
from panelweave.data.values.labels import find, lookup, select
from panelweave.data.values.numbers import MISSING
from panelweave.numerics.arrays import Floats, Index, Names

_NEVER = MISSING | {"never", "inf", "+inf", "infinity", "\u221e"}


def adoption_steps(
    labels: Names,
    timeline: Timeline,
    spec: DataConfig,
    notes: list[str],
    owner: Callable[[int], str],
) -> Floats:
    """The calendar step of each adoption label, infinite for never. `owner` says where one stands.

    A step after the last period is given as far as `anticipation` makes it matter.
    """
    periods, never = timeline.calendar.labels, lookup(spec.never or ())
    steps = np.full(len(labels), np.inf)
    moved: dict[str, list[str]] = {}
    for place, label in enumerate(labels.tolist()):
        if fold(label) in _NEVER or find(label, never) is not None:
            continue
        column, exact = timeline.locate(label) or (None, False)
        if as_number(label) == 0:
            if not exact:
                continue
            if spec.never is None:
                text = (
                    f"`adoption` is 0 in {owner(place)}, which is read as treated from period 0. "
                    "Many files use 0 for never treated: if this one does, the estimate is wrong, "
                    'so set `never = 0`. If 0 is a period, set `never = "blank"`.'
                )
                notes.append(Note("adoption_zero", text))
        if column is None:
            raise PanelweaveError(
                f"adoption: {label_text(label)!r} in {owner(place)} is not a period like "
                f"{label_text(periods[0])!r}. Give the first treated period, or leave it empty "
                "for never."
            )
        if column < len(periods):
            steps[place] = timeline.calendar.steps[column]
        else:
            ahead = timeline.steps_ahead(label, spec.anticipation)
            steps[place] = timeline.calendar.steps[-1] + ahead
        if not exact:
            effect = "between periods; treatment starts in the next period"
            if column == 0:
                effect = "before the first period; those units are treated throughout"
            elif column == len(periods):
                effect = "after the last period; those units count as never treated"
                if ahead <= spec.anticipation:
                    continue  # `without_late_adopters` reports these
            moved.setdefault(effect, []).append(label_text(label))
    if moved and not ((steps > 0) & (steps <= timeline.calendar.steps[-1])).any():
        raise PanelweaveError(
            f"No unit starts treatment between {label_text(periods[0])} and "
            f"{label_text(periods[-1])}: `adoption` holds {listing(map(label_text, labels))}. Give "
            "first treated periods on the scale of `time`, or a 0/1 column as `treatment`."
        )
    for effect, dates in moved.items():
        notes.append(Note("adoption_moved", f"Adoption in {listing(dates)} falls {effect}."))
    return steps


def listed_arms(
    spec: DataConfig, units: Names, timeline: Timeline, notes: list[str]
) -> tuple[Index, tuple[str, ...]]:
    """The arms (1, N, T) under `treated`, `start` and `end`, and their names."""
    treated_periods = _listed_periods(spec, timeline, notes)
    members = spec.treated if isinstance(spec.treated, dict) else {"treated": spec.treated or []}
    names = "control", *members
    if len(set(map(fold, names))) < len(names) or len(names) > MOST_ARMS:
        raise PanelweaveError(
            f"treated: give fewer than {MOST_ARMS} arms, with names that differ from each other "
            f"and from 'control'; got {listing(members)}."
        )
    arms = np.zeros((1, len(units), len(timeline.calendar.labels)), np.int8)
    for code, (name, labels) in enumerate(members.items(), 1):
        if not (rows := select(labels, units, "treated")).any():
            raise PanelweaveError(f"treated: the arm {name!r} has no unit. Name at least one.")
        if (twice := rows & arms[0].any(axis=1)).any():
            raise PanelweaveError(f"treated: two arms have {listing(units[twice])}. Keep one.")
        arms[0, rows, treated_periods] = code
    return arms, names


def _listed_periods(spec: DataConfig, timeline: Timeline, notes: list[str]) -> slice:
    """The columns from `start` to `end`."""
    periods, extent = timeline.calendar.labels, timeline.extent()
    column, exact = timeline.locate(spec.start) or (0, False)
    if not exact and column in (0, len(periods)):
        raise PanelweaveError(
            f"start: {spec.start!r} is not one of {extent}. Give the first treated one."
        )
    if not exact:
        text = f"`start` {spec.start} falls between periods; treatment starts in "
        notes.append(Note("start_moved", f"{text}{label_text(periods[column])}."))
    last = len(periods) - 1 if spec.end is None else timeline.last(spec.end)
    if last is None:
        raise PanelweaveError(
            f"end: {spec.end!r} is not one of {extent}. Give the last treated one."
        )
    if last < column:
        raise PanelweaveError(
            f"end: {spec.end!r} comes before the first treated period, "
            f"{label_text(periods[column])}. Give the last treated one."
        )
    if spec.end is not None and timeline.locate(spec.end) != (last, True):
        text = f"With `end` {spec.end}, the last treated period is {label_text(periods[last])}."
        notes.append(Note("end_moved", text))
    return slice(column, last + 1)


def absorbing(starts: Floats, steps: Index) -> Index:
    """(1, N, T): arms for units that stay treated from their first treated step."""
    if (starts > steps[-1]).all():
        raise PanelweaveError(
            "No unit is treated: `adoption` holds no date within the panel's periods. Check that "
            "it is on the same scale as `time`."
        )
    arms: Index = (steps >= starts[:, None]).view(np.int8)[None]
    return arms


def first_steps(arms: Index, steps: Index) -> Floats:
    """Each unit's first treated step in the target layer, infinite for never."""
    treated = arms[0] != 0
    first: Floats = np.where(treated.any(axis=1), steps[treated.argmax(axis=1)], np.inf)
    return first


def without_late_adopters(panel: Panel, starts: Floats, notes: list[str]) -> Panel:
    """Keep units that adopt after the end, but anticipate it before, from serving as controls.

    They are left out. If they are the only controls, the periods in which they react are.
    """
    pattern, steps = panel.pattern, panel.labels.calendar.steps
    onsets = starts - panel.labels.anticipation
    late = (starts > steps[-1]) & (onsets <= steps[-1])
    if not late.any():
        return panel
    why = "adopt after the last period but, with `anticipation`, may react before it ends"
    unaffected = np.flatnonzero(steps < onsets[late].min())
    if late[pattern.controls].all() and (pattern.adoption < len(unaffected)).any():
        periods = listing(map(label_text, panel.labels.periods[len(unaffected) :]))
        text = f"Left out the periods {periods}: the only controls, {pattern.name(late)}, {why}."
        kept = panel.during(unaffected)
    else:
        text = f"Left out {pattern.name(late)}: they {why}, so they are no controls."
        kept = panel.take(np.flatnonzero(~late))
    notes.append(Note("late_adopters", text))
    return kept.with_outcomes(kept.outcomes)
