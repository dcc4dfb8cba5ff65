import datetime
import decimal
import enum
import json
import math
import uuid
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw
from panelweave.report import table_limits
from panelweave.report.columns import pack, unpack
from panelweave.report.plots import kinds
from panelweave.report.storage import records, to_json
from panelweave.tables import fitted as tables

FORMAT_1 = Path(__file__).parents[1] / "released/0.1.0/result.json"
COLUMNS = ["estimand", "group", "time", "arm", "estimate", "se", "lower", "upper", "p_value"]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one, other, check_exact=True)
    for name in one:
        assert [*map(repr, one[name].tolist())] == [*map(repr, other[name].tolist())]


def through_json(frame):
    return unpack(strict(json.dumps(pack(frame, set()))))


@pytest.mark.parametrize(
    ("units", "periods"),
    [
        (range(8), range(10)),
        ([f"00{n}" for n in range(8)], pd.date_range("2024-01-31", periods=10, freq="ME")),
        (np.arange(8) / 4, pd.date_range("2024-03-26", periods=10, tz="Europe/Paris")),
        ("abcdefgh", pd.period_range("2020Q1", periods=10, freq="Q")),
        ("αβγδεζηθ", [datetime.date(2024, 1, day) for day in range(1, 11)]),
    ],
    ids=["integers", "months", "zoned", "quarters", "dates"],
)
def test_a_saved_result_loads_with_the_same_tables(small, tmp_path, units, periods):
    result = small(units, periods, (6, 7), estimands=["att", "event", "unit", "cohort", "period"])
    path = result.save(tmp_path / "result.json")
    loaded = pw.load(path)
    assert strict(path.read_text())["format"] == 1
    assert loaded.table_names() == result.table_names()
    assert "placebo_paths" in loaded.table_names()
    for name in result.table_names():
        assert_same(loaded.table(name), result.table(name))
    for view in "config", "about", "warnings", "att", "se":
        assert getattr(loaded, view) == getattr(result, view)
    assert loaded.summary() == result.summary()
    # Plots of analyses that nobody has asked for need a fit to run them on.
    on_request = {"leave_one_out", "placebo_time", "sensitivity", "monitor"}
    assert set(kinds(result)) - on_request == set(kinds(loaded)) - on_request
    for kind in kinds(loaded):
        assert_same(loaded.plot_data(kind), result.plot_data(kind))
    assert loaded.save(tmp_path / "again.json").read_bytes() == path.read_bytes()


def test_a_loaded_result_writes_the_same_report(awkward, awkward_report, tmp_path):
    loaded = pw.load(awkward.save(tmp_path / "result.json"))
    assert loaded.report(tmp_path / "report.html").read_bytes() == awkward_report.read_bytes()


LABELS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats().filter(bool),
    st.text(),
    st.dates(),
    st.times().filter(lambda at: not at.fold),
    st.datetimes().filter(lambda at: not at.fold),
    st.timedeltas(),
    st.uuids(),
    st.tuples(st.integers(), st.text()),
    st.sampled_from(
        [
            *("Infinity", "2024-01-01", 1, 1.0, True, pd.NaT, pd.NA, ["date", 1]),
            *(pd.Timestamp("2024-10-27 01:30", tz="UTC").tz_convert("Europe/Paris"),),
            *(pd.Period("2020-03", "M"), pd.Timedelta(1, "ns"), decimal.Decimal("1.50")),
        ]
    ),
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(LABELS, st.floats())))
def test_labels_keep_their_types_and_numbers_their_bits(rows):
    labels = pd.Series(np.fromiter((label for label, _ in rows), object), dtype=object)
    frame = pd.DataFrame({"label": labels, "value": np.array([value for _, value in rows])})
    assert_same(through_json(frame), frame)


def test_columns_keep_their_dtypes():
    frame = pd.DataFrame(
        {
            "text": ["a", None],
            "small": np.array([1, 2], np.int8),
            "single": np.array([0.1, np.nan], np.float32),
            "nullable": pd.array([1, None], "Int64"),
            "category": pd.Categorical(["x", "y"]),
            "when": pd.to_datetime(["2024-01-01", None]),
            "id": [uuid.UUID(int=1), uuid.UUID(int=2)],
        }
    )
    assert_same(through_json(frame), frame)


def test_a_label_of_an_unknown_type_is_saved_as_text_with_a_warning(small, tmp_path):
    result = small()
    own = {name: result.table(name) for name in result.table_names()}
    own["own"] = pd.DataFrame({"side": [enum.Enum("Side", "left").left]})
    loaded = pw.load(attrs.evolve(result, tables=own).save(tmp_path / "result.json"))
    assert loaded.table("own")["side"].tolist() == ["Side.left"]
    assert loaded.warnings[-1] == "Labels of type Side were saved as text."


def test_records_are_strict_json_with_iso_dates():
    frame = pd.DataFrame(
        {
            "time": [pd.Timestamp("2024-01-02"), pd.Timestamp("2024-01-02 03:04"), pd.NaT],
            "group": pd.Series([np.int64(7), None, datetime.date(2024, 5, 6)], dtype=object),
            "upper": [math.inf, -math.inf, math.nan],
        }
    )
    assert strict(json.dumps(records(frame))) == [
        {"time": "2024-01-02", "group": 7, "upper": "Infinity"},
        {"time": "2024-01-02T03:04:00", "group": None, "upper": "-Infinity"},
        {"time": None, "group": "2024-05-06", "upper": None},
    ]


def test_the_bare_json_object_opens_with_its_estimates(demo, tmp_path):
    whole = to_json(demo)
    assert list(whole) == ["format", "estimates", "warnings", "warning_codes", "config", "about"]
    assert list(whole["estimates"][0]) == COLUMNS
    whole["estimates"][0]["upper"] = "Infinity"
    (path := tmp_path / "bare.json").write_text(json.dumps(whole), "utf-16")
    loaded, expected = pw.load(path), demo.tidy()
    expected.loc[0, "upper"] = math.inf
    assert_same(loaded.tidy(), expected)
    assert kinds(loaded) == ["event", "estimates"]
    assert "only the estimates" in loaded.summary()
    with pytest.raises(pw.PanelweaveError, match=r"did not hold the table 'weights'.*pw\.run"):
        loaded.weights()


def test_the_first_format_still_opens():
    """The fixture is a plain difference in differences, which the demo data gives directly."""
    result = pw.load(FORMAT_1)
    sales = pw.demo_data().pivot(index="store", columns="week", values="sales")
    change = sales.loc[:, 29:32].mean(axis=1) - sales.loc[:, 23:28].mean(axis=1)
    donors = [f"Store 0{number}" for number in (1, 2, 4, 5, 6, 7, 8, 9)]
    expected = change[["Store 03", "Store 19"]].mean() - change[donors].mean()
    assert result.att == pytest.approx(expected)
    assert sorted(result.plot_data("weights")["donor"]) == donors
    assert {"paths", "event", "effects", "weights", "placebo", "pattern"} <= set(kinds(result))
    assert all(len(result.plot_data(kind)) for kind in kinds(result))
    assert f"by {expected:.1f}" in result.summary()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "format 2.*Upgrade"),
        ('"format": 1', '"format": "1"', "not a saved result"),
        ('"estimates": ', '"summary": ', "not a saved result"),
        ("\n}\n", "", "not whole JSON"),
        ('"units":10', '"units":"ten"', r"damaged: `about\.units`"),
        ('"name":"se"', '"name":"sd"', "damaged: the table 'estimates' lacks"),
        ('"name":"time_weight"', '"name":"tw"', "damaged: the table 'paths' lacks"),
        ('"codes":[0,', '"codes":[', "damaged: .*differ in length"),
        ('"codes":[0,', '"codes":[99,', "damaged"),
        ('"codes":[0,', '"codes":[-1,', "damaged"),
        ('"labels":["att"', '"labels":[["eval","1"]', "damaged: 'eval' is missing or unknown"),
        ('"dtype":"float64"', '"dtype":"O"', "damaged: numbers cannot"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, old, new, message):
    text = FORMAT_1.read_text()
    assert old in text
    (path := tmp_path / "result.json").write_text(text.replace(old, new, 1))
    with pytest.raises(pw.PanelweaveError, match=message):
        pw.load(path)


@pytest.mark.parametrize(
    "content", [None, b"", b"\x80\x04\x95", b"[1]", b"[" * 100_000], ids=range(5)
)
def test_any_other_file_is_refused(tmp_path, content):
    path = tmp_path / "other.json"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(pw.PanelweaveError, match=r"Cannot read|not a saved result"):
        pw.load(path)


def test_a_table_too_large_to_store_is_left_out_with_a_warning(small, tmp_path, monkeypatch):
    monkeypatch.setattr(table_limits, "MOST_ROWS", 50)
    monkeypatch.setattr(tables, "MOST_WEIGHTS", -100)
    result = small()
    loaded = pw.load(result.save(tmp_path / "result.json"))
    added = " ".join(loaded.warnings[len(result.warnings) :])
    assert "'data' was left out" in added
    assert "'weights' was left out" in added
    assert {"paths", "effects", "estimates", "weights"} <= set(kinds(loaded))
    assert not {"pattern", "placebo"} & set(kinds(loaded))
    assert pw.load(loaded.save(tmp_path / "again.json")).warnings == loaded.warnings
    with pytest.raises(pw.PanelweaveError, match="did not hold the table 'data'"):
        loaded.table("data")


def test_saving_a_large_panel_runs_no_placebos(small, tmp_path):
    result = small(range(2500), variance="none")
    assert "placebo_space" not in pw.load(result.save(tmp_path / "result.json")).table_names()
