"""Tables as Markdown, LaTeX and HTML. Whatever a label holds, it stays text.

A frame's `attrs` may hold `notes`, lines for under the table, and `rule`, the number of rows
above a horizontal line. A number may end in stars.
"""

import re
import textwrap
from collections.abc import Callable
from html import escape

import pandas as pd

from panelweave.core.labels import printable
from panelweave.report.text import NUMERIC, cells, padded

# An underscore inside a word is inert, so it is left readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|$~^&<>{}@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")
_MARKDOWN_BLOCK = re.compile(r"^(\d*)([-+=#]|(?<=\d)[.)](?= |$))")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}
_LATEX = str.maketrans(
    {
        **{char: f"\\{char}" for char in "&%$#_{}"},
        # After a line's closing \\, these would be read as its arguments.
        **{char: f"{{{char}}}" for char in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _aligned(
    frame: pd.DataFrame, escaped: Callable[[str], str]
) -> tuple[list[tuple[str, ...]], list[bool]]:
    """The header and rows, padded so that the source reads as a table too, and each alignment."""
    columns, alignments = [], []
    for name, texts, _ in cells(frame):
        numbers = sum(bool(NUMERIC.fullmatch(text.rstrip("*"))) for text in texts)
        alignments.append(right := 2 * numbers > sum(map(bool, texts)))
        columns.append(padded([*map(escaped, (name, *texts))], right, 3))
    return list(zip(*columns, strict=True)), alignments


def _notes(frame: pd.DataFrame) -> list[str]:
    return [printable(" ".join(note.split())) for note in frame.attrs.get("notes", ())]


def _markdown_text(text: str) -> str:
    if NUMERIC.fullmatch(text.rstrip("*")):
        return text
    return _MARKDOWN.sub(lambda mark: _ENTITIES.get(mark[0], f"\\{mark[0]}"), text)


def _latex_text(text: str) -> str:
    if not NUMERIC.fullmatch(number := text.rstrip("*")):
        return re.sub(r"([-',])(?=\1)", r"\1{}", text.translate(_LATEX))
    stars = text.removeprefix(number)
    number = re.sub("(?<!e)-", "$-$", number.translate(_LATEX)).replace("inf", r"$\infty$")
    return f"{number}$^{{{stars}}}$" if stars else number


def markdown(frame: pd.DataFrame) -> str:
    """A pipe table of the frame's columns."""
    rows, alignments = _aligned(frame, _markdown_text)
    if not rows:
        return ""
    rule = tuple(
        ":".rjust(len(name), "-") if right else ":".ljust(len(name), "-")
        for name, right in zip(rows[0], alignments, strict=True)
    )
    table = "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:]))
    notes = (_MARKDOWN_BLOCK.sub(r"\1\\\2", _markdown_text(note)) for note in _notes(frame))
    return "\n\n".join([table, *notes])


def latex(frame: pd.DataFrame) -> str:
    """A `tabular` of the frame's columns, with the rules of the booktabs package."""
    rows, alignments = _aligned(frame, _latex_text)
    if not rows:
        return ""
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    if "rule" in frame.attrs:
        body.insert(frame.attrs["rule"], r"\midrule")
    # A long note on one line would stretch the last column.
    notes = [
        rf"\multicolumn{{{len(alignments)}}}{{l}}{{\footnotesize {_latex_text(line)}}} \\"
        for note in _notes(frame)
        for line in textwrap.wrap(note, max(len(header), 60), break_long_words=False)
    ]
    begin = rf"\begin{{tabular}}{{{''.join('r' if right else 'l' for right in alignments)}}}"
    lines = [r"\toprule", header, r"\midrule", *body, r"\bottomrule", *notes]
    return "\n".join([begin, *lines, r"\end{tabular}"])


def html(frame: pd.DataFrame) -> str:
    """A `table` element of the frame's columns. Its few styles are inline, so it can be pasted."""
    (header, *body), alignments = _aligned(frame, escape)

    def line(row: tuple[str, ...], tag: str, *, ruled: bool) -> str:
        entries = (
            f'<{tag} style="text-align: {"right" if right else "left"}; padding: 0 .6em">'
            f"{text.strip()}</{tag}>"
            for text, right in zip(row, alignments, strict=True)
        )
        rule = ' style="border-top: 1px solid"' if ruled else ""
        return f"<tr{rule}>{''.join(entries)}</tr>"

    rules = 0, frame.attrs.get("rule")
    notes = "<br>".join(map(escape, _notes(frame)))
    footer = f'<tfoot><tr style="border-top: 1px solid"><td colspan="{len(header)}">{notes}</td>'
    return "\n".join(
        [
            '<table style="border-collapse: collapse; border-block: 2px solid">',
            f"<thead>{line(header, 'th', ruled=False)}</thead>\n<tbody>",
            *(line(row, "td", ruled=place in rules) for place, row in enumerate(body)),
            "</tbody>",
            *([f"{footer}</tr></tfoot>"] if notes else []),
            "</table>",
        ]
    )
