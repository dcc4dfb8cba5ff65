"""A matplotlib figure whose labels can be in any script for which a font is installed."""

import functools
import io
from contextlib import suppress
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.text import Text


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


def add_fallback_fonts(artist: Artist) -> None:
    """Give every text in a figure or axes a font for the characters that its own font lacks."""
    for text in artist.findobj(Text):
        if not text.get_text().isascii():
            own = _glyphs(font_manager.findfont(text.get_fontproperties()))
            lacking = (char for char in text.get_text() if ord(char) not in own and char != "\n")
            families = [*text.get_fontfamily(), *filter(None, map(_family_with, lacking))]
            text.set_fontfamily(list(dict.fromkeys(families)))


class MultilingualFigure(Figure):
    """A figure that finds fonts for other scripts, and shows in a notebook without pyplot."""

    def draw(self, renderer: Any) -> None:
        # A browser finds its own fonts.
        if mpl.rcParams["svg.fonttype"] != "none":
            add_fallback_fonts(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()
