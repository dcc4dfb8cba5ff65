from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt

import panelweave as pw
from panelweave.data.demo import ROLES
from panelweave.report.markup import latex, markdown

MARKDOWN = MarkdownIt().enable("table")


def test_each_result_is_a_column_and_rows_are_matched_by_label(small):
    one = small(starts=(6, 7), estimands=["att", "cohort"], level=0.9)
    other = small(starts=(7,), estimands=["cohort"], method="sc", variance="none")
    table = pw.side_by_side({"first": one, 2: other}, "frame")
    att = one.tidy().iloc[0]
    assert list(table) == ["", "first", "2"]
    assert table.head(3).to_numpy().tolist() == [
        ["att", f"{att.estimate:.3f}", ""],
        ["", f"({att.se:.3f})", ""],
        ["", f"[{att.lower:.3f}, {att.upper:.3f}]", ""],
    ]
    rows = table.set_index("")
    assert rows.loc["cohort 6", "2"] == ""
    assert rows.loc["cohort 7", "2"] == f"{other.att:.3f}"
    assert rows.loc[["Method", "Level", "Treated units"], "first"].tolist() == ["did", "90%", "2"]
    assert pw.side_by_side({"first": one, 2: other}) == markdown(table)
    assert pw.side_by_side({"first": one, 2: other}, "latex") == latex(table)


def test_a_list_is_titled_by_method_and_numbered_if_methods_repeat(small):
    did, sc = small(variance="none"), small(method="sc", variance="none")
    assert list(pw.side_by_side([did, sc], "frame"))[1:] == ["did", "sc"]
    assert list(pw.side_by_side((did, did), "frame"))[1:] == ["(1) did", "(2) did"]


def test_anything_but_results_and_a_known_format_is_refused(demo):
    for results in [], {}, demo, [demo, 1], "ab":
        with pytest.raises(pw.PanelweaveError, match="needs a list of results"):
            pw.side_by_side(results)
    with pytest.raises(pw.PanelweaveError, match="Did you mean 'latex'"):
        pw.side_by_side([demo], "tex")


@pytest.fixture(scope="module")
def known(demo):
    """A result with four event times whose numbers are given here."""
    rows = demo.tidy().query("estimand == 'event' and 0 <= time < 4")
    rows = rows.assign(estimate=-1.23456, se=0.5, lower=-2.5, upper=np.inf)
    rows["p_value"] = [0.0004, 0.01, 0.07, np.nan]
    return pw.Result(demo.config, [], demo.about, {"estimates": rows})


def test_stars_count_the_thresholds_that_the_p_value_is_under(known):
    options = {"digits": 2, "below": None, "statistics": []}
    table = pw.side_by_side([known], "frame", stars=True, **options)
    assert table["sdid"].tolist() == ["-1.23***", "-1.23**", "-1.23*", "-1.23"]
    assert table.attrs["notes"] == ["* p < 0.1, ** p < 0.05, *** p < 0.01"]
    table = pw.side_by_side([known], "frame", stars=[0.001, 0.05], **options)
    assert table["sdid"].tolist() == ["-1.23**", "-1.23*", "-1.23", "-1.23"]
    assert r"$-$1.23$^{***}$" in pw.side_by_side([known], "latex", stars=True, **options)
    rendered = MARKDOWN.render(pw.side_by_side([known, known], stars=True, **options))
    assert rendered.count('<td style="text-align:right">-1.23***</td>') == 2
    assert "<p>* p &lt; 0.1, ** p" in rendered


def test_the_lines_under_an_estimate_come_in_the_order_asked(known):
    table = pw.side_by_side([known], "frame", digits=1, below=["p_value", "interval", "se"])
    assert table["sdid"].head(4).tolist() == ["-1.2", "p < 0.001", "[-2.5, inf]", "(0.5)"]
    assert table["sdid"][5] == "p = 0.010"


def test_labels_rename_estimands_their_rows_and_the_statistics(known):
    labels = {"event": "Week", 1: "one", "event 0": "Launch", "Units": "Stores"}
    table = pw.side_by_side([known], "frame", labels=labels, below=None, statistics="units")
    assert table[""].tolist() == ["Launch", "Week one", "Week 2", "Week 3", "Stores"]


def test_observations_leave_out_holes_and_the_error_is_that_of_the_gap():
    data = pw.demo_data()
    data = data.drop(data.query("store == 'Store 01' and week < 4").index)
    result = pw.fit(data, **ROLES, variance="none")
    table = pw.side_by_side([result], "frame", digits=6, statistics=["observations", "rmse_before"])
    gaps = result.plot_data("effects").query("not treated")["effect"]
    assert table["sdid"].tail(2).tolist() == ["1,437", f"{np.sqrt(np.mean(gaps**2)):.6f}"]


@pytest.mark.parametrize("format", ["markdown", "html"])
def test_titles_labels_and_notes_stay_text(known, awkward_labels, format):
    texts = [*awkward_labels[:-1], "# no heading", "- no list", "1. no list", "---"]
    labels = {"event 0": texts[0], "event 1": texts[7]}
    table = pw.side_by_side({texts[1]: known}, format, labels=labels, notes=texts)
    page = ElementTree.fromstring(
        f"<div>{MARKDOWN.render(table) if format == 'markdown' else table}</div>".replace(
            "<br>", "<br/>"
        )
    )
    tags = {"div", "table", "thead", "tbody", "tfoot", "tr", "th", "td", "p", "br"}
    assert {element.tag for element in page.iter()} <= tags
    shown = [text for text in page.itertext() if text.strip()]
    assert (shown[0], shown[1], shown[-len(texts) :]) == (texts[1], texts[0], texts)


def test_latex_notes_are_escaped_and_span_the_table(known):
    table = pw.side_by_side([known], "latex", notes="50% of $x_1")
    assert table.endswith(
        "\\bottomrule\n\\multicolumn{2}{l}{\\footnotesize 50\\% of \\$x\\_1} \\\\\n\\end{tabular}"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stars": [5]}, "stars.0: .*less than 1"),
        ({"digits": -1}, "digits: "),
        ({"below": "pvalue"}, "Did you mean 'p_value'"),
        ({"statistics": ["unit"]}, "Did you mean 'units'"),
        ({"labels": {"evnt": "Week"}}, "Did you mean 'event'"),
        ({"notes": 3}, "notes: "),
    ],
)
def test_an_option_that_cannot_take_effect_is_refused(known, options, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        pw.side_by_side([known], **options)


def test_the_pretrend_row_is_the_joint_test(small):
    result = small(range(20), range(14), (10, 10))
    shown = pw.side_by_side([result], "frame", statistics="pretrend").iloc[-1, 1]
    joint = result.pretrend().set_index("test").p_value["joint"]
    assert float(shown) == pytest.approx(joint, abs=5e-4)
