"""Maps with a row for each unit: who is treated when, and what each arm would bring."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
lazy from matplotlib import colormaps
lazy from matplotlib.axes import Axes
lazy from matplotlib.colors import to_rgba_array

from panelweave import Canvas, Plot, Result
from panelweave.toolkit import (
    Colour,
    EstimandView,
    TimeAxis,
    counted,
    label_text,
    outcome_name,
    plain_label,
    wrapped_label,
)
from panelweave_plots.labels import MOST_NAMED, arm_codes, arm_colours, effect_units
from panelweave_plots.selection import laid_out, with_note

_MOST_BLANK = 12


def _unit_axes(units: Sequence[Any], canvas: Canvas) -> Axes:
    """Axes from the first unit at the top to the last, named if there is room."""
    few = len(units) <= MOST_NAMED
    axes = canvas.axes(1.7 + 0.155 * len(units) if few else 5)
    names = [plain_label(unit, int(4 * canvas.width)) for unit in units] if few else []
    axes.set_yticks(np.arange(len(names)) + 0.5, names)
    axes.tick_params(axis="y", length=0)
    axes.spines[:].set_visible(False)
    return axes


class PatternPlot(Plot):
    """Each cell's arm, and the cells without an outcome."""

    name = "pattern"
    title = "Treatment pattern"
    caption = "The arm of each unit in each period, the earliest adopters first."
    requires = "the table `data`, which is not kept for a very large panel"
    order = 90
    slim = True

    def applies(self, result: Result) -> bool:
        return not self.table(result, "data").empty

    def for_report(self, result: Result) -> list[Self]:
        varied = result.about["treated"] or result.table("data")["outcome"].hasnans
        return [self] if varied else []

    def rows(self, result: Result) -> pd.DataFrame:
        rows = result.table("data")
        arms = arm_codes(result, rows).reshape(-1, result.about["periods"])
        first = np.where(arms.any(axis=1), (arms != 0).argmax(axis=1), arms.shape[1])
        order = np.lexsort((-(arms != 0).sum(axis=1), arms.max(axis=1), first))
        rows["missing"] = rows.pop("outcome").isna()
        return with_note(rows.iloc[np.arange(arms.size).reshape(arms.shape)[order].ravel()])

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        periods, colours = result.about["periods"], arm_colours(result)
        colours[next(iter(colours))] = Colour.PALE
        arms = arm_codes(result, rows).reshape(-1, periods)
        missing = rows["missing"].to_numpy().reshape(arms.shape)
        image = to_rgba_array([*colours.values(), "white"])[np.where(missing, -1, arms)]
        total, treated = len(arms), int(arms.any(axis=1).sum())
        names = rows["unit"].iloc[::periods].tolist()
        if 0 < treated < min(total - _MOST_BLANK, MOST_NAMED) and not missing[treated:].any():
            # Their rows would all look alike, so one stands for them.
            names, total = [*names[:treated], f"{total - treated:,} untreated"], treated + 1
        axes = _unit_axes(names, canvas)
        image = image[:total]
        split: float = treated
        if total <= MOST_NAMED:
            axes.hlines(np.arange(1, total), -0.5, periods - 0.5, "white", linewidth=0.8)
        elif 0 < treated < total:
            # At true scale, a few treated units among thousands would be under a pixel tall.
            split = float(np.clip(treated, 0.2 * total, 0.8 * total))
            sizes = [f"{treated:,} ever\ntreated", f"{total - treated:,} never\ntreated"]
            axes.set_yticks([split / 2, (split + total) / 2], sizes)
            axes.axhline(split, color="white", linewidth=3)
            if split != treated:
                axes.set_ylabel("the two groups are not to scale", size="small")
        else:
            axes.set_ylabel(counted(total, "unit"))
        for part, top, bottom in (image[:treated], 0, split), (image[treated:], split, total):
            if len(part):
                extent = (-0.5, periods - 0.5, bottom, top)
                axes.imshow(part, aspect="auto", interpolation="nearest", extent=extent)
        for arm, colour in colours.items():
            axes.fill([], [], color=colour, label=plain_label(arm, 24))
        if missing.any():
            label = f"no outcome ({counted(int(missing.sum()), 'cell')})"
            axes.fill([], [], facecolor="white", edgecolor=Colour.GREY, label=label)
        times = rows["time"].iloc[:periods].tolist()
        if len(set(times)) < periods:
            # Simultaneous data lists each period once under control and once under the other arm.
            times = [f"{label_text(t)}{' ' * (2 * at >= periods)}" for at, t in enumerate(times)]
        calendar = TimeAxis(times)
        axes.vlines(calendar.gaps(calendar.x) - 0.5, 0, total, "white", linewidth=4)
        TimeAxis(times, counted=True).label_axis(axes, 0.8 * canvas.width)
        axes.set(xlim=(-0.5, periods - 0.5), ylim=(total, 0))


class ArmsPlot(Plot):
    """Each unit's mean outcome under each arm, coloured by its difference from control."""

    name = "arms"
    title = "Units under each arm"
    caption = (
        "What each unit's mean outcome after the start would be under each arm. Colour shows "
        "the difference from the same unit under control."
    )
    requires = 'the estimand "arm_mean" or "arm_effect"'
    order = 20
    leads = True

    def applies(self, result: Result) -> bool:
        return bool(laid_out(result, "unit_arm"))

    def shows(self, result: Result) -> EstimandView:
        # Outcomes show the effects too, as colour.
        return max(laid_out(result, "unit_arm"), key=lambda estimand: estimand.is_level)

    def rows(self, result: Result) -> pd.DataFrame:
        shown = self.shows(result)
        levels, rows = shown.is_level, shown.rows()
        rows = rows.rename(columns={"group": "unit"}).drop_duplicates(["unit", "arm"])
        rows = rows[["unit", "arm", "estimate", "lower", "upper"]]
        base = (
            rows["estimate"].where(arm_codes(result, rows) == 0) if levels else 0 * rows["estimate"]
        )
        rows["difference"] = rows["estimate"] - base.groupby(rows["unit"]).transform("first")
        rows["received"] = False
        if len(data := self.table(result, "data")):
            last = data.drop_duplicates("unit", keep="last").set_index("unit")["arm"]
            rows["received"] = rows["unit"].map(last) == rows["arm"]
        mean = rows.groupby("unit", sort=False)["difference"].transform("mean")
        order = np.argsort(-mean.to_numpy(), kind="stable")
        return with_note(rows.iloc[order], "" if levels else "differences from control")

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        down, units = rows["unit"].factorize()
        present, across = np.unique(arm_codes(result, rows), return_inverse=True)
        grid = np.full((len(units), len(present)), np.nan)
        grid[down, across] = rows["difference"]
        axes = _unit_axes(units.tolist(), canvas)
        sizes = np.abs(grid[np.isfinite(grid)])
        few = len(units) <= MOST_NAMED
        reach = float(np.quantile(sizes, 1 if few else 0.99)) if sizes.any() else 1.0
        image = axes.imshow(
            grid,
            cmap=colormaps["PuOr_r"].with_extremes(bad=Colour.PALE),
            vmin=-(reach or 1),
            vmax=reach or 1,
            aspect="auto",
            interpolation="nearest",
            extent=(0, len(present), len(units), 0),
        )
        # An inset takes no room from the other axes of a user's figure.
        inset = axes.inset_axes((1.03, 0, 0.03, 1))
        bar = axes.figure.colorbar(image, cax=inset, extend="neither" if few else "both")
        measure = f"{outcome_name(result)} minus that under {label_text(result.about['arms'][0])}"
        if self.shows(result).is_percent:
            measure = (
                f"difference from {label_text(result.about['arms'][0])}, in {effect_units(result)}"
            )
        bar.set_label(wrapped_label(measure, axes.bbox.height / axes.figure.dpi), size="small")
        bar.ax.tick_params(labelsize="small")
        bar.ax.locator_params(nbins=5)
        room = int(7.5 * canvas.width / len(present))
        names = [plain_label(result.about["arms"][code], max(room, 14)) for code in present]
        tilt = 90 if max(map(len, names)) > room else 0
        axes.set_xticks(np.arange(len(present)) + 0.5, names, rotation=tilt)
        axes.tick_params(top=False, bottom=False, labeltop=True, labelbottom=False)
        if not few:
            axes.set_ylabel(f"{counted(len(units), 'unit')}, by mean difference")
        elif room >= 7:
            _write_values(axes, rows.assign(x=across + 0.5, y=down + 0.55), reach)
        keys = ["bold: the arm received"] * (few and room >= 7 and bool(rows["received"].any()))
        keys += ["grey: no difference identified"] * bool(np.isnan(grid).any())
        axes.set_xlabel(wrapped_label("; ".join(keys), 0.7 * canvas.width), size="small")


def _write_values(axes: Axes, rows: pd.DataFrame, reach: float) -> None:
    largest = rows["estimate"].abs().max()
    decimals = min(max(3 - math.floor(math.log10(largest if largest > 0 else 1)), 0), 8)
    for row in rows.dropna(subset="estimate").to_dict("records"):
        axes.text(
            row["x"],
            row["y"],
            f"{row['estimate']:,.{decimals}f}",
            color="white" if abs(row["difference"]) > 0.55 * reach else Colour.INK,
            fontsize="small",
            fontweight="bold" if row["received"] else "normal",
            ha="center",
            va="center",
            in_layout=False,
        )
