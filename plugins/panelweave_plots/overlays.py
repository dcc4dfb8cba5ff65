"""Several fits in one plot."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from panelweave import Canvas, PanelweaveError, Result
from panelweave.toolkit import (
    Colour,
    EstimandView,
    TimeAxis,
    interval_name,
    label_text,
    outcome_name,
    plain_label,
    wrapped_label,
)
from panelweave_plots.cohorts import mark_spell
from panelweave_plots.intervals import (
    bounded_ends,
    draw_points,
    leads_label,
    series_rows,
    zero_line,
)
from panelweave_plots.labels import MARKERS, MOST_NAMED, line_colours, row_names, time_name

_DASHES = ("--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))


def _shared_and_own(facts: Mapping[str, Iterable[str]]) -> tuple[list[str], dict[str, str]]:
    """Split facts about each fit into those true of all, and legend entries with the rest.

    So fits on other scales or at other levels never pass for alike.
    """
    table = np.array([list(own) for own in facts.values()], object)
    differs = np.array([len(set(column) - {""}) > 1 for column in table.T])
    shared = [
        "" if varies else max(column) for column, varies in zip(table.T, differs, strict=True)
    ]
    entries = {}
    for title, row in zip(facts, table, strict=True):
        own = ", ".join(filter(None, row[differs]))
        entries[title] = plain_label(title, 30) + (f" ({plain_label(own, 50)})" if own else "")
    return shared, entries


def _facts(views: Mapping[str, EstimandView]) -> tuple[list[str], dict[str, str]]:
    """The measure, the kind of interval and the kind of leads."""
    return _shared_and_own(
        {
            title: (
                view.measure(),
                interval_name(view.result) if view.tidy["lower"].notna().any() else "",
                leads_label(view),
            )
            for title, view in views.items()
        }
    )


def _in_time_order(*tables: pd.DataFrame) -> TimeAxis:
    """An axis with the periods of all tables. Words keep the order of the longest table."""
    longest_first = sorted(tables, key=lambda rows: -rows["time"].nunique())
    periods = list(dict.fromkeys(time for rows in longest_first for time in rows["time"]))
    if not any(isinstance(period, str) for period in periods):
        with suppress(TypeError):
            periods.sort()
    return TimeAxis(periods)


def _styled(
    tables: Mapping[str, pd.DataFrame], entries: Mapping[str, str], *, zero: bool
) -> tuple[Iterator[tuple[pd.DataFrame, float, dict[str, Any]]], Any]:
    """Each fit's rows, offset within a step and style; and the limits for unbounded intervals."""
    rows, limits = bounded_ends(pd.concat(tables.values(), keys=list(tables)), zero=zero)
    offsets = (np.arange(len(tables)) - (len(tables) - 1) / 2) * min(0.2, 0.7 / len(tables))
    looks = zip(tables, offsets, line_colours(len(tables)), cycle(MARKERS))
    return (
        (
            rows.loc[[title]].droplevel(0),
            float(offset),
            {"color": colour, "marker": marker, "label": entries[title]},
        )
        for title, offset, colour, marker in looks
    ), limits


def _name_intervals(axes: Axes, interval: str) -> None:
    if interval:
        axes.plot([], [], color=Colour.GREY, linewidth=1, label=interval)


def overlay_series(views: Mapping[str, EstimandView], canvas: Canvas) -> None:
    """Estimates along time, with each fit's points a little to the side of the others'."""
    axes, first = canvas.axes(), next(iter(views.values()))
    tables = {title: series_rows(view) for title, view in views.items()}
    time_axis, ((measure, interval, leads), entries) = (
        _in_time_order(*tables.values()),
        _facts(views),
    )
    fits, limits = _styled(tables, entries, zero=not first.is_level)
    for rows, offset, style in fits:
        size = np.clip(45 * canvas.width / len(time_axis.x) / len(tables), 2, 4)
        draw_points(axes, time_axis, rows, canvas, "", offset * time_axis.step, ms=size, **style)
    _name_intervals(axes, interval)
    if not first.is_level:
        zero_line(axes)
    if first.layout == "event_time":
        times = sorted({time for rows in tables.values() for time in rows["time"]})
        if times[0] < 0 <= times[-1]:
            time_axis.mark_start(axes, next(time for time in times if time >= 0))
    if limits is not None:
        axes.set_ylim(*limits)
    time_axis.label_axis(axes, canvas.width)
    name = plain_label(first.headings()["time"].replace("Periods", "periods"), 30)
    axes.set_xlabel(f"{name}; {leads}" if leads else name)
    canvas.label_values(measure or "estimate")


def overlay_lists(views: Mapping[str, EstimandView], canvas: Canvas) -> None:
    """A line for each label, with a dot for each fit; or a line for each fit, if it has one row."""
    first, ((measure, interval, _), entries) = next(iter(views.values())), _facts(views)
    tables = {title: view.rows() for title, view in views.items()}
    by_fit = all(len(rows) == 1 for rows in tables.values())
    by_fit &= len({row_names(views[title], rows)[0] for title, rows in tables.items()}) == 1
    for title, rows in tables.items():
        names = [plain_label(name, 30) for name in row_names(views[title], rows)]
        tables[title] = rows.assign(name=entries[title] if by_fit else names)
    lines = pd.Index(pd.concat(tables.values())["name"].unique())
    if len(lines) > MOST_NAMED:
        raise PanelweaveError(
            f"An overlay lists at most {MOST_NAMED} rows, and {first.name!r} has {len(lines):,}. "
            "Choose another `estimand`, or plot each result alone."
        )
    axes = canvas.axes(1.6 + len(lines) * (0.25 if by_fit else 0.08 + 0.1 * len(tables)))
    fits, limits = _styled(tables, entries, zero=not first.is_level)
    for rows, offset, style in fits:
        y = lines.get_indexer(pd.Index(rows["name"])) + (0 if by_fit else offset)
        axes.plot(rows["estimate"], y, linestyle="", ms=4, zorder=3, **style)
        axes.hlines(y, rows["lower"], rows["upper"], style["color"], lw=1)
    if by_fit:
        for line in axes.lines:
            line.set_label("")
        axes.plot([], [], "o", color=Colour.GREY, ms=4, label="estimate")
    _name_intervals(axes, interval)
    if not first.is_level:
        zero_line(axes, vertical=True)
    if limits is not None:
        axes.set_xlim(*limits)
    axes.set_yticks(range(len(lines)), lines)
    axes.set_ylim(len(lines) - 0.4, -0.6)
    axes.set_xlabel(wrapped_label(measure or "estimate", 0.6 * canvas.width))


def overlay_paths(
    results: Mapping[str, Result], paths: Mapping[str, pd.DataFrame], canvas: Canvas
) -> None:
    """Each fit's counterfactual beside the observed path, which is drawn once if they share it."""
    (outcome,), entries = _shared_and_own({t: [outcome_name(fit)] for t, fit in results.items()})
    time_axis = _in_time_order(*paths.values())
    rows = pd.concat([path.assign(fit=title) for title, path in paths.items()], ignore_index=True)
    # Fits of one cohort each share a panel, even if they start at different times.
    single = all(path["cohort"].nunique() == 1 for path in paths.values())
    cohorts = rows.groupby(np.zeros(len(rows)) if single else rows["cohort"], sort=False)
    colours = dict(zip(paths, line_colours(len(paths)), strict=True))
    dashes = dict(zip(paths, cycle(_DASHES)))
    panels = canvas.panels(len(cohorts))
    for axes, (cohort, panel_rows) in zip(panels, cohorts, strict=True):
        observed = panel_rows.groupby("time", sort=False)["observed"]
        if shared := np.allclose(observed.min(), observed.max(), 1e-9, 0, equal_nan=True):
            path = observed.first()
            path = path.iloc[np.argsort(time_axis.at(path.index))]
            time_axis.line(axes, path.index, path, color=Colour.INK, label="observed")
        for title, own in panel_rows.groupby("fit", sort=False):
            colour, entry = colours[str(title)], entries[str(title)]
            if not shared:
                label = f"observed, {entry}"
                time_axis.line(axes, own["time"], own["observed"], color=colour, label=label)
            style = {"color": colour, "linestyle": dashes[str(title)], "label": entry}
            time_axis.line(axes, own["time"], own["counterfactual"], **style)
            mark_spell(results[str(title)], axes, time_axis, own)
        if not single:
            canvas.name_panel(axes, f"treated from {label_text(cohort)}")
        time_axis.label_axis(axes, canvas.panel_width)
    if len(panels) == 1:
        panels[0].set_xlabel(plain_label(time_name(next(iter(results.values()))), 30))
    canvas.label_values(outcome or "outcome")
