"""Units' histories, continued under each arm with intervals."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from panelweave import Canvas, PanelweaveError, Result
from panelweave.toolkit import Colour, EstimandView, TimeAxis, label_text, outcome_name, plain_label
from panelweave_plots.intervals import bounded_ends, shade
from panelweave_plots.labels import MARKERS, arm_colours, interval_label, unit_name
from panelweave_plots.selection import PanelledPlot, laid_out, rows_labelled, with_note

_MOST_UNITS = 60


class ForecastPlot(PanelledPlot):
    """Forecast fans, or the paths of `arm_path`, a panel for each unit."""

    name = "forecast"
    title = "Outlook"
    caption = (
        "Each unit's recent outcomes, with a solid mark where it was treated, and its estimated "
        "path under each arm."
    )
    requires = 'the estimand "forecast" or "arm_path"'
    order = 25
    leads = True
    pickers = ("unit",)

    unit: Any = Field(None, description="The unit to show, or a list of units.")
    most: int = Field(
        6, ge=1, le=_MOST_UNITS, description="How many units to show, from lowest to highest."
    )
    history: int = Field(30, ge=0, le=10**6, description="How many earlier periods to show.")

    def applies(self, result: Result) -> bool:
        return bool(laid_out(result, "unit_arm_time"))

    def shows(self, result: Result) -> EstimandView:
        return laid_out(result, "unit_arm_time")[0]

    def _units(self, rows: pd.DataFrame) -> tuple[list[Any], str]:
        if self.unit is not None:
            wanted = list(self.unit) if pd.api.types.is_list_like(self.unit) else [self.unit]
            if not 0 < len(wanted) <= _MOST_UNITS:
                raise PanelweaveError(f"`unit` must name between 1 and {_MOST_UNITS} units.")
            return rows["unit"][rows_labelled(rows["unit"], wanted, "unit")].unique().tolist(), ""
        means = rows.groupby("unit", sort=False)["estimate"].mean().dropna()
        if len(means) <= self.most:
            return means.index.tolist(), ""
        places = ((np.arange(self.most) + 0.5) * len(means) / self.most).astype(int)
        note = f"{self.most} of {len(means):,} units, spread from low to high"
        return means.sort_values(kind="stable").index[places].tolist(), note

    def rows(self, result: Result) -> pd.DataFrame:
        ahead = self.shows(result).rows().rename(columns={"group": "unit"})
        ahead = ahead[["unit", "time", "arm", "estimate", "lower", "upper"]]
        units, note = self._units(ahead)
        pieces = [ahead[ahead["unit"].isin(units)].drop_duplicates(["unit", "time", "arm"])]
        if len(data := self.table(result, "data")):
            periods = data["time"].iloc[: result.about["periods"]].drop_duplicates()
            start = np.append(periods.isin(ahead["time"].unique()), True).argmax()
            recent = periods.iloc[max(start - self.history, 0) :]
            past = data[data["unit"].isin(units) & data["time"].isin(recent)]
            pieces.insert(0, past.rename(columns={"outcome": "observed"}).astype({"time": object}))
        rows = pd.concat(pieces, ignore_index=True).reindex(
            columns=["unit", "time", "arm", "observed", "estimate", "lower", "upper"]
        )
        rows["modelled"] = np.arange(len(rows)) >= len(rows) - len(pieces[-1])
        order = np.argsort(pd.Index(units).get_indexer(pd.Index(rows["unit"])), kind="stable")
        return with_note(rows.iloc[order], note)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        units, time_axis = rows.groupby("unit", sort=False), TimeAxis(rows["time"])
        panels = canvas.panels(len(units))
        colours = arm_colours(result)
        markers = dict(zip(colours, cycle(MARKERS)))
        for axes, (unit, unit_rows) in zip(panels, units, strict=True):
            unit_rows, limits = bounded_ends(unit_rows, zero=False)
            past = unit_rows[~unit_rows["modelled"]]
            if len(past):
                seen = past.drop_duplicates("time")
                time_axis.line(
                    axes, seen["time"], seen["observed"], color=Colour.INK, lw=0.9, label="observed"
                )
            for arm, path in unit_rows[unit_rows["modelled"]].groupby("arm", sort=False):
                key = label_text(arm)
                label = f"estimate, {plain_label(arm, 20)}" if len(colours) > 1 else "estimate"
                style: dict[str, Any] = {"color": colours[key], "marker": markers[key], "ms": 3}
                dashed = {**style, "linestyle": "--", "lw": 1.2, "markerfacecolor": "white"}
                time_axis.line(axes, path["time"], path["estimate"], label=label, **dashed)
                if key != next(iter(colours)):
                    under = past[past["arm"] == arm]
                    axes.plot(time_axis.at(under["time"]), under["observed"], linestyle="", **style)
                x, lower, upper = time_axis.broken(path["time"], path["lower"], path["upper"])
                if len(x) == 1:
                    x, lower, upper = x + np.array([-0.4, 0.4]) * time_axis.step, lower[0], upper[0]
                shade(axes, [x, lower, upper], colours[key], 0.22)
            if unit_rows["lower"].notna().any():
                label = interval_label(result, is_level=True, unbounded=limits is not None)
                axes.fill([], [], color=Colour.GREY, alpha=0.25, label=label)
            if limits is not None:
                axes.set_ylim(*limits)
            canvas.name_panel(axes, unit_name(result, unit))
            time_axis.mark_start(axes, unit_rows["time"][unit_rows["modelled"]].iloc[0], label="")
            time_axis.label_axis(axes, canvas.panel_width)
        canvas.label_values(outcome_name(result))
