"""The treated units beside untreated ones that were fitted as if they had been treated."""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from panelweave import Canvas, Result
from panelweave.toolkit import Colour, counted
from panelweave_plots.cohorts import CohortPlot, cohort_panels, cohort_sizes
from panelweave_plots.intervals import zero_line
from panelweave_plots.labels import effect_units, in_effect_units
from panelweave_plots.selection import with_note


class PlaceboPlot(CohortPlot):
    """Treated units' gaps among those of untreated units that were fitted as if treated."""

    name = "placebo"
    title = "Placebos"
    caption = (
        "Each grey line is the gap of an untreated unit, fitted as if it had been treated. "
        "A real effect stands out from them after the start, and not before."
    )
    requires = (
        "treated units, two never-treated donors, and, for a loaded result, a call of "
        "`placebo_in_space()` before it was saved"
    )
    order = 60

    within: float | None = Field(
        None,
        gt=0,
        description="Hide placebos whose error before treatment is over this many times that of "
        "the cohort's median treated unit.",
    )

    def applies(self, result: Result) -> bool:
        can_run = result.can_refit and result.about["units"] - result.about["treated"] > 1
        return super().applies(result) and (
            can_run or not self.table(result, "placebo_paths").empty
        )

    def for_report(self, result: Result) -> list[Self]:
        return [] if self.table(result, "placebo_paths").empty else [self]

    def rows(self, result: Result) -> pd.DataFrame:
        errors, paths = self.table(result, "placebo_space"), self.table(result, "placebo_paths")
        if paths.empty:
            errors, paths = result.diagnose("placebo_space").tables.values()
        rows = self.of_chosen_cohorts(result, paths)
        notes, errors = [rows.attrs["note"]], errors[errors["cohort"].isin(rows["cohort"])]
        treated = cohort_sizes(result)[errors["cohort"].unique()].sum()
        untreated = result.about["units"] - result.about["treated"]
        if (shown := errors["treated"].sum()) < treated:
            notes.append(f"{shown:,} of {treated:,} treated units")
        if (placebos := errors["compared"].max()) < untreated:
            notes.append(f"{placebos:,} of {untreated:,} untreated units")
        if self.within is not None:
            of_treated = errors["rmse_before"].where(errors["treated"]).groupby(errors["cohort"])
            poor = errors["rmse_before"] > self.within * of_treated.transform("median")
            poor &= ~errors["treated"]
            rows = rows.merge(errors.loc[~poor, ["cohort", "unit"]])
            notes.append(f"{counted(int(poor.sum()), 'poorly fitted placebo')} hidden")
        return with_note(in_effect_units(result, rows, "gap"), *notes)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        from matplotlib.collections import LineCollection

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
