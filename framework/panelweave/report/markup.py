"""Tables as Markdown and LaTeX. Whatever a label holds, it stays text."""

import re
from collections.abc import Callable

import pandas as pd

from panelweave.report.text import NUMERIC, cells, padded

# An underscore inside a word is inert, so it is left readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|$~^&<>{}@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")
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
    frame: pd.DataFrame, escape: Callable[[str], str]
) -> tuple[list[tuple[str, ...]], list[bool]]:
    """The header and rows, padded so that the source reads as a table too."""
    found = cells(frame)
    columns = [padded([*map(escape, (name, *texts))], right, 3) for name, texts, right in found]
    return list(zip(*columns, strict=True)), [right for *_, right in found]


def _markdown_text(text: str) -> str:
    if NUMERIC.fullmatch(text):
        return text
    return _MARKDOWN.sub(lambda found: _ENTITIES.get(found[0], f"\\{found[0]}"), text)


def _latex_text(text: str) -> str:
    escaped = text.translate(_LATEX)
    if NUMERIC.fullmatch(text):
        return re.sub("(?<!e)-", "$-$", escaped).replace("inf", r"$\infty$")
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)


def markdown(frame: pd.DataFrame) -> str:
    """A pipe table of the frame's columns."""
    rows, sides = _aligned(frame, _markdown_text)
    if not rows:
        return ""
    dashes = ["-" * (len(name) - 1) for name in rows[0]]
    rule = tuple(f"{d}:" if right else f":{d}" for d, right in zip(dashes, sides, strict=True))
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:]))


def latex(frame: pd.DataFrame) -> str:
    """A `tabular` of the frame's columns, with the rules of the booktabs package."""
    rows, sides = _aligned(frame, _latex_text)
    if not rows:
        return ""
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{''.join('r' if right else 'l' for right in sides)}}}"
    return "\n".join(
        [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    )
