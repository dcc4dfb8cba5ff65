import pandas as pd
import pytest

import panelweave as pw
from panelweave.data.demo import ROLES
from panelweave.report.export import FILES, export
from panelweave.tables import fitted as tables


@pytest.fixture
def quick_report(monkeypatch):
    monkeypatch.setattr(
        "panelweave.report.export.report_text", lambda result, notes=(): " ".join(notes)
    )


def fit_file(path):
    pw.demo_data().to_csv(path, index=False)
    return pw.fit(path, **ROLES, method="did", variance="none")


def test_the_folder_holds_the_report_and_every_number_in_full(tmp_path):
    result = fit_file(tmp_path / "data.csv")
    notes = export(result, out := tmp_path / "new" / "out")
    assert notes == []
    assert sorted(out.iterdir()) == sorted(out / name for name in FILES)
    for name, column in (
        ("estimates", "estimate"),
        ("weights", "weight"),
        ("counterfactual", "effect"),
    ):
        written = pd.read_csv(out / f"{name}.csv", converters={column: float})
        assert list(written) == list(result.table(name))
        assert written[column].tolist() == result.table(name)[column].tolist()
    assert (out / "report.html").read_text("utf-8").startswith("<!DOCTYPE html>")
    assert pw.run(pw.load(out / "result.json").config).att == result.att


def test_no_output_replaces_the_data_and_nothing_is_written_first(tmp_path, quick_report):
    result = fit_file(data := tmp_path / "counterfactual.csv")
    before = data.read_bytes()
    for write in result.save, result.report, lambda path: export(result, path.parent):
        with pytest.raises(pw.PanelweaveError, match="would overwrite the input"):
            write(data)
    assert (list(tmp_path.iterdir()), data.read_bytes()) == ([data], before)


def test_other_inputs_and_unusable_places_are_refused(small, tmp_path, quick_report):
    (config := tmp_path / "result.json").write_text("{}")
    with pytest.raises(pw.PanelweaveError, match="would overwrite the input"):
        export(small(), tmp_path, [config])
    with pytest.raises(pw.PanelweaveError, match="is a file"):
        export(small(), config)
    (tmp_path / "weights.csv").mkdir()
    with pytest.raises(pw.PanelweaveError, match="is a folder"):
        export(small(), tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["result.json", "weights.csv"]


def test_weights_too_many_to_list_leave_no_stale_file(small, tmp_path, monkeypatch, quick_report):
    export(small(), tmp_path)
    monkeypatch.setattr(tables, "MOST_WEIGHTS", -100)
    (note,) = export(result := small(), tmp_path)
    assert pd.read_csv(tmp_path / "weights.csv").empty
    assert note not in result.warnings
    assert note.startswith("weights.csv has no rows. There are too many")
    assert note in (tmp_path / "report.html").read_text()


def test_a_label_is_no_formula_in_a_spreadsheet(awkward, tmp_path, quick_report):
    export(awkward, tmp_path)
    assert {"'=1+1", "東京都"} <= set(pd.read_csv(tmp_path / "weights.csv")["label"])
