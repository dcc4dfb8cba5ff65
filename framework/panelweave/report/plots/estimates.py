"""Estimates with their intervals: along time, or as a list."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pydantic import Field

from panelweave.core.labels import label_text
from panelweave.numerics.arrays import Floats
from panelweave.report.estimands import Reported, first_named, interval_name, percent, reported
from panelweave.report.holdings import held
from panelweave.report.plots.chart import Chart, label_values, noted, wrapped, zero_line
from panelweave.report.plots.clock import Clock
from panelweave.report.record import Record
from panelweave.report.style import GREY, PALETTE, new_figure, plain
from panelweave.tables.estimates import LABELS

MOST_NAMED = 60
_MOST_BARS = 60
_PHASES = {"after end": (PALETTE[1], "s"), "anticipation": (PALETTE[2], "D")}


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
    name, covers = interval_name(result), result.config.get("variance", {}).get("interval")
    name += {"mean": " for the expected outcome", "outcome": " for the outcome"}.get(covers, "")
    return name + " (some unbounded)" * (limits is not None and "interval" in name)


def series_rows(each: Reported, *, bands: bool = False) -> pd.DataFrame:
    """An estimand's rows in time order, with a `phase` if some lie outside the treatment."""
    rows = each.rows(bands=bands).rename(columns={"group": "phase"})
    if each.name == "event":
        rows = rows.astype({"time": int}).sort_values("time", kind="stable")
    elif rows["phase"].notna().any() and len(paths := held(each.result, "paths")):
        places = pd.Index(paths["time"].unique()).get_indexer(pd.Index(rows["time"].tolist()))
        rows = rows.iloc[np.argsort(places, kind="stable")]
    ends = ["band_lower", "band_upper"] if "band_lower" in rows else []
    phase = ["phase"] * bool(rows["phase"].isin(_PHASES).any())
    return noted(rows[["time", "estimate", "lower", "upper", *ends, *phase]])


def series_figure(each: Reported, rows: pd.DataFrame, width: float) -> Figure:
    """Estimates along `time`, with their intervals and any simultaneous band."""
    figure, (axes,) = new_figure(width=width)
    rows, limits = bounded_ends(rows, zero=not each.is_level)
    clock, few = Clock(rows["time"]), len(rows) <= _MOST_BARS
    label = interval_label(each.result, limits)
    phases = rows["phase"].fillna("") if "phase" in rows else pd.Series("", rows.index)
    if not each.is_level:
        zero_line(axes)
    # Where some units are still treated and others no longer, a time has two estimates.
    twice = rows["time"].duplicated(keep=False)
    nudge = pd.Series(np.where(phases == "", -0.15, 0.15) * clock.step, rows.index).where(twice, 0)
    for phase, own in rows.groupby(phases):
        colour, marker = _PHASES.get(str(phase), (PALETTE[0], "o"))
        style: dict[str, Any] = {"color": colour, "label": phase or "estimate", "zorder": 3}
        time, said = own["time"], "" if phase or own["lower"].isna().all() else label
        if few:
            x = clock.at(time) + nudge[own.index]
            axes.plot(x, own["estimate"], marker, ms=min(4, 30 * width / len(rows)), **style)
            axes.vlines(x, own["lower"], own["upper"], colour, label=said, lw=1)
        else:
            clock.line(axes, time, own["estimate"], linewidth=1.2, **style)
            _shade(axes, clock.broken(time, own["lower"], own["upper"]), colour, 0.3, said)
    if "band_lower" in rows:
        reach = rows.groupby("time").agg({"band_lower": "min", "band_upper": "max"})
        band = clock.broken(reach.index, reach["band_lower"], reach["band_upper"])
        _shade(axes, band, PALETTE[0], 0.14, f"{percent(each.result)} simultaneous band")
    if limits is not None:
        axes.set_ylim(*limits)
    clock.label_axis(axes, width)
    axes.set_xlabel(plain(each.headings()["time"].replace("Periods", "periods"), 30))
    label_values(figure, each.measure())
    return figure


def _shade(axes: Axes, series: list[Floats], colour: str, alpha: float, label: str) -> None:
    x, lower, upper = series
    axes.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, label=label)


class _OfEstimand(Chart):
    of: Literal["effect", "untreated", "treated"] | None = Field(
        None, description="Which to show, if the estimand was asked for with several `of`."
    )


class Event(_OfEstimand):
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

    def shows(self, result: Record) -> Reported:
        return first_named(result, "event", self.of)

    def rows(self, result: Record) -> pd.DataFrame:
        return series_rows(self.shows(result), bands=True)

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        figure = series_figure(self.shows(result), rows, width)
        if 0 < len(after := rows["time"][rows["time"] >= 0]) < len(rows):
            Clock(rows["time"]).mark_start(figure.axes[0], after.iloc[0])
        return figure


class Estimates(_OfEstimand):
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

    def heading(self, result: Record) -> str:
        return self.shows(result).title()

    def shows(self, result: Record) -> Reported:
        first = max(reported(result), key=lambda each: len(each.tidy) > 1)
        return first_named(result, self.estimand or first.name, self.of)

    def rows(self, result: Record) -> pd.DataFrame:
        each, notes = self.shows(result), []
        rows = each.rows().drop(columns=["se", "p_value"])
        if each.name in ("event", "period"):
            return series_rows(each).assign(estimand=each.name)
        if blank := int(rows["estimate"].isna().sum()):
            notes.append(f"{blank:,} rows have no estimate")
        rows = rows.dropna(subset="estimate")
        if len(rows) > MOST_NAMED and not _along_time(rows):
            rows = rows.sort_values("estimate", ascending=False, kind="stable")
        return noted(rows, "; ".join(notes))

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        each = self.shows(result)
        if each.name in ("event", "period") or _along_time(rows):
            return series_figure(each, rows, width)
        rows, limits = bounded_ends(rows, zero=not each.is_level)
        few, places = len(rows) <= MOST_NAMED, np.arange(1, len(rows) + 1)
        figure, (axes,) = new_figure(width=width, height=1.5 + 0.19 * len(rows) if few else 4.5)
        if not each.is_level:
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
            shown = ([x for x in row if x not in (None, each.of)] for row in labels)
            names = [", ".join(map(label_text, row)) for row in shown]
            most = int(4 * width)
            axes.set_yticks(places, [plain(n or rows["estimand"].iloc[0], most) for n in names])
        else:
            axes.set_ylabel(f"rank among {len(rows):,} estimates")
        if limits is not None:
            axes.set_xlim(*limits)
        axes.set_ylim(len(rows) + 0.7, 0.3)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5]))
        axes.set_xlabel(wrapped(each.measure(), 0.6 * width))
        return figure


def _along_time(rows: pd.DataFrame) -> bool:
    return bool(rows["time"].notna().all() and rows["time"].is_unique and len(rows) > 1)
