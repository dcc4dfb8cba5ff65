"""Singular values, and the rank that was kept."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pydantic import Field

from panelweave.report.holdings import held
from panelweave.report.plots.chart import Chart, label_values, name_panel, named, noted, panels
from panelweave.report.record import Record
from panelweave.report.style import GREY, PALETTE, plain

_LEADING = 40


class Spectrum(Chart):
    """The leading singular values of each matrix that was decomposed."""

    name = "spectrum"
    title = "Spectrum and rank"
    caption = (
        "Singular values on a log scale. The rank is well chosen if those that were kept stand "
        "clear of the rest."
    )
    needs = "a method that estimates a subspace"
    picks = ("matrix",)

    matrix: str | None = Field(None, description="Show only the matrix of this name.")
    most: int = Field(4, ge=1, le=60, description="The most matrices to show.")

    def applies(self, result: Record) -> bool:
        columns = {"matrix", "component", "value", "kept", "rule"}
        return columns <= set(table := held(result, "spectrum")) and table["value"].max() > 0

    def rows(self, result: Record) -> pd.DataFrame:
        rows = result.table("spectrum")
        if self.matrix is not None:
            rows = rows[named(rows["matrix"], [self.matrix], "matrix")]
        # Matrices may share a name, but each starts again from its first component.
        number = (rows["component"] == 1).cumsum()
        rank = rows["kept"].groupby(number).transform("sum")
        shown = (number <= self.most) & (rows["component"] <= (rank + 10).clip(lower=_LEADING))
        total = int(number.max())
        note = f"the first {self.most} of {total} matrices" if total > self.most else ""
        return noted(rows[shown], note)

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        matrices = rows.groupby((rows["component"] == 1).cumsum())
        figure, grid = panels(len(matrices), width, alone=3.2)
        for axes, (_, own) in zip(grid, matrices, strict=True):
            # Rounding errors would stretch a log scale over ten empty decades.
            visible = own[own["value"] > 1e-7 * own["value"].max()]
            kept, dropped = visible[visible["kept"]], visible[~visible["kept"]]
            axes.plot(kept["component"], kept["value"], "o", ms=4, color=PALETTE[0], label="kept")
            rest = dropped["component"], dropped["value"]
            axes.plot(*rest, "o", ms=4, color=GREY, fillstyle="none", label="dropped")
            rank = int(own["kept"].sum())
            axes.axvline(rank + 0.5, color=GREY, linewidth=1, linestyle=":")
            axes.set_yscale("log" if len(visible) else "linear")
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
            name_panel(axes, str(own["matrix"].iloc[0]))
            rule = plain(own["rule"].iloc[0], 24)
            zeros = f"\nzero after component {len(visible)}" if len(visible) < len(own) else ""
            axes.set_xlabel(f"component; rank {rank} ({rule}){zeros}", size="small")
            axes.set_xlim(0.3, max(len(visible), rank) + 0.9)
        label_values(figure, "singular value")
        return figure
