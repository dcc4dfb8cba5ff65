"""Figures of a summary: a metric by design and method, and a comparison's ranking."""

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
from panelweave.studies.entries import grid_label

_MARKERS = "osD^vPX"
_LINE_COLOURS = [colour for colour in PALETTE if colour != Colour.YELLOW]  # It vanishes on white.
_MOST_PANELS = 48


def metric_figure(
    summary: pd.DataFrame, metric: str, level: float, x: str | None, width: float = WIDTH
) -> Figure:
    """A panel of dots per design; along a numeric grid, a panel of lines per rest of the grid."""
    if summary[metric].isna().all():
        raise PanelweaveError(
            f"No run has a value for {metric!r}. Intervals need a `variance`, and the summary's "
            "`reason` says why runs failed."
        )
    tags = [name for name in summary.columns if name.startswith("design.")]
    axes_of_grid = [
        name.removeprefix("design.")
        for name in tags
        if summary[name].dtype.kind in "if"
        and summary[name].notna().all()
        and summary[name].nunique() > 1
    ]
    if x is not None and x not in axes_of_grid:
        raise PanelweaveError(
            f"{x!r} is not a number that varies over all designs. {suggest(x, axes_of_grid)}"
        )
    x = x or max(axes_of_grid, key=lambda name: summary[f"design.{name}"].nunique(), default=None)
    titles = summary["design"] if x is None else _without(summary, x, tags)
    panels = list(summary.groupby(titles, sort=False))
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
        place: Any = "outside lower center"
        figure.legend(
            *lines,
            loc=place,
            ncols=_legend_columns(methods, width),
            frameon=False,
            fontsize="small",
        )
    return figure


def ranking_figure(summary: pd.DataFrame, level: float, width: float = WIDTH) -> Figure:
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


def _without(summary: pd.DataFrame, x: str, tags: list[str]) -> pd.Series[str]:
    """Each design's label with `x` taken out of its grid coordinates."""
    titles = []
    for label, row in zip(summary["design"], summary[tags].to_dict("records"), strict=True):
        rest = {
            str(name).removeprefix("design."): f"{tag:g}" if isinstance(tag, float) else tag
            for name, tag in row.items()
            if name != f"design.{x}" and pd.notna(tag)
        }
        titles.append(grid_label(label.partition("[")[0], rest))
    return pd.Series(titles, summary.index)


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
    along = f"design.{x}"
    for place, method in enumerate(methods):
        own = rows[rows["method"] == method].sort_values(along)
        lap, turn = divmod(place, len(_MARKERS))
        colour = _LINE_COLOURS[turn]
        style = _MARKERS[(turn + lap) % len(_MARKERS)] + ("-", "--", ":")[lap % 3]
        (line,) = ax.plot(own[along], own[metric], style, color=colour, ms=4)
        line.set_label(plain_label(method, 40))
        bars = ax.vlines(own[along], *_spread(own, metric), color=colour, linewidth=1)
        # A few points apart, so that bars at the same place do not hide each other.
        inches = (place - (len(methods) - 1) / 2) * min(2, 12 / len(methods)) / 72
        for mark in (line, bars):
            mark.set_transform(
                ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
            )
    ticks = np.unique(rows[along])
    if len(ticks) > 2 and ticks[0] > 0 and ticks[-1] >= 8 * ticks[0]:
        ax.set_xscale("log")
        ax.minorticks_off()
        ticks = ticks[:: -(-len(ticks) // 5)]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    else:
        ax.locator_params(axis="x", nbins=4)
    ax.set_xlabel(plain_label(x, 30), fontsize="small")
