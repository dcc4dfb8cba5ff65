"""Where a plot draws: the panels of a new figure, or axes of the user's own."""

import math
from typing import Any

lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError
from panelweave.report.style import WIDTH, new_figure, plain_label, wrapped_label
lazy from panelweave.report.figure import add_fallback_fonts

_AXES_SHARE = 0.8
"""About how much of a panel lies inside its axes, and not under ticks and labels."""


class Canvas:
    """Hands a `Plot` its axes, and adds the title and the legend when it has drawn.

    A plot calls `axes` or `panels` once and draws only there, so the same code serves a new
    figure, the report's two widths and `result.plot(ax=...)`.

    Parameters
    ----------
    width
        The new figure's width in inches, from 3 to 40.
    ax
        Matplotlib axes to draw in instead. The rest of their figure is left alone.

    Examples
    --------
    >>> canvas = Canvas(width=5)
    >>> _ = canvas.axes(height=2).plot([1, 2, 4], label="sales")
    >>> canvas.finish("Growth").get_size_inches().tolist()
    [5.0, 2.0]
    """

    def __init__(self, width: float | None = None, ax: Axes | None = None) -> None:
        if ax is not None:
            if not isinstance(ax, Axes):
                raise PanelweaveError(f"`ax` must be one matplotlib Axes; got {repr(ax)[:80]}.")
            if width is not None:
                raise PanelweaveError("`width` has no effect together with `ax`. Give one.")
            width = ax.bbox.width / ax.figure.dpi / _AXES_SHARE
        elif width is not None and not (isinstance(width, int | float) and 3 <= width <= 40):
            raise PanelweaveError(f"`width` is in inches, from 3 to 40; got {width!r}.")
        self.width = self.panel_width = WIDTH if width is None else width
        self._given, self._panel_name = ax, ""
        self._panels: list[Axes] = []

    def axes(self, height: float = 3.8) -> Axes:
        """The only panel, `height` inches tall in a new figure."""
        return self.panels(1, alone=height)[0]

    def panels(
        self, count: int, *, height: float = 2.0, alone: float = 3.9, sharey: bool = False
    ) -> list[Axes]:
        """Small multiples `height` inches tall, or `alone` if there is one. Sets `panel_width`."""
        if self._given is not None:
            if count > 1:
                raise PanelweaveError(
                    f"This plot has {count} panels, and `ax` holds one. Choose one panel with the "
                    "plot's options, such as `cohort`, `unit` or `most=1`, or leave out `ax`."
                )
            self._panels = [self._given]
            return self._panels
        columns = max(min(count, int(self.width / 3.2), math.ceil(math.sqrt(count))), 1)
        rows = math.ceil(count / columns)
        tall = alone if count == 1 else rows * height + 1
        _, grid = new_figure(rows, columns, width=self.width, height=tall, sharey=sharey)
        for spare in grid[count:]:
            spare.remove()
        self._panels, self.panel_width = grid[:count], self.width / columns
        for axes in self._panels if count > 1 else ():
            axes.locator_params(nbins=4)
        return self._panels

    def name_panel(self, axes: Axes, *phrases: Any) -> None:
        """Title one panel, with a line for each phrase if together they are long."""
        lines = [plain_label(phrase, 36) for phrase in phrases]
        title = ("\n" if len("".join(lines)) > 38 else " ").join(lines)
        if self._given is None:
            axes.set_title(title, loc="left", fontsize="small")
        else:
            self._panel_name = title

    def label_values(self, text: str) -> None:
        """Name the vertical axes of all panels, and write their numbers in full."""
        for axes in self._panels:
            if axes.get_yscale() == "linear":
                axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 12))
                if 1e4 <= max(map(abs, axes.get_ylim())) < 1e12:
                    axes.yaxis.set_major_formatter("{x:,.12g}")
        first = self._panels[0]
        if len(self._panels) == 1:
            first.set_ylabel(wrapped_label(text, 0.9 * first.bbox.height / first.figure.dpi))
        else:
            inches = 0.7 * first.figure.bbox.height / first.figure.dpi
            first.figure.supylabel(wrapped_label(text, inches), fontsize="medium")

    def finish(self, title: str = "") -> Figure:
        """The figure, with its title and a legend of the artists that have a label."""
        if not self._panels:
            raise PanelweaveError("The plot drew nothing: it never asked its canvas for axes.")
        figure: Any = self._panels[0].figure.figure  # The whole figure, from a subfigure too.
        entries: dict[str, Any] = {}
        for axes in self._panels:
            handles, labels = axes.get_legend_handles_labels()
            entries |= zip(labels, handles, strict=True)
        if (given := self._given) is None:
            if title:
                heading = wrapped_label(title, self.width)
                figure.suptitle(heading, x=0.01, ha="left", fontsize="medium")
            place, layout = figure, self._legend_below(list(entries))
        else:
            if not (
                given.get_title("left") or given.get_title("center") or given.get_title("right")
            ):
                lines = wrapped_label(title, _AXES_SHARE * self.width), self._panel_name
                given.set_title("\n".join(filter(None, lines)), fontsize="medium")
            place, layout = given, {"edgecolor": "none"}
        if len(entries) > 1:
            legend = place.legend(
                entries.values(), entries, fontsize="small", handlelength=1.6, **layout
            )
            for line in legend.get_lines():
                line.set_alpha(1)
        if given is not None:
            add_fallback_fonts(given)
        whole: Figure = figure
        return whole

    def _legend_below(self, labels: list[str]) -> dict[str, Any]:
        """The settings of a legend under the figure, in as few rows as fit its width."""
        inches = 0.5 + 0.063 * max(map(len, labels), default=0)
        rows = math.ceil(len(labels) / max(int(self.width / inches), 1))
        columns = math.ceil(len(labels) / max(rows, 1))
        place = "outside lower center"
        return {"loc": place, "ncols": columns, "frameon": False, "columnspacing": 1}
