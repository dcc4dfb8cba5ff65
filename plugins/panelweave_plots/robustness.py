"""How the mean effect holds up: without a donor, at an earlier start, and if trends differ."""

from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field

from panelweave import Canvas, Plot, Result
from panelweave.toolkit import Colour, counted, plain_label, wrapped_label
from panelweave_plots.intervals import bounded_ends, zero_line
from panelweave_plots.labels import MOST_NAMED, effect_units, in_effect_units, interval_label
from panelweave_plots.selection import can_diagnose, diagnostic_table, with_note

_NUMBERS = ["estimate", "lower", "upper"]


def _mean_effect(result: Result) -> pd.DataFrame:
    """The real estimate as one row, with its interval if that is at hand or quick."""
    for name in "estimates", "overall":
        rows = Plot.table(result, name)
        if len(rows) and (mean := (rows["estimand"] == "att") & rows["arm"].isna()).any():
            return in_effect_units(result, rows.loc[mean, _NUMBERS].head(1), *_NUMBERS)
    bare = pd.DataFrame([[result.att, np.nan, np.nan]], columns=_NUMBERS)
    return in_effect_units(result, bare, *_NUMBERS)


def _effect_label(result: Result) -> str:
    return f"effect{', in' if result.about.get('transform') else ' on'} {effect_units(result)}"


class _RefitPlot(Plot):
    """A plot of the table of the diagnostic with the same name."""

    requires = (
        "treated units, two never-treated donors, and, for a loaded result, that diagnostic run "
        "before it was saved"
    )

    def applies(self, result: Result) -> bool:
        return can_diagnose(result, self.name)

    def for_report(self, result: Result) -> list[Self]:
        return [] if self.table(result, self.name).empty else [self]


class LeaveOneOutPlot(_RefitPlot):
    """The mean effect without each of the heaviest donors, beside the effect with all of them."""

    name = "leave_one_out"
    title = "Leaving out a donor"
    caption = (
        "The mean effect, fitted again without each donor, the heaviest first. A dot far from the "
        "line is a donor that the estimate leans on."
    )
    order = 66
    slim = True

    most: int = Field(20, ge=1, le=MOST_NAMED, description="The most donors to show.")

    def rows(self, result: Result) -> pd.DataFrame:
        rows = self.table(result, self.name)
        if rows.empty or (result.can_refit and len(rows) < self.most and self.changed("most")):
            rows = diagnostic_table(result, self.name, self.name, most=self.most)
        donors, rows = result.about.get("donors") or len(rows), rows.head(self.most)
        which = "heaviest" if rows["weight"].notna().any() else "tried"
        note = f"the {len(rows)} {which} of {counted(donors, 'donor')}" * (len(rows) < donors)
        if result.about.get("transform"):
            rows = in_effect_units(result, rows, "estimate")
            rows["change"] = rows["estimate"] - _mean_effect(result)["estimate"].iloc[0]
        return with_note(rows, note)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        axes, places = canvas.axes(1.7 + 0.17 * len(rows)), np.arange(len(rows))
        ends, limits = bounded_ends(pd.concat([_mean_effect(result), rows[["estimate"]]]))
        effect, lower, upper = ends[_NUMBERS].iloc[0]
        axes.hlines(places, effect, rows["estimate"], Colour.BLUE, linewidth=1)
        axes.plot(rows["estimate"], places, "o", color=Colour.BLUE, ms=4, label="without the donor")
        axes.axvline(effect, color=Colour.INK, linewidth=1.2, label="with all donors", zorder=1)
        if np.isfinite([lower, upper]).all():
            label = f"its {interval_label(result, is_level=False, unbounded=limits is not None)}"
            axes.axvspan(lower, upper, color=Colour.PALE, alpha=0.5, lw=0, label=label, zorder=0)
        zero_line(axes, vertical=True)
        if limits is not None:
            axes.set_xlim(*limits)
        room = int(4 * canvas.width)
        names = [
            plain_label(donor, room) + ("" if np.isnan(weight) else f" ({weight:z.2f})")
            for donor, weight in zip(rows["donor"], rows["weight"], strict=True)
        ]
        axes.set_yticks(places, names)
        axes.set_ylim(len(rows) - 0.3, -0.7)
        axes.set_ylabel("donor left out" + " (weight)" * bool(rows["weight"].notna().any()))
        axes.set_xlabel(wrapped_label(_effect_label(result), 0.6 * canvas.width))


class PlaceboTimePlot(_RefitPlot):
    """The effect had treatment begun earlier, which should be zero, beside the real effect."""

    name = "placebo_time"
    title = "Placebo in time"
    caption = (
        "The effect found by pretending that treatment began earlier, scored only before it really "
        "did. These should lie near zero, and far from the real effect."
    )
    order = 64
    slim = True

    shifts: tuple[Annotated[int, Field(ge=1, le=10**6)], ...] | None = Field(
        None,
        min_length=1,
        description="How many periods earlier; by default a sixth, a third and half the history.",
    )

    def rows(self, result: Result) -> pd.DataFrame:
        rows = diagnostic_table(result, self.name, self.name, shifts=self.shifts)
        return with_note(in_effect_units(result, rows[["shift", *_NUMBERS]], *_NUMBERS))

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        axes = canvas.axes(3.2)
        points, limits = bounded_ends(pd.concat([rows, _mean_effect(result).assign(shift=0)]))
        real = points["shift"] == 0
        zero_line(axes)
        for side, colour, marker, label in (
            (points[~real], Colour.BLUE, "o", "earlier start"),
            (points[real], Colour.VERMILION, "D", "real start"),
        ):
            axes.plot(side["shift"], side["estimate"], marker, color=colour, ms=5, label=label)
            axes.vlines(side["shift"], side["lower"], side["upper"], colour, lw=1)
        if points["lower"].notna().any():
            label = interval_label(result, is_level=False, unbounded=limits is not None)
            axes.plot([], [], color=Colour.GREY, linewidth=1, label=label)
        if limits is not None:
            axes.set_ylim(*limits)
        furthest = points["shift"].max()
        axes.set_xlim(1.1 * furthest, -0.1 * furthest)
        axes.locator_params("x", integer=True, steps=[1, 2, 5])
        axes.set_xlabel("periods by which the start is moved back")
        canvas.label_values(_effect_label(result))


class SensitivityPlot(_RefitPlot):
    """The interval of the mean effect if trends may differ, by how much they may."""

    name = "sensitivity"
    title = "Sensitivity to differing trends"
    caption = (
        "The interval allows the treated and their counterfactual to drift apart after the start, "
        "each period by up to a multiple of the largest step seen before it."
    )
    order = 68
    slim = True

    multiples: tuple[float, ...] | None = Field(
        None, min_length=1, description="The multiples of the largest earlier violation to show."
    )

    def rows(self, result: Result) -> pd.DataFrame:
        rows = diagnostic_table(result, self.name, self.name, multiples=self.multiples)
        return with_note(in_effect_units(result, rows.sort_values("multiple"), "lower", "upper"))

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        axes, effect = canvas.axes(3.2), _mean_effect(result)["estimate"].iloc[0]
        rows, limits = bounded_ends(rows.assign(estimate=effect))
        label = interval_label(result, is_level=False, unbounded=limits is not None)
        zero_line(axes)
        axes.axhline(effect, color=Colour.INK, linewidth=1.2, label="estimate")
        axes.vlines(rows["multiple"], rows["lower"], rows["upper"], Colour.BLUE, lw=3, label=label)
        breakdown = rows["breakdown"].iloc[0] if "breakdown" in rows else np.nan
        if 0 < breakdown <= rows["multiple"].max():
            label = f"reaches zero at {breakdown:.2g}"
            axes.axvline(breakdown, color=Colour.VERMILION, linewidth=1, ls=":", label=label)
        if limits is not None:
            axes.set_ylim(*limits)
        axes.set_xlabel("multiple of the largest earlier violation")
        canvas.label_values(_effect_label(result))
