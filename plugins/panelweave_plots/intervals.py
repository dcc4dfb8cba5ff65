"""Drawing estimates with their intervals: along time, or as a list."""

from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from panelweave import Canvas, Plot
from panelweave.toolkit import Colour, EstimandView, Floats, TimeAxis, plain_label
from panelweave_plots.labels import interval_label, level_text
from panelweave_plots.selection import with_note

_MOST_BARS = 60
"""Past this many periods, a line in a shaded band replaces dots with bars."""
_PHASES = {
    "after end": (Colour.VERMILION, "s"),
    "anticipation": (Colour.GREEN, "D"),
    "base period": (Colour.GREY, "o"),
}


def zero_line(axes: Axes, *, vertical: bool = False) -> None:
    (axes.axvline if vertical else axes.axhline)(0, color=Colour.GREY, linewidth=0.8, zorder=1)


def bounded_ends(rows: pd.DataFrame, *, zero: bool = True) -> tuple[pd.DataFrame, Floats | None]:
    """Infinite ends moved past the limits that are returned, so they run off the axis."""
    ends = [name for name in rows.columns if name.endswith(("lower", "upper"))]
    if not np.isinf(rows[ends].to_numpy(float)).any():
        return rows, None
    values = rows[[*ends, *rows.columns.intersection(["estimate", "observed"])]].to_numpy(float)
    finite = np.append(values[np.isfinite(values)], [0.0] * zero)
    span = np.ptp(finite) or 1.0
    limits = np.array([finite.min() - 0.2 * span, finite.max() + 0.2 * span])
    moved = {name: rows[name].clip(limits[0] - span, limits[1] + span) for name in ends}
    return rows.assign(**moved), limits


def series_rows(estimand: EstimandView, *, bands: bool = False) -> pd.DataFrame:
    """An estimand's rows in time order, with a `phase` if some lie outside the treatment."""
    rows = estimand.rows(bands=bands).rename(columns={"group": "phase"})
    if estimand.layout == "event_time":
        rows = rows.astype({"time": int}).sort_values("time", kind="stable")
    elif rows["phase"].notna().any() and len(paths := Plot.table(estimand.result, "paths")):
        places = pd.Index(paths["time"].unique()).get_indexer(pd.Index(rows["time"].tolist()))
        rows = rows.iloc[np.argsort(places, kind="stable")]
    ends = ["band_lower", "band_upper"] if "band_lower" in rows else []
    phase = ["phase"] * bool(rows["phase"].isin(_PHASES).any())
    return with_note(rows[["time", "estimate", "lower", "upper", *ends, *phase]])


def draw_points(
    axes: Axes,
    time_axis: TimeAxis,
    rows: pd.DataFrame,
    canvas: Canvas,
    interval: str = "",
    offset: Any = 0.0,
    **style: Any,
) -> None:
    """Dots with bars, `offset` to the side; or, over many periods, a line in a shaded band."""
    style = {"marker": "o", "label": "estimate", "zorder": 3, **style}
    times, colour = rows["time"], style["color"]
    interval = interval if rows["lower"].notna().any() else ""
    if len(time_axis.x) <= _MOST_BARS:
        style.setdefault("ms", min(4, 30 * canvas.panel_width / len(time_axis.x)))
        x = time_axis.at(times) + offset
        axes.plot(x, rows["estimate"], linestyle="", **style)
        axes.vlines(x, rows["lower"], rows["upper"], colour, label=interval, lw=1)
    else:
        del style["marker"]
        time_axis.line(axes, times, rows["estimate"], linewidth=1.2, **style)
        shade(axes, time_axis.broken(times, rows["lower"], rows["upper"]), colour, 0.25, interval)


def draw_series(estimand: EstimandView, rows: pd.DataFrame, canvas: Canvas) -> Axes:
    """Estimates along `time`, with their intervals and any simultaneous band."""
    axes, result, is_level = canvas.axes(), estimand.result, estimand.is_level
    rows, limits = bounded_ends(rows, zero=not is_level)
    time_axis = TimeAxis(rows["time"])
    interval = interval_label(result, is_level=is_level, unbounded=limits is not None)
    phases = rows["phase"].fillna("") if "phase" in rows else pd.Series("", rows.index)
    if not is_level:
        zero_line(axes)
    # Where some units are still treated and others no longer, a time has two estimates.
    sides = np.where(phases == "", -0.15, 0.15) * time_axis.step
    nudge = pd.Series(sides, rows.index).where(rows["time"].duplicated(keep=False), 0)
    for phase, points in rows.groupby(phases):
        colour, marker = _PHASES.get(str(phase), (Colour.BLUE, "o"))
        style = {"color": colour, "marker": marker, "label": phase or "estimate"}
        label = "" if phase else interval
        draw_points(axes, time_axis, points, canvas, label, nudge[points.index], **style)
    if "band_lower" in rows:
        reach = rows.groupby("time").agg({"band_lower": "min", "band_upper": "max"})
        ends = time_axis.broken(reach.index, reach["band_lower"], reach["band_upper"])
        shade(axes, ends, Colour.BLUE, 0.14, f"{level_text(result)} simultaneous band")
    if limits is not None:
        axes.set_ylim(*limits)
    label_series(estimand, time_axis, axes, canvas)
    return axes


def leads_label(estimand: EstimandView) -> str:
    """Which kind of estimates an event study has before time 0; nothing if it has none."""
    if estimand.layout != "event_time" or not (estimand.tidy["time"] < 0).any():
        return ""
    return "held-out leads" if estimand.options.get("leads") == "held_out" else "fitted leads"


def label_series(estimand: EstimandView, time_axis: TimeAxis, axes: Axes, canvas: Canvas) -> None:
    time_axis.label_axis(axes, canvas.width)
    name = plain_label(estimand.headings()["time"].replace("Periods", "periods"), 30)
    axes.set_xlabel(f"{name}; {leads}" if (leads := leads_label(estimand)) else name)
    canvas.label_values(estimand.measure())


def shade(axes: Axes, ends: list[Floats], colour: str, alpha: float, label: str = "") -> None:
    x, lower, upper = ends
    axes.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, label=label)
