"""The event study, and any estimand's rows with their intervals."""

from collections.abc import Mapping, Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from panelweave import Canvas, PanelweaveError, Plot, Result
from panelweave.toolkit import (
    Colour,
    EstimandView,
    TimeAxis,
    plain_label,
    wrapped_label,
)
from panelweave_plots.intervals import bounded_ends, draw_series, series_rows, zero_line
from panelweave_plots.labels import MOST_NAMED, interval_label, row_names
from panelweave_plots.overlays import overlay_lists, overlay_series
from panelweave_plots.selection import laid_out, one_of, with_note

_SERIES = ("event_time", "calendar")


class _EstimandPlot(Plot):
    of: Literal["effect", "untreated", "treated"] | None = Field(
        None, description="Which to show, if the estimand was asked for with several `of`."
    )


class EventPlot(_EstimandPlot):
    """The event study, with pointwise intervals and a band that covers all times at once."""

    name = "event"
    title = "Event study"
    caption = (
        "The mean effect at each time since adoption. With staggered adoption, the ends rest on "
        "fewer cohorts."
    )
    requires = 'the estimand "event"'
    order = 30

    def applies(self, result: Result) -> bool:
        return bool(laid_out(result, "event_time"))

    def shows(self, result: Result) -> EstimandView:
        return one_of(laid_out(result, "event_time"), self.of)

    def rows(self, result: Result) -> pd.DataFrame:
        return series_rows(self.shows(result), bands=True)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        axes = draw_series(self.shows(result), rows, canvas)
        if 0 < len(after := rows["time"][rows["time"] >= 0]) < len(rows):
            TimeAxis(rows["time"]).mark_start(axes, after.iloc[0])

    def overlay(self, results: Mapping[str, Result], canvas: Canvas) -> str:
        overlay_series({title: self.shows(result) for title, result in results.items()}, canvas)
        return ""


class EstimatesPlot(_EstimandPlot):
    """Any estimand's rows with their intervals."""

    name = "estimates"
    title = "Estimates"
    caption = "Each interval is for its own estimate, not for all of them at once."
    order = 45
    fallback = True

    estimand: str | None = Field(
        None,
        description="The estimand to show; by default the first with several rows, and in an "
        "overlay the first that all results have.",
    )

    def heading(self, result: Result) -> str:
        return self.shows(result).title()

    def shows(self, result: Result) -> EstimandView:
        return EstimandView.find(result, self.estimand or _default_name(result), self.of)

    def overlay(self, results: Mapping[str, Result], canvas: Canvas) -> str:
        name = self.estimand or _shared_name(list(results.values()))
        views = {title: EstimandView.find(fit, name, self.of) for title, fit in results.items()}
        if next(iter(views.values())).layout in _SERIES:
            overlay_series(views, canvas)
        else:
            overlay_lists(views, canvas)
        return name

    def for_report(self, result: Result) -> list[Self]:
        # As a list, the rows of every unit under every arm would be unreadable.
        return [
            type(self)(estimand=estimand.name, of=estimand.of)
            for estimand in EstimandView.all(result)
            if len(estimand.tidy) > 1 and estimand.layout not in ("unit_arm", "unit_arm_time")
        ]

    def rows(self, result: Result) -> pd.DataFrame:
        estimand = self.shows(result)
        if estimand.layout in _SERIES:
            return series_rows(estimand).assign(estimand=estimand.name)
        rows = estimand.rows().drop(columns=["se", "p_value"])
        blank = int(rows["estimate"].isna().sum())
        rows = rows.dropna(subset="estimate")
        if len(rows) > MOST_NAMED and not _along_time(rows):
            rows = rows.sort_values("estimate", ascending=False, kind="stable")
        return with_note(rows, f"{blank:,} rows have no estimate" if blank else "")

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        estimand = self.shows(result)
        if estimand.layout in _SERIES or _along_time(rows):
            draw_series(estimand, rows, canvas)
        else:
            _draw_list(estimand, rows, canvas)


def _along_time(rows: pd.DataFrame) -> bool:
    return bool(rows["time"].notna().all() and rows["time"].is_unique and len(rows) > 1)


def _default_name(result: Result) -> str:
    """The first estimand with several rows, or else the first."""
    return max(EstimandView.all(result), key=lambda estimand: len(estimand.tidy) > 1).name


def _shared_name(results: Sequence[Result]) -> str:
    """The first estimand that all the results have."""
    for estimand in EstimandView.all(results[0]):
        if all(estimand.name in result.about["inference"] for result in results):
            return estimand.name
    raise PanelweaveError("These results have no estimand in common. Fit them with the same.")


def _draw_list(estimand: EstimandView, rows: pd.DataFrame, canvas: Canvas) -> None:
    """A row for each estimate, from the top down. A long list has ranks in place of names."""
    rows, limits = bounded_ends(rows, zero=not estimand.is_level)
    few, places = len(rows) <= MOST_NAMED, np.arange(1, len(rows) + 1)
    axes = canvas.axes(1.5 + 0.19 * len(rows) if few else 4.5)
    if not estimand.is_level:
        zero_line(axes, vertical=True)
    mark = "o" if few else "-"
    axes.plot(rows["estimate"], places, mark, ms=4, color=Colour.BLUE, label="estimate", zorder=3)
    if rows["lower"].notna().any():
        axes.hlines(
            places,
            rows["lower"],
            rows["upper"],
            Colour.BLUE if few else Colour.SKY,
            linewidth=1,
            label=interval_label(
                estimand.result, is_level=estimand.is_level, unbounded=limits is not None
            ),
            # Thousands of opaque lines would show only the widest.
            alpha=float(np.clip(400 / len(rows), 0.02, 1)),
            rasterized=len(rows) > 500,
        )
    if few:
        room = int(4 * canvas.width)
        axes.set_yticks(places, [plain_label(name, room) for name in row_names(estimand, rows)])
    else:
        axes.set_ylabel(f"rank among {len(rows):,} estimates")
    if limits is not None:
        axes.set_xlim(*limits)
    axes.set_ylim(len(rows) + 0.7, 0.3)
    axes.locator_params("x", steps=[1, 2, 5])
    axes.set_xlabel(wrapped_label(estimand.measure(), 0.6 * canvas.width))
