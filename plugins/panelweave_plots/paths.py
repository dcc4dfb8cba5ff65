"""The treated beside their counterfactual over time, and the gap between the two."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
from pydantic import Field
lazy from matplotlib.axes import Axes

from panelweave import Canvas, Result
from panelweave.toolkit import Colour, EstimandView, TimeAxis, outcome_name
from panelweave_plots.cohorts import CohortPlot, cohort_panels
from panelweave_plots.intervals import draw_series, series_rows, shade, zero_line
from panelweave_plots.labels import arm_codes, unit_name
from panelweave_plots.overlays import overlay_paths
from panelweave_plots.selection import laid_out, one_of, rows_labelled, with_note


class _CohortOrUnitPlot(CohortPlot):
    pickers = ("unit", "cohort")

    unit: Any = Field(None, description="Show one treated unit instead of cohort means.")

    def _paths(self, result: Result) -> pd.DataFrame:
        paths = result.table("paths")
        if self.unit is None:
            return self.of_chosen_cohorts(result, paths)
        cells = result.counterfactual()
        cells = cells[arm_codes(result, cells) == 0]
        cells = cells[cells["unit"].isin(cells["unit"][cells["treated"]])]
        cells = cells[rows_labelled(cells["unit"], [self.unit], "treated unit")].set_index("time")
        cohort = paths[paths["cohort"] == cells.index[cells["treated"]][0]]
        unit_path = {
            name: cells[name].reindex(cohort["time"]).to_numpy()
            for name in ("observed", "counterfactual")
        }
        unit_path["treated"] = cohort["time"].isin(cells.index[cells["treated"]]).to_numpy()
        rows = with_note(cohort.assign(units=1, **unit_path))
        rows.attrs["unit"] = unit_name(result, self.unit)
        return rows


class PathsPlot(_CohortOrUnitPlot):
    """Each cohort's mean outcome against its counterfactual, over the time weights."""

    name = "paths"
    title = "Observed and counterfactual"
    caption = (
        "The counterfactual estimates the outcome without treatment, so the gap after the start "
        "is the effect. Any bars show how much each earlier period counts as the baseline."
    )
    order = 10

    def rows(self, result: Result) -> pd.DataFrame:
        return self._paths(result)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        tallest = rows["time_weight"].abs().max()
        for axes, time_axis, path in cohort_panels(result, rows, canvas):
            times, observed, modelled = path["time"], path["observed"], path["counterfactual"]
            time_axis.line(axes, times, observed, color=Colour.INK, label="observed")
            time_axis.line(
                axes, times, modelled, color=Colour.BLUE, ls="--", label="counterfactual"
            )
            gap = time_axis.broken(times, observed.where(path["treated"]), modelled)
            shade(axes, gap, Colour.BLUE, 0.12, "effect")
            if tallest > 0:
                _draw_time_weights(axes, time_axis, path, tallest)
        canvas.label_values(outcome_name(result))

    def overlay(self, results: Mapping[str, Result], canvas: Canvas) -> str:
        paths = {title: self.rows(result) for title, result in results.items()}
        overlay_paths(results, paths, canvas)
        return "; ".join(filter(None, dict.fromkeys(rows.attrs["note"] for rows in paths.values())))


def _draw_time_weights(axes: Axes, time_axis: TimeAxis, path: pd.DataFrame, tallest: float) -> None:
    """Bars in a strip under the paths, where the outcome's scale has no ticks."""
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    strip = 0.2 * (high - low)
    used = path[path["time_weight"].abs() > 1e-9 * tallest]
    below = strip * max(-used["time_weight"].min(), 0) / tallest if len(used) else 0
    axes.bar(
        time_axis.at(used["time"]),
        strip * used["time_weight"] / tallest,
        0.8 * time_axis.step,
        bottom=low - strip,
        color=Colour.ORANGE,
        label=f"time weight (max {tallest:.2g})",
    )
    axes.set_yticks(ticks)
    axes.set_ylim(low - strip - below, high)


class EffectsPlot(_CohortOrUnitPlot):
    """The effect in each period: the `period` estimand if there is one, or each cohort's gap."""

    name = "effects"
    title = "Effect over time"
    caption = "Observed minus counterfactual. Any gap before the start is an error of fit."
    order = 40

    def applies(self, result: Result) -> bool:
        return super().applies(result) or bool(laid_out(result, "calendar"))

    def shows(self, result: Result) -> EstimandView | None:
        by_period = laid_out(result, "calendar")
        return one_of(by_period, None) if by_period and not self.model_fields_set else None

    def for_report(self, result: Result) -> list[Self]:
        # An event study shows the same gaps, and with intervals.
        return [] if laid_out(result, "event_time") and self.shows(result) is None else [self]

    def rows(self, result: Result) -> pd.DataFrame:
        if (estimand := self.shows(result)) is not None:
            return series_rows(estimand)
        rows = self._paths(result)
        rows["effect"] = rows["observed"] - rows["counterfactual"]
        return rows.drop(columns=["observed", "counterfactual", "time_weight"])

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        if (estimand := self.shows(result)) is not None:
            draw_series(estimand, rows, canvas)
            return
        label = "observed minus counterfactual"
        for axes, time_axis, path in cohort_panels(result, rows, canvas, sharey=True):
            zero_line(axes)
            time_axis.line(axes, path["time"], path["effect"], color=Colour.BLUE, label=label)
        canvas.label_values(f"effect on {outcome_name(result)}")
