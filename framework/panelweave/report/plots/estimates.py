"""Estimates with their intervals: along time, or as a list."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pydantic import Field

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.panel import label_text
from panelweave.fitting.record import Record
from panelweave.fitting.rows import LABELS
from panelweave.numerics.arrays import Floats
from panelweave.report.estimands import percent
from panelweave.report.holdings import estimates, held
from panelweave.report.plots.chart import Chart, label_values, noted, wrapped, zero_line
from panelweave.report.plots.clock import Clock
from panelweave.report.style import GREY, PALETTE, new_figure, plain

MOST_NAMED = 60
_MOST_BARS = 60
_LEVELS = ("arm_mean", "arm_path", "forecast")


def bounded_ends(rows: pd.DataFrame, *, zero: bool = True) -> tuple[pd.DataFrame, Floats | None]:
    """Infinite ends moved past the limits that are returned, so they run off the axis."""
    ends = [name for name in rows.columns if name.endswith(("lower", "upper"))]
    if not np.isinf(rows[ends].to_numpy(float)).any():
        return rows, None
    values = rows[[*ends, *rows.columns.intersection(["estimate", "observed"])]].to_numpy(float)
    known = np.append(values[np.isfinite(values)], [0.0] * zero)
    span = np.ptp(known) or 1.0
    limits = np.array([known.min() - 0.2 * span, known.max() + 0.2 * span])
    moved = {name: rows[name].clip(limits[0] - span, limits[1] + span) for name in ends}
    return rows.assign(**moved), limits


def interval_label(result: Record, limits: Floats | None) -> str:
    return f"{percent(result)} interval{'' if limits is None else ' (some unbounded)'}"


def series_figure(result: Record, rows: pd.DataFrame, width: float) -> Figure:
    """Estimates along `time`, with their intervals and any simultaneous band."""
    figure, (axes,) = new_figure(width=width)
    rows, limits = bounded_ends(rows)
    clock, few = Clock(rows["time"]), len(rows) <= _MOST_BARS
    time, label = rows["time"], interval_label(result, limits)
    zero_line(axes)
    dots = {"marker": "o", "ms": min(4, 30 * width / len(rows)), "linestyle": ""}
    style = dots if few else {"linewidth": 1.2}
    clock.line(axes, time, rows["estimate"], color=PALETTE[0], label="estimate", zorder=3, **style)
    if rows["lower"].notna().any():
        if few:
            axes.vlines(clock.at(time), rows["lower"], rows["upper"], PALETTE[0], label=label, lw=1)
        else:
            _shade(axes, clock.broken(time, rows["lower"], rows["upper"]), 0.3, label)
    if "band_lower" in rows:
        band = clock.broken(time, rows["band_lower"], rows["band_upper"])
        _shade(axes, band, 0.14, f"{percent(result)} simultaneous band")
    if limits is not None:
        axes.set_ylim(*limits)
    clock.label_axis(axes, width)
    return figure


def _shade(axes: Axes, series: list[Floats], alpha: float, label: str) -> None:
    x, lower, upper = series
    axes.fill_between(x, lower, upper, color=PALETTE[0], alpha=alpha, linewidth=0, label=label)


class Event(Chart):
    """The event study, with pointwise intervals and a band that covers all times at once."""

    name = "event"
    title = "Event study"
    caption = (
        "The mean effect at each time since adoption. Times before zero were used in the fit, so "
        "they show its quality and are no independent test. With staggered adoption, the ends "
        "rest on fewer cohorts."
    )
    needs = 'the estimand "event"'

    def applies(self, result: Record) -> bool:
        return "event" in result.about["inference"]

    def rows(self, result: Record) -> pd.DataFrame:
        rows = estimates(result, "event").drop_duplicates("time")
        rows = rows[["time", "estimate", "lower", "upper"]].astype({"time": int})
        if len(bands := held(result, "bands")) and (bands["estimand"] == "event").any():
            bands = bands[bands["estimand"] == "event"].drop_duplicates("time")
            ends = bands.set_index("time")[["lower", "upper"]].add_prefix("band_")
            rows = rows.join(ends, on="time")
        return noted(rows.sort_values("time"))

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        figure = series_figure(result, rows, width)
        axes, after = figure.axes[0], rows["time"][rows["time"] >= 0]
        if 0 < len(after) < len(rows):
            Clock(rows["time"]).mark_start(axes, after.iloc[0])
        axes.set_xlabel("periods since adoption")
        label_values(figure, f"effect on {result.about['outcome']}")
        return figure


class Estimates(Chart):
    """Any estimand's rows with their intervals."""

    name = "estimates"
    title = "Estimates"
    caption = "Each interval is for its own estimate, not for all of them at once."
    needs = "estimates"

    estimand: str | None = Field(
        None, description="The estimand to show; by default the first with several rows."
    )

    def applies(self, result: Record) -> bool:
        return True

    def heading(self) -> str:
        return self.title if self.estimand is None else f"{self.title} of {self.estimand}"

    def rows(self, result: Record) -> pd.DataFrame:
        counts = result.tidy()["estimand"].value_counts(sort=False)
        name = str((counts > 1).idxmax()) if self.estimand is None else self.estimand
        if name not in counts:
            raise PanelweaveError(
                f"This result has no estimand {name!r}. {suggest(name, counts.index)}"
            )
        rows = estimates(result, name).drop(columns=["se", "p_value"])
        notes = [] if self.estimand else [name]
        if blank := int(rows["estimate"].isna().sum()):
            notes.append(f"{blank:,} rows have no estimate")
        rows = rows.dropna(subset="estimate")
        if len(rows) > MOST_NAMED and not _along_time(rows):
            rows = rows.sort_values("estimate", ascending=False, kind="stable")
        return noted(rows, "; ".join(notes))

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        what = f"estimate for {result.about['outcome']}"
        if _along_time(rows):
            figure = series_figure(result, rows, width)
            label_values(figure, what)
            return figure
        rows, limits = bounded_ends(rows)
        few, places = len(rows) <= MOST_NAMED, np.arange(1, len(rows) + 1)
        figure, (axes,) = new_figure(width=width, height=1.5 + 0.19 * len(rows) if few else 4.5)
        if rows["estimand"].iloc[0] not in _LEVELS:
            axes.axvline(0, color=GREY, linewidth=0.8)
        axes.plot(rows["estimate"], places, "o" if few else "-", ms=4, label="estimate", zorder=3)
        if rows["lower"].notna().any():
            axes.hlines(
                places,
                rows["lower"],
                rows["upper"],
                PALETTE[0 if few else 5],
                linewidth=1,
                label=interval_label(result, limits),
                # Thousands of opaque lines would show only the widest.
                alpha=float(np.clip(400 / len(rows), 0.02, 1)),
                rasterized=len(rows) > 500,
            )
        if few:
            labels = rows[list(LABELS)].to_numpy(object)
            names = [", ".join(label_text(x) for x in row if x is not None) for row in labels]
            most = int(4 * width)
            axes.set_yticks(places, [plain(n or rows["estimand"].iloc[0], most) for n in names])
        else:
            axes.set_ylabel(f"rank among {len(rows):,} estimates")
        if limits is not None:
            axes.set_xlim(*limits)
        axes.set_ylim(len(rows) + 0.7, 0.3)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5]))
        axes.set_xlabel(wrapped(what, 0.6 * width))
        return figure


def _along_time(rows: pd.DataFrame) -> bool:
    return bool(rows["time"].notna().all() and rows["time"].is_unique and len(rows) > 1)
