"""What every kind of plot shares: its options, its panels, its title and its legend."""

import math
import textwrap
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from panelweave.core.component import Options
from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.panel import label_text
from panelweave.numerics.arrays import Flags
from panelweave.report.style import GREY, PALETTE, WIDTH, new_figure, plain

if TYPE_CHECKING:
    from panelweave.fitting.result import Result

MARKERS = "osD^vP<X>"


class Chart(Options):
    """A kind of plot. Its fields are its options.

    `rows` selects what to draw, and says in `attrs["note"]` what it left out, for the title.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    caption: ClassVar[str]
    needs: ClassVar[str]

    @classmethod
    @abstractmethod
    def applies(cls, result: "Result") -> bool:
        """Whether the result has what this plot needs."""

    @abstractmethod
    def rows(self, result: "Result") -> pd.DataFrame:
        """The table behind the figure."""

    @abstractmethod
    def draw(self, result: "Result", rows: pd.DataFrame, width: float) -> Figure:
        """The figure. Artists with a label make up its legend."""

    def heading(self) -> str:
        return self.title

    def figure(self, result: "Result", rows: pd.DataFrame, width: float = WIDTH) -> Figure:
        """The figure with its title and legend."""
        # `plain` escapes labels for these settings.
        with mpl.rc_context({"text.usetex": False, "text.parse_math": True}):
            figure = self.draw(result, rows, width)
            said = ": ".join(filter(None, [self.heading(), rows.attrs.get("note")]))
            figure.suptitle(wrapped(said, width), x=0.01, ha="left", fontsize="medium")
            _add_legend(figure, width)
        return figure


def wrapped(text: str, inches: float) -> str:
    """A plain label of at most three lines, each no longer than `inches`."""
    lines = textwrap.wrap(text, int(inches * 12), max_lines=3, placeholder=" …")
    return "\n".join(map(plain, lines))


def _add_legend(figure: Figure, width: float) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    if len(entries) > 1:
        inches = 0.6 + 0.068 * max(map(len, entries))
        rows = math.ceil(len(entries) / max(int(width / inches), 1))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=math.ceil(len(entries) / rows),
            fontsize="small",
            frameon=False,
            columnspacing=1.2,
        )


def panels(
    count: int, width: float, *, height: float = 2.0, alone: float = 3.9, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """Small multiples, each `height` inches tall, in as many columns as stay readable."""
    columns = max(min(count, int(width / 3.2), math.ceil(math.sqrt(count))), 1)
    rows = math.ceil(count / columns)
    tall = alone if count == 1 else rows * height + 1
    figure, axes = new_figure(rows, columns, width=width, height=tall, sharey=sharey)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def label_values(figure: Figure, text: str) -> None:
    """Name the vertical axes, and write their numbers in full."""
    for axes in figure.axes:
        if isinstance(formatter := axes.yaxis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-5, 9))
    said = wrapped(text, 0.7 * figure.get_figheight())
    if len(figure.axes) == 1:
        figure.axes[0].set_ylabel(said)
    else:
        figure.supylabel(said, fontsize="medium")


def name_panel(axes: Axes, text: str) -> None:
    axes.set_title(plain(text, 38), loc="left", fontsize="small")


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)


def arm_colours(result: "Result") -> dict[str, str]:
    """Each arm's colour by its label as text: grey for control."""
    arms = [label_text(arm) for arm in result.about["arms"]]
    colours: Sequence[Any] = PALETTE
    if len(arms) > len(PALETTE) + 1:
        colours = [*map(mpl.colors.to_hex, mpl.colormaps["viridis"](np.linspace(0, 1, len(arms))))]
    return dict(zip(arms, [GREY if len(arms) > 1 else PALETTE[0], *colours], strict=False))


def named(column: "pd.Series[Any]", wanted: Sequence[Any], what: str) -> Flags:
    """Mark the rows whose label is one of those that the user asked for."""
    codes, labels = column.factorize()
    places = {label_text(label): place for place, label in enumerate(labels)}
    for label in map(label_text, wanted):
        if label not in places:
            raise PanelweaveError(f"This plot has no {what} {label!r}. {suggest(label, places)}")
    return np.isin(codes, [places[label_text(label)] for label in wanted])


def noted(rows: pd.DataFrame, note: str = "") -> pd.DataFrame:
    """The rows, renumbered, with what the title should add."""
    rows = rows.reset_index(drop=True)
    rows.attrs["note"] = note
    return rows
