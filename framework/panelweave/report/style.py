"""The look of every figure, and labels that stay text in it."""

import functools
import io
from contextlib import suppress
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from panelweave.core.labels import label_text
from panelweave.report.text import printable

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
"""Okabe and Ito's colours, which stay apart under the common kinds of colour blindness."""
INK, GREY, PALE = "#222222", "#767676", "#D9D9D9"
WIDTH, NARROW = 7.2, 4.0
"""A figure's inches across, on a desktop and on a phone."""


def plain(label: Any, most: int | None = None) -> str:
    """A label that matplotlib draws as it is, cut in the middle to `most` characters."""
    text = printable(label_text(label))
    if most is not None and len(text) > most:
        text = f"{text[: most - 1 - most // 3]}…{text[-(most // 3) :]}"
    # Legends skip a label that starts with an underscore.
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


@functools.cache
def _glyphs(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()


@functools.cache
def _add_new_fonts() -> None:
    """Matplotlib's cache misses the fonts that were installed after it was built."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with suppress(OSError, RuntimeError, ValueError):
            font_manager.fontManager.addfont(path)


@functools.cache
def _family_with(char: str) -> str | None:
    """An installed upright font that has the character, sans-serif if there is one."""
    _add_new_fonts()
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal") and "Last" not in font.name
    ]
    fonts.sort(key=lambda font: ("Sans" not in font.name, "Mono" in font.name, font.name))
    return next((font.name for font in fonts if ord(char) in _glyphs(font.fname)), None)


def _add_fallback_fonts(text: Text) -> None:
    if not text.get_text().isascii():
        own = _glyphs(font_manager.findfont(text.get_fontproperties()))
        lacking = (char for char in text.get_text() if ord(char) not in own and char != "\n")
        families = [*text.get_fontfamily(), *filter(None, map(_family_with, lacking))]
        text.set_fontfamily(list(dict.fromkeys(families)))


class _Figure(Figure):
    """A figure that finds fonts for other scripts, and shows in a notebook without pyplot."""

    def draw(self, renderer: Any) -> None:
        # A browser finds its own fonts.
        if mpl.rcParams["svg.fonttype"] != "none":
            for text in self.findobj(Text):
                _add_fallback_fonts(text)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float = WIDTH,
    height: float = 3.8,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure of `width` by `height` inches that pyplot does not track, and its axes by row."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).flat)
    for each in axes:
        each.set_prop_cycle(color=PALETTE)
        each.spines[["top", "right"]].set_visible(False)
        each.spines[["left", "bottom"]].set_color(GREY)
        each.tick_params(which="both", color=GREY, labelsize="small")
        for axis in each.xaxis, each.yaxis:
            axis.get_offset_text().set_fontsize("small")
    return figure, axes
