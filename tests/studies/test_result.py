import json

import pandas as pd
import pytest

import panelweave as pw
from studies.toys import config

GRID = [{"name": "noise", "grid": {"units": [10, 20, 80], "sd": [1, 2]}}]


def test_out_holds_the_tables_in_every_format_and_labels_stay_text(tmp_path):
    methods = [{"label": "<b>50% $x_$", "name": "did", "variance": "oracle"}, "flaky"]
    study = pw.study(config(methods=methods), out=tmp_path)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert table.rmse.tolist() == pytest.approx(study.summary.rmse.tolist(), rel=1e-14)
    assert json.loads((tmp_path / "summary.json").read_text()) == study.to_json()
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 16
    assert len(pd.read_csv(tmp_path / "paired.csv")) == 1
    assert r"50\% \$x\_\$" in (tmp_path / "summary.tex").read_text()
    assert "&lt;b&gt;50%" in (tmp_path / "summary.md").read_text()
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/svg+xml") == 3 * len(["desktop", "phone"])
    assert "no luck" in page
    assert "<b>50%" not in page


def test_an_output_never_replaces_the_config(tmp_path):
    (path := tmp_path / "summary.json").write_text(text := json.dumps(config()))
    with pytest.raises(pw.PanelweaveError, match="overwrite the input"):
        pw.study(path, out=tmp_path)
    assert path.read_text() == text


def test_the_text_shows_the_winner_the_errors_and_the_time():
    study = pw.study(config(replications=30, methods=["sdid", "sc"]))
    best = study.summary.loc[study.summary.rmse.idxmin()]
    assert f"without a failure: {best.method}." in study.text()
    assert f"{best.rmse:.3f} ({best.rmse_se:.3f})" in study.text()
    assert "Seconds" in study.text() and "_" not in study.text()
    assert (study.timing.seconds > 0).all()


def test_the_wide_table_keeps_the_order_of_the_config():
    study = pw.study(config(replications=2, designs=GRID, methods=["sdid", "did"]))
    assert list(study.table("bias").columns) == ["sdid", "did"]
    assert study.table("bias").to_numpy().ravel().tolist() == study.summary.bias.tolist()


def test_a_numeric_grid_is_plotted_as_lines_with_a_panel_for_the_rest():
    study = pw.study(config(replications=2, designs=GRID))
    first, second = study.plot().axes
    rows = study.summary.query("method == 'did' and `design.sd` == 2")
    assert (first.get_title(), second.get_title()) == ("noise[sd=1]", "noise[sd=2]")
    assert list(second.lines[0].get_xdata()) == [10, 20, 80]
    assert list(second.lines[0].get_ydata()) == rows.rmse.tolist()
    assert len(study.plot("bias", x="sd").axes) == 3


def test_other_designs_are_plotted_as_dots_and_impossible_plots_are_refused():
    study = pw.study(config())
    assert list(study.plot().axes[0].lines[0].get_xdata()) == study.summary.rmse.tolist()
    for asked, message in (
        ({"metric": "coverage"}, "need a `variance`"),
        ({"metric": "rsme"}, "Did you mean 'rmse'"),
        ({"x": "units"}, "not an option that a grid varies"),
    ):
        with pytest.raises(pw.PanelweaveError, match=message):
            study.plot(**asked)
