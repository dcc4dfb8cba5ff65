"""Units' histories, continued under each arm with intervals."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text
from panelweave.report.estimands import Reported, first_named
from panelweave.report.holdings import held
from panelweave.report.plots.chart import (
    MARKERS,
    Chart,
    arm_colours,
    label_values,
    name_panel,
    named,
    noted,
    panels,
    unit_name,
)
from panelweave.report.plots.clock import Clock
from panelweave.report.plots.estimates import bounded_ends, interval_label
from panelweave.report.record import Record
from panelweave.report.style import GREY, INK, plain

_MOST_UNITS = 60


class Forecast(Chart):
    """Forecast fans, or the paths of `arm_path`, a panel for each unit."""

    name = "forecast"
    title = "Outlook"
    caption = (
        "Each unit's recent outcomes, with a solid mark where it was treated, and its estimated "
        "path under each arm."
    )
    needs = 'the estimand "forecast" or "arm_path"'
    picks = ("unit",)

    unit: Any = Field(None, description="The unit to show, or a list of units.")
    most: int = Field(
        6, ge=1, le=_MOST_UNITS, description="How many units to show, from lowest to highest."
    )
    history: int = Field(30, ge=0, description="How many earlier periods to show.")

    def applies(self, result: Record) -> bool:
        return bool({"forecast", "arm_path"} & set(result.about["inference"]))

    def shows(self, result: Record) -> Reported:
        ahead = "forecast" in result.about["inference"]
        return first_named(result, "forecast" if ahead else "arm_path")

    def _units(self, rows: pd.DataFrame) -> tuple[list[Any], str]:
        if self.unit is not None:
            wanted = list(self.unit) if pd.api.types.is_list_like(self.unit) else [self.unit]
            if not 0 < len(wanted) <= _MOST_UNITS:
                raise PanelweaveError(f"`unit` must name between 1 and {_MOST_UNITS} units.")
            return rows["unit"][named(rows["unit"], wanted, "unit")].unique().tolist(), ""
        means = rows.groupby("unit", sort=False)["estimate"].mean().dropna()
        if len(means) <= self.most:
            return means.index.tolist(), ""
        places = ((np.arange(self.most) + 0.5) * len(means) / self.most).astype(int)
        note = f"{self.most} of {len(means):,} units, spread from low to high"
        return means.sort_values(kind="stable").index[places].tolist(), note

    def rows(self, result: Record) -> pd.DataFrame:
        ahead = self.shows(result).rows().rename(columns={"group": "unit"})
        ahead = ahead[["unit", "time", "arm", "estimate", "lower", "upper"]]
        units, note = self._units(ahead)
        pieces = [ahead[ahead["unit"].isin(units)].drop_duplicates(["unit", "time", "arm"])]
        if len(data := held(result, "data")):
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
        return noted(rows.iloc[order], note)

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        units, clock = rows.groupby("unit", sort=False), Clock(rows["time"])
        figure, grid = panels(len(units), width)
        colours = arm_colours(result)
        markers = dict(zip(colours, cycle(MARKERS)))
        for axes, (unit, own) in zip(grid, units, strict=True):
            own, limits = bounded_ends(own, zero=False)
            past = own[~own["modelled"]]
            if len(past):
                seen = past.drop_duplicates("time")
                clock.line(
                    axes, seen["time"], seen["observed"], color=INK, lw=0.9, label="observed"
                )
            for arm, path in own[own["modelled"]].groupby("arm", sort=False):
                key = label_text(arm)
                label = f"estimate, {plain(arm, 20)}" if len(colours) > 1 else "estimate"
                style: dict[str, Any] = {"color": colours[key], "marker": markers[key], "ms": 3}
                dashed = {**style, "linestyle": "--", "lw": 1.2, "markerfacecolor": "white"}
                clock.line(axes, path["time"], path["estimate"], label=label, **dashed)
                if key != next(iter(colours)):
                    under = past[past["arm"] == arm]
                    axes.plot(clock.at(under["time"]), under["observed"], linestyle="", **style)
                x, lower, upper = clock.broken(path["time"], path["lower"], path["upper"])
                if len(x) == 1:
                    x, lower, upper = x + np.array([-0.4, 0.4]) * clock.step, lower[0], upper[0]
                axes.fill_between(x, lower, upper, color=colours[key], alpha=0.22, linewidth=0)
            if own["lower"].notna().any():
                axes.fill([], [], color=GREY, alpha=0.25, label=interval_label(result, limits))
            if limits is not None:
                axes.set_ylim(*limits)
            name_panel(axes, unit_name(result, unit))
            clock.mark_start(axes, own["time"][own["modelled"]].iloc[0], label="")
            clock.label_axis(axes, width * axes.get_position().width / 0.775)
        label_values(figure, result.about["outcome"])
        return figure
