"""What every kind of plot shares: its options, its panels, its title and its legend."""

import math
import textwrap
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import model_validator

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.numerics.arrays import Flags, Index
from panelweave.parts.component import Options
from panelweave.report.estimands import Reported
from panelweave.report.record import Record
from panelweave.report.style import GREY, PALETTE, new_figure, plain

MARKERS = "osD^vP<X>"


class Chart(Options):
    """A kind of plot. Its fields are its options.

    `rows` selects what to draw, and says in `attrs["note"]` what it left out, for the title.
    `picks` are the options that name the panels, which `most` otherwise limits. A `slim` chart
    is a list, which reads as well at a phone's width.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    caption: ClassVar[str]
    needs: ClassVar[str]
    picks: ClassVar[tuple[str, ...]] = ()
    slim: ClassVar[bool] = False

    @abstractmethod
    def applies(self, result: Record) -> bool:
        """Whether the result has what this plot needs."""

    @abstractmethod
    def rows(self, result: Record) -> pd.DataFrame:
        """The table behind the figure."""

    @abstractmethod
    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        """The figure. Artists with a label make up its legend."""

    @model_validator(mode="after")
    def _one_way_to_pick(self) -> Self:
        chosen = [key for key in self.picks if getattr(self, key) is not None]
        if chosen and "most" in self.model_fields_set:
            raise ValueError(f"`most` has no effect together with `{chosen[0]}`. Give one.")
        if len(chosen) > 1:
            raise ValueError(f"Give `{chosen[0]}` or `{chosen[1]}`, not both.")
        return self

    def shows(self, result: Record) -> Reported | None:
        """The estimand whose rows this draws, if it draws one."""
        return None

    def heading(self, result: Record) -> str:
        return self.title

    def figure(
        self, result: Record, rows: pd.DataFrame, width: float, *, headed: bool = True
    ) -> Figure:
        """The figure with its legend and title, which is only the note unless `headed`."""
        # `plain` escapes labels for these settings.
        with mpl.rc_context({"text.usetex": False, "text.parse_math": True}):
            figure = self.draw(result, rows, width)
            parts = self.heading(result) * headed, rows.attrs.get("note")
            if said := ": ".join(filter(None, parts)):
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
        inches = 0.5 + 0.063 * max(map(len, entries))
        rows = math.ceil(len(entries) / max(int(width / inches), 1))
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=math.ceil(len(entries) / rows),
            fontsize="small",
            frameon=False,
            columnspacing=1,
            handlelength=1.6,
        )
        for line in legend.get_lines():
            line.set_alpha(1)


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
    for each in axes[:count] if count > 1 else ():
        each.locator_params(nbins=4)
    return figure, axes[:count]


def label_values(figure: Figure, text: str) -> None:
    """Name the vertical axes, and write their numbers in full."""
    for axes in figure.axes:
        if axes.get_yscale() == "linear":
            axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 12))
            if 1e4 <= max(map(abs, axes.get_ylim())) < 1e12:
                axes.yaxis.set_major_formatter("{x:,.12g}")
    said = wrapped(text, 0.7 * figure.get_figheight())
    if len(figure.axes) == 1:
        figure.axes[0].set_ylabel(said)
    else:
        figure.supylabel(said, fontsize="medium")


def name_panel(axes: Axes, name: Any, tail: str = "") -> None:
    lines = [plain(text, 36) for text in (name, tail) if text != ""]
    axes.set_title(
        "\n".join(lines) if len("".join(lines)) > 38 else " ".join(lines),
        loc="left",
        fontsize="small",
    )


def unit_name(result: Record, unit: Any) -> str:
    """A unit for a title, where a bare number would say nothing: 'store 5'."""
    kind = result.config["data"].get("unit") or "unit"
    return unit if isinstance(unit, str) else f"{kind} {label_text(unit)}"


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)


def arm_codes(result: Record, rows: pd.DataFrame) -> Index:
    """Each row's place among the arms, 0 for control."""
    codes, arms = rows["arm"].factorize()
    order = [label_text(arm) for arm in result.about["arms"]]
    return np.array([order.index(label_text(arm)) for arm in arms], np.intp).take(codes)


def arm_colours(result: Record) -> dict[str, str]:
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
