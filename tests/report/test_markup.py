import html
import re
import shutil
import subprocess

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import panelweave as pw
from panelweave.report.markup import latex, markdown


def rendered_cells(table):
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table)
    cells = re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", page)
    assert "<" not in "".join(cells)
    return [html.unescape(cell) for cell in cells]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("\\`*_[]()<>&|$~#!:;/-. ab1é東", min_size=1).map(str.strip).filter(bool))
def test_markdown_renders_any_label_as_itself(label):
    assert rendered_cells(markdown(pd.DataFrame({label: [label]}))) == [label, label]


def test_numbers_align_right_and_missing_values_are_blank():
    frame = pd.DataFrame({"unit": ["a_b", None], "estimate": [-1.5, None], "p_value": [1e-5, 0.5]})
    assert markdown(frame).splitlines() == [
        "| unit | estimate | p_value |",
        "| :--- | -------: | ------: |",
        "| a_b  |   -1.500 |  <0.001 |",
        "|      |          |   0.500 |",
    ]
    assert " ".join(latex(frame).split()) == (
        r"\begin{tabular}{lrr} \toprule unit & estimate & p\_value \\ \midrule "
        r"a\_b & $-$1.500 & \textless{}0.001 \\ & & 0.500 \\ \bottomrule \end{tabular}"
    )


def test_latex_spells_out_its_special_characters():
    row = latex(pd.DataFrame({"label": [r"[1] \x{$}&%#^~--"]})).splitlines()[4]
    assert row == (
        r"{[}1{]} \textbackslash{}x\{\$\}\&\%\#\textasciicircum{}\textasciitilde{}-{}- \\"
    )


def test_latex_compiles(small, awkward_labels, tmp_path):
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not on PATH")
    latin = [label for label in awkward_labels if max(label) < "\u0100"]
    labels = pd.DataFrame({"[label]": ["[a]", "*b", "(c)", r"\undefined", "`d'", *latin]})
    tables = latex(labels), pw.side_by_side(dict.fromkeys(latin[:3], small()), "latex")
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text("\n".join([source, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout
