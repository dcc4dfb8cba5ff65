"""Each cohort's effect in each period."""

import pandas as pd

from panelweave import Canvas, Result
from panelweave.toolkit import Colour, EstimandView, TimeAxis, label_text, plain_label
from panelweave_plots.cohorts import CohortPlot, cohort_members
from panelweave_plots.intervals import bounded_ends, draw_points, zero_line
from panelweave_plots.labels import interval_label, time_name
from panelweave_plots.selection import laid_out, one_of


class CohortPeriodPlot(CohortPlot):
    """The effect of each cohort in each period, with intervals, a panel for each cohort."""

    name = "cohort_period"
    title = "Effect by cohort and period"
    caption = "Each interval is for its own estimate, not for all of them at once."
    requires = 'the estimand "cohort_period"'
    order = 35

    def applies(self, result: Result) -> bool:
        return bool(laid_out(result, "cohort_period")) and super().applies(result)

    def shows(self, result: Result) -> EstimandView:
        return one_of(laid_out(result, "cohort_period"), None)

    def rows(self, result: Result) -> pd.DataFrame:
        rows = self.shows(result).rows().rename(columns={"group": "cohort"})
        return self.of_chosen_cohorts(
            result, rows[["cohort", "time", "estimate", "lower", "upper"]]
        )

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        estimand, members = self.shows(result), cohort_members(result)
        rows, limits = bounded_ends(rows, zero=not estimand.is_level)
        periods = result.table("paths")["time"]
        time_axis = TimeAxis(periods[periods.isin(rows["time"].tolist())])
        interval = interval_label(result, is_level=estimand.is_level, unbounded=limits is not None)
        cohorts = rows.groupby("cohort", sort=False)
        panels = canvas.panels(len(cohorts), height=1.6, sharey=True)
        for axes, (cohort, points) in zip(panels, cohorts, strict=True):
            if not estimand.is_level:
                zero_line(axes)
            draw_points(axes, time_axis, points, canvas, interval, color=Colour.BLUE)
            if limits is not None:
                axes.set_ylim(*limits)
            canvas.name_panel(axes, f"{members[cohort]},", f"treated from {label_text(cohort)}")
            time_axis.label_axis(axes, canvas.panel_width)
        if len(panels) == 1:
            panels[0].set_xlabel(plain_label(time_name(result), 30))
        canvas.label_values(estimand.measure())
