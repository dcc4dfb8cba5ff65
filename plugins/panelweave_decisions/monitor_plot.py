"""The plot of a running experiment's looks."""

from typing import Self

import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import Colour, TimeAxis, modelled_outcome


class MonitorPlot(pw.Plot):
    """The mean effect at each look, in the band that holds over all planned looks."""

    name = "monitor"
    title = "The mean effect at each look"
    caption = (
        "Each dot uses only the data up to its period. The band holds for all planned looks at "
        "once, so a look at which it leaves zero is an alarm."
    )
    requires = "treated units and, for a loaded result, `monitor` run before it was saved"
    order = 70

    periods: int | None = pydantic.Field(
        None, ge=1, le=10_000, description="The planned length, if not that given to `monitor`."
    )

    def applies(self, result: pw.Result) -> bool:
        if result.can_refit:
            return result.about["att"] is not None and not result.config["data"].get("simultaneous")
        return not self.table(result, "monitor").empty

    def for_report(self, result: pw.Result) -> list[Self]:
        return [] if self.table(result, "monitor").empty else [self]

    def rows(self, result: pw.Result) -> pd.DataFrame:
        if self.periods is None and not (rows := self.table(result, "monitor")).empty:
            return rows
        return result.diagnose("monitor", periods=self.periods).table

    def draw(self, result: pw.Result, rows: pd.DataFrame, canvas: pw.Canvas) -> None:
        axes, time_axis = canvas.axes(), TimeAxis(rows["time"])
        values = np.append(rows[["estimate", "lower", "upper"]].to_numpy(float), 0.0)
        low, high = np.sort(values[np.isfinite(values)])[[0, -1]]
        pad = 0.1 * (high - low) or 1.0
        # An open end runs off the axis.
        ends = rows[["lower", "upper"]].clip(low - 2 * pad, high + 2 * pad)
        x, lower, upper = time_axis.broken(rows["time"], ends["lower"], ends["upper"])
        if len(x) == 1:
            x, lower, upper = x + np.array([-0.4, 0.4]) * time_axis.step, lower[0], upper[0]
        label = f"{100 * result.about['level']:g}% over all looks"
        axes.fill_between(x, lower, upper, color=Colour.BLUE, alpha=0.2, lw=0, label=label)
        axes.axhline(0, color=Colour.GREY, linewidth=0.8, zorder=1)
        style = {"color": Colour.BLUE, "marker": "o", "ms": 3, "label": "mean effect so far"}
        time_axis.line(axes, rows["time"], rows["estimate"], **style)
        if len(alarms := rows[rows["alarm"].astype(bool)]):
            x = time_axis.at(alarms["time"])
            axes.plot(x, alarms["estimate"], "D", color=Colour.VERMILION, ms=5, label="alarm")
        axes.set(ylim=(low - pad, high + pad), xlabel="last period seen")
        time_axis.label_axis(axes, canvas.width)
        canvas.label_values(f"effect on {modelled_outcome(result)}")
