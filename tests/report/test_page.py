import base64
import html
import json
import re
from xml.etree import ElementTree

import pandas as pd
import pytest

import panelweave as pw
from panelweave.report.finding import Finding
from panelweave.report.page import Section, document
from panelweave.report.text import printable


def finding(result):
    return Finding(result).sentences()


def figure_texts(page):
    sources = re.findall(r' src="data:image/svg\+xml;base64,([^"]*)"', page)
    trees = [ElementTree.fromstring(base64.b64decode(source)) for source in sources]
    return {node.text.lstrip("\u200b") for tree in trees for node in tree.iterfind(".//{*}text")}


def test_labels_stay_text_in_the_page_and_its_figures(awkward_report, awkward_labels):
    page = awkward_report.read_text("utf-8")
    assert not re.search("<script|<b>|<i>|\x1b|\x07|https?:", page)
    assert {*map(printable, awkward_labels), "<i>off", "_on $1$"} <= figure_texts(page)


def test_labels_cannot_steer_a_terminal(awkward):
    shown = awkward.summary() + pw.side_by_side({"\x1b[2J": awkward})
    assert not re.search("[\x00-\x09\x0b-\x1f]", shown)
    assert "<script>alert(1)</script>" in shown


def test_the_report_holds_the_warnings_and_the_config(awkward, awkward_report):
    page = awkward_report.read_text("utf-8")
    config = re.search(r'<pre id="config">(.*?)</pre>', page, re.S)[1]
    assert json.loads(html.unescape(config)) == awkward.config
    assert awkward.warnings
    for text in finding(awkward), *awkward.warnings, "Fit before treatment", "Placebo ratios":
        assert text in html.unescape(page)


def test_every_part_of_a_document_is_escaped():
    text = "<u>{{ 7 * 7 }}\u202e\ud800"
    section = Section(text, text, pd.DataFrame({text[:-1]: pd.Series([text], dtype=object)}))
    page = document(text, text, [section], warnings=[text], citations=[text], config={"a": text})
    assert "<u>" not in page
    assert "\u202e".encode() not in page.encode()
    assert page.count("&lt;u&gt;{{ 7 * 7 }}") == 10


def test_a_long_table_says_that_it_was_cut():
    page = document("", "", [Section("", table=pd.DataFrame({"n": range(5000)}))])
    assert "the first 300 of 5,000 rows" in page
    assert page.count("<td") == 300


def test_a_notebook_shows_the_finding_and_the_main_figure(small, monkeypatch):
    result, ran = small(), []
    in_space = type(pw.Diagnostic.build("placebo_space"))
    monkeypatch.setattr(in_space, "diagnose", lambda *arguments: ran.append(arguments))
    shown = result._repr_html_()
    assert finding(result) in shown
    assert "counterfactual" in figure_texts(shown)
    assert "mathjax_ignore" in shown
    assert "<html" not in shown
    assert not ran


@pytest.mark.parametrize(
    ("numbers", "said"),
    [
        ((2, 1, 3), "raised y by 2.00.* 95% interval runs from 1.00 to 3.00, which excludes"),
        ((-2, -5, 1), "lowered y by 2.0.* -5.0 to 1.0, so an effect of zero cannot be"),
        ((2, None, None), "raised y by 2.00.* no interval"),
    ],
)
def test_the_finding_gives_direction_size_and_doubt(small, numbers, said):
    result = small(variance="none")
    rows = result.tidy()
    rows.loc[0, ["estimate", "lower", "upper"]] = numbers
    assert re.search(said, finding(pw.Result(result.config, [], result.about, {"estimates": rows})))


def test_the_finding_follows_the_estimand(small):
    arms = small(range(12), starts=[7] * 8, arms=["off", "a", "b"], method="si")
    means = arms.tidy().groupby("arm")["estimate"].mean()
    said = {arm: float(mean) for mean, arm in re.findall(r"([\d.]+) under (\w+)", finding(arms))}
    assert said == pytest.approx(means.to_dict(), abs=0.05)
    assert "raised y by" in finding(small(starts=(7, 7), estimands="unit"))
