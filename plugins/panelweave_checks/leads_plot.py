"""The event study with held-out leads, for every report."""

from typing import Self

import numpy as np
import pandas as pd

import panelweave as pw
from panelweave.toolkit import Colour, EstimandView, modelled_outcome, outcome_name


class HeldOutLeadsPlot(pw.Plot):
    """Effects by time since adoption, after leads from fits that did not see them."""

    name = "held_out_leads"
    title = "Effect by time since adoption (held-out leads)"
    caption = (
        "Each time before zero comes from a fit that did not see it. Those gaps should be near "
        "zero, and they show how far off the counterfactual can be."
    )
    requires = "effects on treated units, with two periods before treatment"
    order = 66

    def applies(self, result: pw.Result) -> bool:
        if not result.can_refit:
            return not self.table(result, self.name).empty
        paths = self.table(result, "paths")
        if result.about["att"] is None or paths.empty:
            return False
        return bool((~paths["treated"]).groupby(paths["cohort"]).sum().max() >= 2)

    def for_report(self, result: pw.Result) -> list[Self]:
        asked = any(view.options.get("leads") == "held_out" for view in EstimandView.all(result))
        return [] if asked or self.table(result, self.name).empty else [self]

    def rows(self, result: pw.Result) -> pd.DataFrame:
        rows = result.diagnose(self.name).table[["time", "estimate", "lower", "upper"]]
        if not result.about.get("transform"):
            return rows
        return rows.assign(**{name: 100 * np.expm1(rows[name]) for name in rows.columns[1:]})

    def draw(self, result: pw.Result, rows: pd.DataFrame, canvas: pw.Canvas) -> None:
        axes, rows = canvas.axes(), rows.replace([-np.inf, np.inf], np.nan)
        axes.axhline(0, color=Colour.GREY, linewidth=0.8, zorder=1)
        size = min(4, 30 * canvas.panel_width / len(rows))
        for label, colour, points in (
            ("held-out lead", Colour.VERMILION, rows[rows["time"] < 0]),
            ("effect", Colour.BLUE, rows[rows["time"] >= 0]),
        ):
            axes.plot(points["time"], points["estimate"], "o", color=colour, ms=size, label=label)
            axes.vlines(points["time"], points["lower"], points["upper"], colour, lw=size / 4)
        axes.locator_params(axis="x", integer=True)
        axes.set_xlabel("periods since adoption; held-out leads")
        in_percent = result.about.get("transform")
        name = f"{outcome_name(result)}, %" if in_percent else modelled_outcome(result)
        canvas.label_values(f"effect on {name}")
