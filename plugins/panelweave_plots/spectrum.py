"""Singular values, and the rank that was kept."""

import pandas as pd
from pydantic import Field

from panelweave import Canvas, Result
from panelweave.toolkit import Colour, plain_label
from panelweave_plots.selection import PanelledPlot, rows_labelled, with_note

_LEADING = 40


class SpectrumPlot(PanelledPlot):
    """The leading singular values of each matrix that was decomposed."""

    name = "spectrum"
    title = "Spectrum and rank"
    caption = (
        "Singular values on a log scale. The rank is well chosen if those that were kept stand "
        "clear of the rest."
    )
    requires = "a method that estimates a subspace"
    order = 80
    pickers = ("matrix",)

    matrix: str | None = Field(None, description="Show only the matrix of this name.")
    most: int = Field(4, ge=1, le=60, description="The most matrices to show.")

    def applies(self, result: Result) -> bool:
        columns = {"matrix", "component", "value", "kept", "rule"}
        return columns <= set(table := self.table(result, "spectrum")) and table["value"].max() > 0

    def rows(self, result: Result) -> pd.DataFrame:
        rows = result.table("spectrum")
        if self.matrix is not None:
            rows = rows[rows_labelled(rows["matrix"], [self.matrix], "matrix")]
        # Matrices may share a name, but each starts again from its first component.
        number = (rows["component"] == 1).cumsum()
        rank = rows["kept"].groupby(number).transform("sum")
        shown = (number <= self.most) & (rows["component"] <= (rank + 10).clip(lower=_LEADING))
        total = int(number.max())
        note = f"the first {self.most} of {total} matrices" if total > self.most else ""
        return with_note(rows[shown], note)

    def draw(self, result: Result, rows: pd.DataFrame, canvas: Canvas) -> None:
        matrices = rows.groupby((rows["component"] == 1).cumsum())
        panels = canvas.panels(len(matrices), alone=3.2)
        for axes, (_, spectrum) in zip(panels, matrices, strict=True):
            # Rounding errors would stretch a log scale over ten empty decades.
            visible = spectrum[spectrum["value"] > 1e-7 * spectrum["value"].max()]
            kept, dropped = visible[visible["kept"]], visible[~visible["kept"]]
            axes.plot(kept["component"], kept["value"], "o", ms=4, color=Colour.BLUE, label="kept")
            rest = dropped["component"], dropped["value"]
            axes.plot(*rest, "o", ms=4, color=Colour.GREY, fillstyle="none", label="dropped")
            rank = int(spectrum["kept"].sum())
            axes.axvline(rank + 0.5, color=Colour.GREY, linewidth=1, linestyle=":")
            axes.set_yscale("log" if len(visible) else "linear")
            axes.locator_params("x", nbins="auto", integer=True, min_n_ticks=1)
            canvas.name_panel(axes, str(spectrum["matrix"].iloc[0]))
            rule = plain_label(spectrum["rule"].iloc[0], 24)
            zeros = f"\nzero after component {len(visible)}" if len(visible) < len(spectrum) else ""
            axes.set_xlabel(f"component; rank {rank} ({rule}){zeros}", size="small")
            axes.set_xlim(0.3, max(len(visible), rank) + 0.9)
        canvas.label_values("singular value")
