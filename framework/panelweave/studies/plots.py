"""Figures of a summary: a metric by design and method, a ranking, and a comparison."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.report.style import PALETTE, WIDTH, Colour, new_figure, plain_label
from panelweave.report.text import heading
from panelweave.studies.grid import grid_label

_MARKERS = "osD^vPX"
_LINE_COLOURS = [colour for colour in PALETTE if colour != Colour.YELLOW]  # It vanishes on white.
_MOST_PANELS = 48


def metric_figure(
    summary: pd.DataFrame, metric: str, level: float, x: str | None, width: float = WIDTH
) -> Figure:
    """A panel of dots per design; along a grid's option, a panel of lines per other design."""
    if summary[metric].isna().all():
        raise PanelweaveError(
            f"No run has a value for {metric!r}. Intervals need a `variance`, and the summary's "
            "`reason` says why runs failed."
        )
    if (x := _axis(summary, x)) is not None:
        side = x.partition(".")[0]
        summary = summary.assign(**{side: _without(summary, x)})
        if side == "design":
            summary = summary[summary[x].notna()]
    panels = list(summary.groupby("design", sort=False))
    methods = list(summary.loc[summary[metric].notna(), "method"].unique())
    shown = panels[:_MOST_PANELS]
    columns = min(len(shown), 2 if len(shown) == 4 else 3, int(width / 2.3))
    rows = -(-len(shown) // columns)
    height = 0.6 + rows * (0.75 + 0.19 * len(methods) if x is None else 2.4)
    if x is not None:
        height += 0.22 * -(-len(methods) // _legend_columns(methods, width))
    figure, axes = new_figure(rows, columns, width=width, height=height, sharey=x is None)
    for ax, (title, part) in zip(axes, shown, strict=False):
        if x is None:
            part = part.set_index("method").reindex(methods)
            _dots(ax, methods, part[metric], *_spread(part, metric))
        else:
            _lines(ax, part, methods, metric, x)
        if (mark := {"bias": 0.0, "coverage": level}.get(metric)) is not None:
            (ax.axvline if x is None else ax.axhline)(
                mark, color=Colour.GREY, linewidth=0.8, zorder=0
            )
        ax.set_title(
            textwrap.fill(plain_label(title, 72), int(10 * width) // columns), fontsize="small"
        )
    for ax in axes[len(shown) :]:
        ax.set_visible(False)
    cut = f", the first {len(shown)} of {len(panels)} panels" if len(shown) < len(panels) else ""
    figure.suptitle(("Interval width" if metric == "length" else heading(metric)) + cut)
    if x is not None:
        lines = axes[0].get_legend_handles_labels()
        across = _legend_columns(methods, width)
        figure.legend(
            *lines, loc="outside lower center", ncols=across, frameon=False, fontsize="small"
        )
    return figure


def ranking_figure(rows: pd.DataFrame, reference: str, width: float = WIDTH) -> Figure:
    """Each method's relative error with its Monte Carlo interval, and that of its worst design."""
    figure, (ax,) = new_figure(width=width, height=1.4 + 0.24 * len(rows))
    _dots(ax, list(rows["method"]), rows["relative_rmse"], rows["lower"], rows["upper"])
    ax.lines[0].set_label("Geometric mean")
    if rows["designs"].max() > 1:
        ax.plot(rows["worst_ratio"], rows.index, "x", color=Colour.VERMILION, label="Worst design")
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    if ax.get_xlim()[1] > 5:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color=Colour.GREY, linewidth=0.8, zorder=0)
    ax.set_xlabel(f"RMSE over that of {plain_label(reference, 30)}")
    return figure


def comparison_figure(summary: pd.DataFrame, level: float, width: float = WIDTH) -> Figure:
    """The methods in rank order, with backtest error, coverage and the real estimate."""
    covered = bool(summary["coverage"].notna().any())
    rows, columns = (1, 2 + covered) if width >= WIDTH else (2 + covered, 1)
    height = rows * (1.0 + 0.24 * len(summary))
    figure, axes = new_figure(rows, columns, width=width, height=height, sharey=True)
    methods = list(summary["method"])
    _dots(axes[0], methods, summary["rmse"], *_spread(summary, "rmse"))
    axes[0].set_title("Typical error", fontsize="medium")
    axes[0].set_xlim(left=0)
    if covered:
        _dots(axes[1], methods, summary["coverage"], *_spread(summary, "coverage"))
        axes[1].set_title("Coverage", fontsize="medium")
        axes[1].axvline(level, color=Colour.GREY, linewidth=0.8, zorder=0)
    _dots(
        axes[-1], methods, summary["estimate"], summary["lower"], summary["upper"], Colour.VERMILION
    )
    axes[-1].set_title("Real estimate", fontsize="medium")
    axes[-1].axvline(0, color=Colour.GREY, linewidth=0.8, zorder=0)
    return figure


def _legend_columns(methods: list[str], width: float) -> int:
    return max(1, min(len(methods), int(12.5 * width) // (min(max(map(len, methods)), 40) + 8)))


def _axis(summary: pd.DataFrame, asked: str | None) -> str | None:
    """The column to draw lines along: the option asked for, or a number that all designs have."""
    tags = summary.filter(regex=r"^(design|method)\.")
    counts = tags.nunique()[lambda counts: counts > 1]
    if asked is None:
        numbers = tags.filter(regex=r"^design\.").select_dtypes("number").dropna(axis=1)
        return max(numbers.columns.intersection(counts.index), key=counts.__getitem__, default=None)
    for name in (asked, f"design.{asked}", f"method.{asked}"):
        if name in counts:
            return name
    raise PanelweaveError(
        f"{asked!r} is not an option that a grid varies. {suggest(asked, counts.index)}"
    )


def _without(summary: pd.DataFrame, x: str) -> list[str]:
    """Each design's or method's label, with the option `x` taken out of its grid coordinates."""
    side, labels = x.partition(".")[0], []
    others = [name for name in summary.columns if name.startswith(f"{side}.") and name != x]
    for row in summary.to_dict("records"):
        rest = {
            name.partition(".")[2]: f"{tag:g}" if isinstance(tag, float) else tag
            for name in others
            if pd.notna(tag := row[name])
        }
        along = pd.notna(row[x])
        labels.append(grid_label(row[side].partition("[")[0], rest) if along else row[side])
    return labels


def _spread(rows: pd.DataFrame, metric: str) -> tuple[Any, Any]:
    half = 2 * rows[f"{metric}_se"]
    ends = {"bias": (None, None), "coverage": (0, 1), "power": (0, 1)}.get(metric, (0, None))
    return (rows[metric] - half).clip(*ends), (rows[metric] + half).clip(*ends)


def _dots(
    ax: Axes, names: list[str], values: Any, lower: Any, upper: Any, colour: str = Colour.BLUE
) -> None:
    places = np.arange(len(names))
    bounded = np.isfinite(np.array([lower, upper], float)).all(axis=0)
    ax.hlines(places[bounded], lower[bounded], upper[bounded], color=colour, linewidth=1.2)
    ax.plot(values, places, "o", color=colour, markersize=4)
    ax.set_yticks(places, [plain_label(name, 34) for name in names], color=Colour.INK)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", color=Colour.PALE, linewidth=0.4)
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=3)


def _lines(ax: Axes, rows: pd.DataFrame, methods: list[str], metric: str, x: str) -> None:
    numeric, ticks = rows[x].dtype.kind in "if", rows[x].dropna().unique()
    if not numeric:
        ax.set_xticks(range(len(ticks)), [plain_label(tick, 14) for tick in ticks], rotation=45)
        rows = rows.assign(**{x: rows[x].map({tick: place for place, tick in enumerate(ticks)})})
    for place, method in enumerate(methods):
        own = rows[rows["method"] == method].sort_values(x)
        lap, turn = divmod(place, len(_MARKERS))
        colour = _LINE_COLOURS[turn]
        style = _MARKERS[(turn + lap) % len(_MARKERS)] + ("-", "--", ":")[lap % 3]
        if len(own) and own[x].isna().all():  # A method outside the grid is a level to beat.
            ax.axhline(own[metric].iloc[0], color=colour, ls="--", label=plain_label(method, 40))
            continue
        (line,) = ax.plot(own[x], own[metric], style if numeric else style[0], color=colour, ms=4)
        line.set_label(plain_label(method, 40))
        bars = ax.vlines(own[x], *_spread(own, metric), color=colour, linewidth=1)
        # A few points apart, so that bars at the same place do not hide each other.
        inches = (place - (len(methods) - 1) / 2) * min(2, 12 / len(methods)) / 72
        for mark in (line, bars):
            mark.set_transform(
                ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
            )
    if numeric and len(ticks := np.sort(ticks)) > 2 and 0 < 8 * ticks[0] <= ticks[-1]:
        ax.set_xscale("log")
        ax.minorticks_off()
        ticks = ticks[:: -(-len(ticks) // 5)]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    elif numeric:
        ax.locator_params(axis="x", nbins=4)
    ax.set_xlabel(plain_label(x.partition(".")[2], 30), fontsize="small")


def specification_curve(rows: pd.DataFrame, options: list[str], width: float) -> Figure:
    """For each of the rows' `units`: the sorted estimates, over a row of marks for each choice."""
    curves = []
    for units, own in rows.groupby("units", sort=False):
        own = own.sort_values("estimate", kind="stable", ignore_index=True)
        choices = {
            f"{key.rpartition('.')[2]}: {value}": chosen.index
            for key in options
            if own[key].nunique() > 1
            for value, chosen in own.groupby(own[key].map(str))
        }
        curves.append((units, own, choices))
    heights = [size for *_, choices in curves for size in (2.2, 0.1 + 0.19 * len(choices))]
    figure, axes = new_figure(len(heights), width=width, height=min(sum(heights) + 0.4, 200))
    layout: Any = axes[0].get_gridspec()
    layout.set_height_ratios(heights)
    for (units, own, choices), top, bottom in zip(curves, axes[::2], axes[1::2], strict=True):
        size, bounded = min(4, 2 + 60 / len(own)), own[np.isfinite(own["upper"] - own["lower"])]
        top.vlines(bounded.index, bounded["lower"], bounded["upper"], color=Colour.SKY)
        top.plot(own["estimate"], "o", color=Colour.BLUE, markersize=size)
        top.axhline(0, color=Colour.GREY, linewidth=0.8, zorder=0)
        top.set_title(plain_label(f"{own['estimand'][0]}: {units}", 50), fontsize="medium")
        for row, places in enumerate(choices.values()):
            bottom.plot(places, [-row] * len(places), "s", color=Colour.INK, markersize=size)
        bottom.set_yticks(-np.arange(len(choices)), [plain_label(name, 34) for name in choices])
        bottom.set(ylim=(-len(choices) + 0.4, 0.6), frame_on=False, axisbelow=True)
        bottom.grid(axis="y", color=Colour.PALE, linewidth=0.4)
        for ax in top, bottom:
            ax.set(xlim=(-0.6, len(own) - 0.4), xticks=[])
    return figure
