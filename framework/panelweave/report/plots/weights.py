"""The donors that build the counterfactual."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.labels import label_text
from panelweave.report.holdings import held
from panelweave.report.plots.chart import Chart, arm_codes, name_panel, named, noted, panels
from panelweave.report.record import Record
from panelweave.report.style import GREY, PALETTE, plain


def _unit_weights(result: Record) -> pd.DataFrame:
    table = held(result, "weights")
    return table if table.empty else table[table["kind"] == "unit"]


class Weights(Chart):
    """The heaviest donors: in the overall effect, or else for each arm."""

    name = "weights"
    title = "Donor weights"
    caption = (
        "Each donor's weight in the counterfactual, averaged over the units it is built for. "
        "If a few donors carry most of it, the estimate depends on them."
    )
    needs = "a method that weighs donors, and `unit` if the weights are too many to list"
    slim = True

    unit: Any = Field(None, description="Show the weights that build this unit alone.")
    most: int = Field(20, ge=1, le=200, description="The most donors to show in a panel.")

    def applies(self, result: Record) -> bool:
        if self.unit is not None and result.can_refit:
            return True
        if len(donors := held(result, "donors")):
            return bool(donors["weight"].any())
        return len(weights := _unit_weights(result)) > 0 and bool(weights["weight"].any())

    def _of_unit(self, result: Record) -> pd.DataFrame:
        if result.can_refit:
            weights = result.weights(self.unit)
        else:
            weights, cells = result.weights(), result.table("data")
            cells = cells[named(cells["unit"], [self.unit], "unit")]
            treated = arm_codes(result, cells) != 0
            shared = weights["target"].isna() & weights["cohort"].isin(cells["time"][treated][:1])
            weights = weights[shared | (weights["target"] == cells["unit"].iloc[0])]
        if weights.empty or not (weights["kind"] == "unit").any():
            raise PanelweaveError(
                f"No donors are weighed for {self.unit!r}. Name a treated unit, of a method that "
                "has unit weights."
            )
        return weights[weights["kind"] == "unit"]

    def _all(self, result: Record) -> pd.DataFrame:
        if self.unit is None and len(donors := result.table("donors")):
            return donors.assign(arm=result.about["arms"][0])
        pieces = []
        weights = _unit_weights(result) if self.unit is None else self._of_unit(result)
        for arm, own in weights.groupby("arm", sort=False):
            fits = len(own.drop_duplicates(["target", "cohort", "start"]))
            mean = own.groupby("label", sort=False)["weight"].sum() / fits
            pieces.append(pd.DataFrame({"donor": mean.index, "weight": mean.array, "arm": arm}))
        return pd.concat(pieces)

    def rows(self, result: Record) -> pd.DataFrame:
        every = self._all(result)[["arm", "donor", "weight"]].reset_index(drop=True)
        size = every["weight"].abs()
        by_arm = size.groupby(every["arm"].factorize()[0])
        every["share"], every["donors"] = size / by_arm.transform("sum"), by_arm.transform("size")
        rank = by_arm.rank(method="first", ascending=False)
        order = np.lexsort((rank, by_arm.ngroup()))
        shown = ((rank <= self.most) & (every["share"] > 1e-6)).to_numpy()
        note = "" if self.unit is None else label_text(self.unit)
        if note and (blocks := self._of_unit(result)["start"].nunique()) > 1:
            note += f", plain mean over {blocks} blocks of periods"
        return noted(every.iloc[order[shown[order]]], note)

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        arms = rows.groupby("arm", sort=False)
        longest = int(arms.size().max())
        height = 0.8 + 0.17 * longest
        figure, grid = panels(len(arms), width, height=height, alone=height + 0.7)
        for axes, (arm, own) in zip(grid, arms, strict=True):
            places = np.arange(len(own))
            colours = [PALETTE[0] if weight > 0 else PALETTE[1] for weight in own["weight"]]
            axes.barh(places, own["weight"], 0.7, color=colours)
            axes.axvline(0, color=GREY, linewidth=0.8)
            most = int(4 * width) if len(arms) == 1 else 16
            axes.set_yticks(places, [plain(donor, most) for donor in own["donor"]])
            axes.set_ylim(longest - 0.3, -0.7)
            axes.locator_params(axis="x", nbins=4)
            total = int(own["donors"].iloc[0])
            part = f"{len(own)} of {counted(total, 'donor')} carry {own['share'].sum():.0%}"
            axes.set_xlabel("weight" if len(own) == total else f"weight; {part}", size="small")
            if len(arms) > 1:
                name_panel(axes, f"under {label_text(arm)}")
        return figure
