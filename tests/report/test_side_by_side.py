import pytest

import panelweave as pw
from panelweave.report.markup import latex, markdown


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
