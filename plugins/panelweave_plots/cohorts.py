"""Plots with a panel for each cohort, along calendar time."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field
lazy from matplotlib.axes import Axes

from panelweave import Canvas, Plot, Result
from panelweave.toolkit import Colour, TimeAxis, counted, label_text, plain_label
from panelweave_plots.labels import arm_codes, time_name, unit_name
from panelweave_plots.selection import PanelledPlot, rows_labelled, with_note


class CohortPlot(PanelledPlot):
    """A plot of the largest cohorts, or of the one that is named."""

    requires = "treated units with periods before their treatment"
    pickers: ClassVar[tuple[str, ...]] = ("cohort",)

    cohort: Any = Field(None, description="Show only the cohort that adopted in this period.")
    most: int = Field(8, ge=1, le=60, description="The most cohorts to show, largest first.")

    def applies(self, result: Result) -> bool:
        return not self.table(result, "paths").empty

    def of_chosen_cohorts(self, result: Result, rows: pd.DataFrame) -> pd.DataFrame:
        if self.cohort is not None:
            return with_note(rows[rows_labelled(rows["cohort"], [self.cohort], "cohort")])
        sizes = cohort_sizes(result)
        note = f"the {self.most} largest of {len(sizes)} cohorts" if len(sizes) > self.most else ""
        return with_note(rows[rows["cohort"].isin(sizes.nlargest(self.most).index)], note)


def cohort_sizes(result: Result) -> pd.Series[int]:
    return result.table("paths").groupby("cohort", sort=False)["units"].first()


def cohort_members(result: Result) -> dict[Any, str]:
    """Each cohort's size in words, or the name of its only unit."""
    sizes = cohort_sizes(result)
    members = {cohort: counted(size, "unit") for cohort, size in sizes.items()}
    if (sizes == 1).any() and len(data := Plot.table(result, "data")):
        adoptions = data[arm_codes(result, data) != 0].drop_duplicates("unit")
        alone = adoptions.drop_duplicates("time", keep=False)[["time", "unit"]]
        members |= {start: unit_name(result, unit) for start, unit in alone.to_numpy(object)}
    return members


def cohort_panels(
    result: Result, rows: pd.DataFrame, canvas: Canvas, *, sharey: bool = False
) -> Iterator[tuple[Axes, TimeAxis, pd.DataFrame]]:
    """Each cohort's axes and rows. A panel gets its name, ticks and start line once it is drawn."""
    cohorts, time_axis = rows.groupby("cohort", sort=False), TimeAxis(rows["time"])
    panels, members = canvas.panels(len(cohorts), sharey=sharey), cohort_members(result)
    paths = rows if "unit" in rows.attrs else result.table("paths")
    if len(panels) == 1:
        panels[0].set_xlabel(plain_label(time_name(result), 30))
    for axes, (cohort, cohort_rows) in zip(panels, cohorts, strict=True):
        yield axes, time_axis, cohort_rows
        spell = mark_spell(result, axes, time_axis, paths[paths["cohort"] == cohort])
        canvas.name_panel(axes, f"{rows.attrs.get('unit', members[cohort])},", spell)
        time_axis.label_axis(axes, canvas.panel_width)


def mark_spell(result: Result, axes: Axes, time_axis: TimeAxis, path: pd.DataFrame) -> str:
    """Mark where a cohort's treatment is anticipated, starts and ends, and say so in words."""
    times, treated = path["time"].tolist(), path["treated"].to_numpy()
    start = int(treated.argmax())
    stop = start + int(np.append(treated[start:], False).argmin())
    time_axis.mark_start(axes, times[start])
    if early := result.about.get("anticipation"):
        edge = time_axis.at([times[start]])[0] - time_axis.step / 2
        first = edge - early * time_axis.step
        axes.axvspan(first, edge, color=Colour.PALE, lw=0, label="anticipation", zorder=0)
    if stop == len(times):
        return f"treated from {label_text(times[start])}"
    time_axis.mark_start(axes, times[stop], "treatment has ended", "-.")
    return f"treated {label_text(times[start])} to {label_text(times[stop - 1])}"
