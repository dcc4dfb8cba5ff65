"""The donors that build the counterfactual."""

from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from panelweave import Canvas, PanelweaveError, Plot, Result
from panelweave.toolkit import Colour, counted, label_text, plain_label
from panelweave_plots.intervals import zero_line
from panelweave_plots.labels import arm_codes
from panelweave_plots.selection import rows_labelled, with_note


def _unit_weights(result: Result) -> pd.DataFrame:
    table = Plot.table(result, "weights")
    return table if table.empty else table[table["kind"] == "unit"]


class WeightsPlot(Plot):
    """The heaviest donors: in the overall effect, or else for each arm."""

    name = "weights"
    title = "Donor weights"
    caption = (
        "Each donor's weight in the counterfactual, averaged over the units it is built for. "
        "If a few donors carry most of it, the estimate depends on them."
    )
    requires = "a method that weighs donors, and `unit` if the weights are too many to list"
    order = 50
    slim = True

    unit: Any = Field(None, description="Show the weights that build this unit alone.")
    most: int = Field(20, ge=1, le=200, description="The most donors to show in a panel.")

    def applies(self, result: Result) -> bool:
        if self.unit is not None and result.can_refit:
            return True
        if len(donors := self.table(result, "donors")):
            return bool(donors["weight"].any())
        return len(weights := _unit_weights(result)) > 0 and bool(weights["weight"].any())

    def _of_unit(self, result: Result) -> pd.DataFrame:
        if result.can_refit:
            weights = result.weights(self.unit)
        else:
            weights, cells = result.weights(), result.table("data")
            cells = cells[rows_labelled(cells["unit"], [self.unit], "unit")]
            treated = arm_codes(result, cells) != 0
            shared = weights["target"].isna() & weights["cohort"].isin(cells["time"][treated][:1])
            weights = weights[shared | (weights["target"] == cells["unit"].iloc[0])]
        if weights.empty or not (weights["kind"] == "unit").any():
            raise PanelweaveError(
                f"No donors are weighed for {self.unit!r}. Name a treated unit, of a method that "
                "has unit weights."
            )
        return weights[weights["kind"] == "unit"]

    def _mean_weights(self, result: Result) -> pd.DataFrame:
        if self.unit is None and len(donors := result.table("donors")):
            return donors.assign(arm=result.about["arms"][0])
        pieces = []
        weights = _unit_weights(result) if self.unit is None else self._of_unit(result)
        for arm, of_arm in weights.groupby("arm", sort=False):
            fits = len(of_arm.drop_duplicates(["target", "cohort", "start"]))
            mean = of_arm.groupby("label", sort=False)["weight"].sum() / fits
            pieces.append(pd.DataFrame({"donor": mean.index, "weight": mean.array, "arm": arm}))
        return pd.concat(pieces)

    def rows(self, result: Result) -> pd.DataFrame:
        weights = self._mean_weights(result)[["arm", "donor", "weight"]].reset_index(drop=True)
        size = weights["weight"].abs()
        by_arm = size.groupby(weights["arm"].factorize()[0])
        weights["share"], weights["donors"] = (
            size / by_arm.transform("sum"),
            by_arm.transform("size"),
        )
        rank = by_arm.rank(method="first", ascending=False)
        order = np.lexsort((rank, by_arm.ngroup()))
        shown = ((rank <= self.most) & (weights["share"] > 1e-6)).to_numpy()
        note = "" if self.unit is None else label_text(self.unit)
        if note and (blocks := self._of_unit(result)["start"].nunique()) > 1:
            note += f", plain mean over {blocks} blocks of periods"
        places = order[shown[order]]
        return with_note(weights.iloc[places], note)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        arms = rows.groupby("arm", sort=False)
        longest = int(arms.size().max())
        height = 0.8 + 0.17 * longest
        panels = canvas.panels(len(arms), height=height, alone=height + 0.7)
        for axes, (arm, of_arm) in zip(panels, arms, strict=True):
            places = np.arange(len(of_arm))
            colours = [
                Colour.BLUE if weight > 0 else Colour.VERMILION for weight in of_arm["weight"]
            ]
            axes.barh(places, of_arm["weight"], 0.7, color=colours)
            zero_line(axes, vertical=True)
            most = int(4 * canvas.width) if len(arms) == 1 else 16
            axes.set_yticks(places, [plain_label(donor, most) for donor in of_arm["donor"]])
            axes.set_ylim(longest - 0.3, -0.7)
            axes.locator_params(axis="x", nbins=4)
            total = int(of_arm["donors"].iloc[0])
            part = f"{len(of_arm)} of {counted(total, 'donor')} carry {of_arm['share'].sum():.0%}"
            axes.set_xlabel("weight" if len(of_arm) == total else f"weight; {part}", size="small")
            if len(arms) > 1:
                canvas.name_panel(axes, f"under {label_text(arm)}")
