"""The treated units beside untreated ones that were fitted as if they had been treated."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field
lazy from matplotlib.collections import LineCollection

from panelweave import Canvas, Result
from panelweave.toolkit import Colour, counted, label_text, plain_label
from panelweave_plots.cohorts import CohortPlot, cohort_panels, cohort_sizes
from panelweave_plots.intervals import zero_line
from panelweave_plots.labels import MOST_NAMED, effect_units, in_effect_units
from panelweave_plots.selection import can_diagnose, diagnostic_table, with_note

_REQUIRES = (
    "treated units, two never-treated donors, and, for a loaded result, a call of "
    "`placebo_in_space()` before it was saved"
)


def _units_left_out(result: Result, errors: pd.DataFrame) -> Iterator[str]:
    """Say so if the placebo test took only some of the treated or of the untreated."""
    treated = cohort_sizes(result)[errors["cohort"].unique()].sum()
    untreated = result.about["units"] - result.about["treated"]
    if (shown := errors["treated"].sum()) < treated:
        yield f"{shown:,} of {treated:,} treated units"
    if (placebos := errors["compared"].max()) < untreated:
        yield f"{placebos:,} of {untreated:,} untreated units"


class PlaceboPlot(CohortPlot):
    """Treated units' gaps among those of untreated units that were fitted as if treated."""

    name = "placebo"
    title = "Placebos"
    caption = (
        "Each grey line is the gap of an untreated unit, fitted as if it had been treated. "
        "A real effect stands out from them after the start, and not before."
    )
    requires = _REQUIRES
    order = 60

    within: float | None = Field(
        None,
        gt=0,
        description="Hide placebos whose error before treatment is over this many times that of "
        "the cohort's median treated unit.",
    )

    def applies(self, result: Result) -> bool:
        return can_diagnose(result, "placebo_paths")

    def for_report(self, result: Result) -> list[Self]:
        return [] if self.table(result, "placebo_paths").empty else [self]

    def rows(self, result: Result) -> pd.DataFrame:
        errors = diagnostic_table(result, "placebo_space", "placebo_space")
        paths = diagnostic_table(result, "placebo_space", "placebo_paths")
        rows = self.of_chosen_cohorts(result, paths)
        errors = errors[errors["cohort"].isin(rows["cohort"])]
        notes = [rows.attrs["note"], *_units_left_out(result, errors)]
        if self.within is not None:
            of_treated = errors["rmse_before"].where(errors["treated"]).groupby(errors["cohort"])
            poor = errors["rmse_before"] > self.within * of_treated.transform("median")
            poor &= ~errors["treated"]
            rows = rows.merge(errors.loc[~poor, ["cohort", "unit"]])
            notes.append(f"{counted(int(poor.sum()), 'poorly fitted placebo')} hidden")
        return with_note(in_effect_units(result, rows, "gap"), *notes)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        for axes, time_axis, paths in cohort_panels(result, rows, canvas, sharey=True):
            zero_line(axes)
            for treated, group in paths.groupby("treated"):
                gaps = group["gap"].to_numpy().reshape(group["unit"].nunique(), -1)
                x, *ys = time_axis.broken(group["time"].iloc[: gaps.shape[1]], *gaps)
                crowding = np.log10(len(ys))
                lines = LineCollection(
                    [np.column_stack([x, y]) for y in ys],
                    color=Colour.VERMILION if treated else Colour.GREY,
                    linewidth=max(1.8 - crowding, 0.7) if treated else 0.7,
                    alpha=max((1 if treated else 0.8) - 0.27 * crowding, 0.15),
                    label="treated unit" if treated else "placebo",
                )
                axes.add_collection(lines)
            axes.autoscale_view()
        canvas.label_values(f"gap in {effect_units(result)}")


class PlaceboRatiosPlot(CohortPlot):
    """Each unit's error after treatment over its error before, with the treated marked."""

    name = "placebo_ratios"
    title = "Error after over error before"
    caption = (
        "Each unit's typical gap after the start, over its typical gap before. The untreated were "
        "fitted as if they had been treated, so a real effect puts the treated at the top."
    )
    requires = _REQUIRES
    order = 62
    slim = True

    def applies(self, result: Result) -> bool:
        return can_diagnose(result, "placebo_space")

    def for_report(self, result: Result) -> list[Self]:
        # With several cohorts the lists would fill pages, and the report's table has their ranks.
        ratios = self.table(result, "placebo_space")
        return [self] if len(ratios) and ratios["cohort"].nunique() == 1 else []

    def rows(self, result: Result) -> pd.DataFrame:
        ratios = diagnostic_table(result, "placebo_space", "placebo_space")
        rows = self.of_chosen_cohorts(result, ratios)
        # A tie counts against the treated, as it does in the p-value.
        order = np.lexsort((rows["treated"], -rows["ratio"], rows["cohort"].factorize()[0]))
        return with_note(rows.iloc[order], rows.attrs["note"], *_units_left_out(result, rows))

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        cohorts = rows.groupby("cohort", sort=False)
        named = len(cohorts) == 1 and len(rows) <= MOST_NAMED
        panels = canvas.panels(len(cohorts), alone=1.4 + 0.145 * len(rows) if named else 3.9)
        for axes, (cohort, ratios) in zip(panels, cohorts, strict=True):
            ranks, treated = np.arange(1, len(ratios) + 1), ratios["treated"].to_numpy()
            # A unit that was fitted exactly has a ratio that would flatten all the others.
            exact = ratios["rmse_before"] <= 1e-9 * ratios["rmse_after"]
            reach = 1.05 * np.nan_to_num(ratios["ratio"][~exact].max()) or 1.0
            lengths = ratios["ratio"].clip(upper=2 * reach)
            for side, colour, label in (
                (treated, Colour.VERMILION, "treated unit"),
                (~treated, Colour.GREY, "placebo"),
            ):
                axes.barh(
                    ranks[side], lengths[side], 0.75 if named else 1, color=colour, label=label
                )
            if named:
                room = int(4 * canvas.width)
                axes.set_yticks(ranks, [plain_label(unit, room) for unit in ratios["unit"]])
            else:
                axes.set_yticks([1, len(ratios)], ["highest", "lowest"])
            axes.set(xlim=(0, reach), ylim=(len(ratios) + 0.8, 0.2))
            axes.set_xlabel(
                "error after / error before" + "; exact fits run off" * bool(exact.any())
            )
            if len(cohorts) > 1:
                canvas.name_panel(axes, f"treated from {label_text(cohort)}")
