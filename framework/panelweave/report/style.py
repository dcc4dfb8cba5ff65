"""The look of every figure, and labels that stay text in it. Matplotlib loads on first use."""

import textwrap
from enum import StrEnum
from typing import Any

lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from panelweave.core.labels import label_text, printable
lazy from panelweave.report.figure import MultilingualFigure


class Colour(StrEnum):
    """Okabe and Ito's eight colours, which colour-blind readers can tell apart, and three greys."""

    BLUE = "#0072B2"
    VERMILION = "#D55E00"
    GREEN = "#009E73"
    PURPLE = "#CC79A7"
    ORANGE = "#E69F00"
    SKY = "#56B4E9"
    YELLOW = "#F0E442"
    BLACK = "#000000"
    INK = "#222222"
    GREY = "#767676"
    PALE = "#D9D9D9"


PALETTE = tuple(Colour)[:8]
WIDTH, NARROW = 7.2, 4.0
"""A figure's inches across, on a desktop and on a phone."""


def plain_label(label: Any, most: int | None = None) -> str:
    """A label that matplotlib draws as it is, cut in the middle to `most` characters."""
    text = printable(label_text(label))
    if most is not None and len(text) > most:
        text = f"{text[: most - 1 - most // 3]}…{text[-(most // 3) :]}"
    # Legends skip a label that starts with an underscore.
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def wrapped_label(text: str, inches: float) -> str:
    """A `plain_label` of at most three lines, none longer than `inches`."""
    lines = textwrap.wrap(text, max(int(inches * 12), 8), max_lines=3, placeholder=" …")
    return "\n".join(map(plain_label, lines))


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float = WIDTH,
    height: float = 3.8,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure of `width` by `height` inches that pyplot does not track, and its axes by row."""
    figure = MultilingualFigure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=PALETTE)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(Colour.GREY)
        axes.tick_params(which="both", color=Colour.GREY, labelsize="small")
        for axis in axes.xaxis, axes.yaxis:
            axis.get_offset_text().set_fontsize("small")
    return figure, panels
