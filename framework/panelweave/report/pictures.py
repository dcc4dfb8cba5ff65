"""Figures as pictures for a page. Drawing is most of a report's cost, so none is done twice."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from panelweave.report.style import NARROW, WIDTH

_POINTS = 72


def svg(figure: Figure) -> str:
    """The figure's source. Its text stays text, so the reader's fonts draw it."""
    settings: dict[Any, Any] = {
        "svg.fonttype": "none",
        "svg.hashsalt": "panelweave",
        "svg.image_inline": True,
    }
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # `savefig` would draw everything twice, the first time only to lay it out.
        canvas: Any = FigureCanvasSVG(figure)
        canvas.print_svg(image := io.StringIO(), metadata={"Date": None})
    # XML has no way to spell these two characters.
    return image.getvalue().translate({0xFFFE: "\ufffd", 0xFFFF: "\ufffd"})


def address(picture: Figure | str) -> str:
    """A figure, or its source, as a `data:` address."""
    source = picture if isinstance(picture, str) else svg(picture)
    return f"data:image/svg+xml;base64,{base64.b64encode(source.encode()).decode()}"


def wide_and_narrow(draw: Callable[[float], Figure], *, slim: bool) -> tuple[str, str]:
    """The sources for a desktop and a phone, given a chart's figure at any width.

    A `slim` chart gains nothing from a desktop's width, unless a label had to be cut.
    """
    # A title that finds its own height measures the whole panel again.
    with mpl.rc_context({"axes.titley": 1.0}):
        figure = draw(NARROW)
        if not _is_one_column(figure):
            return svg(draw(WIDTH)), svg(figure)
        narrow = svg(_in_one_pass(figure))
        if len(figure.axes) > 1:
            return _paired(figure, narrow), narrow
        return narrow if slim and "…" not in narrow else svg(_in_one_pass(draw(WIDTH))), narrow


def _is_one_column(figure: Figure) -> bool:
    """False if the plot has added axes of its own, such as a colour bar or a second scale."""
    places = [axes.get_subplotspec() for axes in figure.axes]
    count = len(places)
    return all(
        place is not None and place.get_geometry() == (count, 1, row, row)
        for row, place in enumerate(places)
    )


class _TightAboveLegend(TightLayoutEngine):
    """Leaves room for a legend below. With a `rect` for that, labels are measured twice."""

    def execute(self, fig: Figure) -> None:
        heights = (legend.get_window_extent().height / fig.dpi + 0.05 for legend in fig.legends)
        whole, below = fig.get_figheight(), max(heights, default=0.0)
        fig.set_figheight(whole - below, forward=False)
        super().execute(fig)
        fig.set_figheight(whole, forward=False)
        edges = fig.subplotpars.bottom, fig.subplotpars.top
        bottom, top = (edge + (1 - edge) * below / whole for edge in edges)
        fig.subplots_adjust(bottom=bottom, top=top)


def _in_one_pass(figure: Figure) -> Figure:
    """The figure, set to measure only its labels, and once. Its parts are named for `_paired`."""
    no_rect: Any = None
    figure.set_layout_engine(_TightAboveLegend(pad=0.4, h_pad=0.9, rect=no_rect))
    figure.patch.set_visible(False)
    for text in figure.texts:
        # This layout leaves room for a title or an axis's name only at the very edge.
        text.set(x=0.005, y=0.5 if text.get_rotation() else 1 - 0.02 / figure.get_figheight())
    for number, part in enumerate([*figure.axes, *figure.legends, *figure.texts]):
        part.set_gid(f"part-{number}")
    for axes in figure.axes:
        axes.spines[:].set_in_layout(False)
        for axis in axes.xaxis, axes.yaxis:
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)
    return figure


def _paired(figure: Figure, source: str) -> str:
    """The source of a column of panels, with the panels moved into two columns."""
    width, height = _POINTS * figure.get_size_inches()
    tops = [height * axes.get_position().y1 for axes in figure.axes]
    saved = tops[(len(tops) - 1) // 2] - tops[-1]
    moves = [(at % 2 * width, top - tops[at // 2]) for at, top in enumerate(tops)]
    moves += [(width / 2, -saved)] * len(figure.legends)
    moves += [(0, -saved / 2 * bool(text.get_rotation())) for text in figure.texts]
    for number, (right, down) in enumerate(moves):
        group = f'<g id="part-{number}"'
        source = source.replace(group, f'{group} transform="translate({right:g} {down:g})"')
    width, height = 2 * width, height - saved
    size = f'width="{width:g}pt" height="{height:g}pt" viewBox="0 0 {width:g} {height:g}"'
    return re.sub(r'width="[^"]*" height="[^"]*" viewBox="[^"]*"', size, source, count=1)
