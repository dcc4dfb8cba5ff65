"""Files as statistics offices, warehouses and spreadsheets write them."""

import bz2
import io
import lzma
import zipfile
from compression import zstd

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import panelweave as pw
from data.small_tables import VALUES, codes, read, saved, table
from panelweave.data.sources.extents import excel_extent

STACKED = pd.concat(
    [table(series="gdp"), table(series="pop", y=np.arange(12.0))], ignore_index=True
)
WIDE = STACKED.pivot(index=["u", "series"], columns="t", values="y").reset_index()


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "stata", "wide"])
def test_stacked_series_are_named_in_the_refusal_and_chosen_with_where(tmp_path, form):
    source = tmp_path / "data"
    if form == "parquet":
        STACKED.to_parquet(source)
    elif form == "stata":
        STACKED.astype({"series": "category"}).to_stata(source)
    elif form == "frame":
        source = STACKED
    else:
        (WIDE if form == "wide" else STACKED).to_csv(source, index=False)
    with pytest.raises(pw.PanelweaveError, match=r"'series' tells them apart.*`where") as refusal:
        read(source)
    assert "mean" not in str(refusal.value)
    panel = read(source, where={"series": "gdp"})
    assert np.array_equal(panel.y, VALUES)
    assert set(codes(panel)) <= {"layout_guessed"}


def test_where_takes_lists_and_refuses_a_value_that_is_not_there():
    assert np.array_equal(read(STACKED, where={"series": "gdp", "u": ["a", "c"]}).y, VALUES[::2])
    with pytest.raises(pw.PanelweaveError, match=r"'gpd' is not a value of 'series'.*'gdp'"):
        read(STACKED, where={"series": "gpd"})


def test_footnote_flags_are_read_and_counted_on_request():
    cells = ["21.8 p", "3 p", "-4.5 ep", ": c", ":", "7*", "8 (e)", "1e3", *"1234"]
    with pytest.raises(pw.PanelweaveError, match="`flags = true`"):
        read(table(y=cells))
    panel = read(table(y=cells), flags=True)
    expected = [21.8, 3, -4.5, np.nan, np.nan, 7, 8, 1000, 1, 2, 3, 4]
    assert np.array_equal(panel.y.ravel(), expected, equal_nan=True)
    assert "6 values had footnote flags, which are ignored: 'p' (2)" in panel.notes[0]


def test_a_scale_letter_is_no_flag():
    with pytest.raises(pw.PanelweaveError, match="'5k'") as refusal:
        read(table(y=["5k", *"12345678912"]), flags=True)
    assert "flags" not in str(refusal.value)


def test_a_last_row_of_flagged_numbers_is_no_footnote(tmp_path):
    text = "u\t2001 \t2002 \t2003 \t2004 \na\t1.5 \t2 \t3 \t: \nb\t4 p\t5 p\t6 p\t: \n"
    panel = read(saved(tmp_path, text), flags=True)
    assert panel.y.tolist() == [[1.5, 2, 3], [4, 5, 6]]


def test_replace_gives_marks_their_numbers():
    cells = ["<5", "-", *"1234567891"]
    with pytest.raises(pw.PanelweaveError, match="`replace`"):
        read(table(y=cells))
    panel = read(table(y=cells), replace={"<5": 2.5, "-": 0})
    assert (panel.y[0].tolist(), codes(panel)) == ([2.5, 0, 1, 2], ["marks_replaced"])


CSV = table().to_csv(index=False).encode()


def old_arrow_stream():
    cells, sink = pa.table(table()), io.BytesIO()
    options = pa.ipc.IpcWriteOptions(use_legacy_format=True)
    with pa.ipc.new_stream(sink, cells.schema, options=options) as writer:
        writer.write(cells)
    return sink.getvalue()


def first_feather():
    table().to_feather(sink := io.BytesIO(), version=1)
    return sink.getvalue()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "content",
    [
        *(lambda level=level: bz2.compress(CSV, level) for level in (1, 5, 9)),
        lambda: lzma.compress(CSV, lzma.FORMAT_ALONE),
        lambda: zstd.compress(CSV),
        lambda: b"PK\x07\x08" + zipped({"data.csv": CSV}),
        lambda: table().rename(columns={"d": "PAR1"}).iloc[:, ::-1].to_csv(index=False),
        old_arrow_stream,
        first_feather,
    ],
)
def test_every_version_of_a_format_is_recognised(tmp_path, content):
    assert np.array_equal(read(saved(tmp_path, content())).y, VALUES)


def test_a_eurostat_table_is_read_by_the_parts_of_its_first_column(tmp_path):
    lines = ["freq,unit,geo\\TIME_PERIOD\t2001 \t2002 \t2003 \t2004 \t2005 "]
    for measure, factor in ("EUR", 1), ("PC", 2):
        for country, values in zip(["AT", "BE", "CZ"], factor * VALUES, strict=True):
            lines.append("\t".join([f"A,{measure},{country}", *(f"{v} p" for v in values), ": "]))
    path, options = saved(tmp_path, "\n".join(lines)), {"time": None, "flags": True}
    panel = read(path, unit="geo", where={"unit": "EUR"}, **options)
    assert panel.units.tolist() == ["AT", "BE", "CZ"] and np.array_equal(panel.y, VALUES)
    with pytest.raises(pw.PanelweaveError, match="'unit' tells them apart"):
        read(path, unit="geo", **options)
    assert read(path, unit=None, **options).units[0] == "A,EUR,AT"


def test_with_no_column_named_a_zip_gives_its_only_wide_table(tmp_path):
    wide = table().pivot(index="u", columns="t", values="y").to_csv()
    path = saved(tmp_path, zipped({"data.csv": wide, "about.csv": "code,name\na,Aland\n"}))
    assert np.array_equal(read(path, unit=None, time=None, outcome=None).y, VALUES)


def test_a_zip_is_read_past_its_litter(tmp_path):
    litter = dict.fromkeys([".DS_Store", "a/Thumbs.db", "a/._data.csv", "__MACOSX/x"], b"\0")
    panel = read(saved(tmp_path, zipped({"a/data.csv": CSV, **litter})))
    assert (panel.y.tolist(), panel.notes) == (VALUES.tolist(), ())


@pytest.mark.parametrize("data", [CSV, WIDE[::2].to_csv(index=False)], ids=["long", "wide"])
def test_of_several_files_in_a_zip_the_one_with_the_named_columns_is_read(tmp_path, data):
    files = {"README": "Read me", "logo.png": b"\x89PNG\0", "units.csv": "u,region\na,x\n"}
    panel = read(saved(tmp_path, zipped({**files, "data.csv": data})))
    assert np.array_equal(panel.y, VALUES)
    assert "files_left_out" in codes(panel)
    twins = saved(tmp_path, zipped({**files, "one.csv": data, "two.csv": data}))
    with pytest.raises(pw.PanelweaveError, match=r"one\.csv, two\.csv.*`sheet`"):
        read(twins)
    assert np.array_equal(read(twins, sheet="two.csv").y, VALUES)


@pytest.mark.parametrize("far", ['<c r="XFD9000" s="1"></c>', '<c r="XFD9000" s="1"/>'])
def test_a_cell_that_is_only_formatted_does_not_enlarge_its_sheet(far):
    xml = f'<row r="2"><c r="B2"><v>1</v></c></row><row r="9000">{far}</row>'
    extent = excel_extent(io.BytesIO(xml.encode()))
    assert (extent.rows, extent.columns) == (2, 2)


@pytest.mark.parametrize("name", [None, "week"])
@pytest.mark.parametrize("stored", [False, True])
def test_parquet_files_keep_the_periods_in_their_range_index(tmp_path, name, stored):
    wide = pw.demo_data().pivot(index="week", columns="store", values="sales")
    wide.index = pd.RangeIndex(1, 37, name=name)
    wide[:5].to_parquet(tmp_path / "b.parquet")
    wide[5:].to_parquet(tmp_path / "a.parquet", index=stored or None)
    panel = pw.read_panel(tmp_path, pw.DataConfig(layout="periods_down"))
    assert panel.labels.periods.tolist() == list(range(1, 37))
    assert np.array_equal(panel.y, wide.T)


def test_a_wide_frame_of_counts_has_its_periods_in_its_index():
    wide = pd.DataFrame({"a": [5, 3, 9, 4], "b": [1, 2, 2, 0]}, pd.RangeIndex(1, 5))
    assert np.array_equal(pw.read_panel(wide, pw.DataConfig(layout="periods_down")).y, wide.T)


def with_total(frame, members, how="sum", name="Store 99"):
    total = frame[members].groupby("week").sales.agg(how).round(1).reset_index()
    return pd.concat([frame, total.assign(store=name, promo=0)])


def total_warnings(frame, **options):
    spec = pw.DataConfig(unit="store", time="week", outcome="sales", treatment="promo", **options)
    return [note for note in pw.read_panel(frame, spec).notes if note.code == "total_among_donors"]


DEMO = pw.demo_data()
EVER = DEMO.groupby("store").promo.transform("max") > 0


@pytest.mark.parametrize(
    "members, how",
    [
        (DEMO.week > 0, "sum"),
        (DEMO.week > 0, "mean"),
        (DEMO.region == "north", "sum"),
        (DEMO.store <= "Store 03", "sum"),
    ],
)
def test_a_donor_that_totals_treated_units_is_found_by_its_numbers(members, how):
    frame = with_total(DEMO, members, how)
    (warning,) = total_warnings(frame, transform="log")
    assert "'Store 99'" in warning
    assert "Store 03" in warning
    assert not total_warnings(frame, exclude_donors="Store 99")


def test_a_total_is_found_with_a_remainder_or_by_name_but_not_without_treated_members():
    assert total_warnings(with_total(DEMO, DEMO.week > 0).query("store != 'Store 01'"))
    assert total_warnings(DEMO.replace("Store 01", "EU27_2020"))
    assert not total_warnings(with_total(DEMO, ~EVER & (DEMO.region == "north")))


@pytest.mark.parametrize(
    "file, outcome",
    [("store_sales.csv", "sales"), ("cps.csv", "hours"), ("prop99.csv", "PacksPerCapita")],
)
def test_real_panels_hold_no_total(shared, file, outcome):
    roles = pw.Dataset.build(file.removesuffix(".csv")).roles
    spec = pw.DataConfig(unit=roles["unit"], time=roles["time"], outcome=outcome)
    assert not pw.read_panel(shared / "data" / file, spec).notes


@pytest.mark.parametrize("key", ["anticipation", "header_row", "max_cells", "max_bytes"])
def test_an_absurd_count_is_refused_with_its_limit(key):
    with pytest.raises(pw.PanelweaveError, match=f"{key}: .*less than or equal to"):
        read(table(), treatment="d", **{key: 10**30})
