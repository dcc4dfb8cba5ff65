"""Each format is read for what it means: hidden sheets, precision, dates and stored ids."""

import decimal
import io
import uuid

import numpy as np
import openpyxl
import openpyxl.chart
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

from data.small_tables import ARMS, VALUES, read, saved, table, warned
from data.workbooks import ods, xlsx
from panelweave.core.errors import PanelweaveError

books = pytest.mark.parametrize("book", [xlsx, ods])
OLD = table(y=-VALUES.ravel())


@books
def test_a_hidden_sheet_is_read_only_when_named(tmp_path, book):
    shown = table().rename(columns={"y": "y (EUR)"})
    path = book(tmp_path / "book", {"old": OLD, "new": shown}, hidden=["old"])
    with pytest.raises(PanelweaveError, match=r"(?s)no column 'y'.*y \(EUR\).*hidden.*'old'"):
        read(path)
    with pytest.raises(PanelweaveError, match="hidden sheet 'old'"):
        read(path, sheet=1)
    assert np.array_equal(read(path, outcome="y (EUR)").y, VALUES)
    assert np.array_equal(read(path, sheet="old").y, -VALUES)


@books
def test_cells_merged_downwards_repeat(tmp_path, book):
    panel = read(book(tmp_path / "book", {"data": table()}, merged=4))
    assert panel.units.tolist() == ["a", "b", "c"] and np.array_equal(panel.y, VALUES)


def test_a_chart_sheet_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(xlsx(path := tmp_path / "book.xlsx", {"data": table()}))
    book.create_chartsheet("chart", 0).add_chart(openpyxl.chart.BarChart())
    book.save(path)
    assert np.array_equal(read(path).y, VALUES)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def written(folder, writer, cells):
    with writer(path := str(folder / "data"), cells.schema) as file:
        file.write_table(cells)
    return path


def parquet_folder(folder, cells):
    pyarrow.parquet.write_to_dataset(cells, folder, partition_cols=["t"])
    saved(folder, "", "_SUCCESS")
    return folder


def stata(folder, frame, **options):
    frame.to_stata(path := folder / "data.dta", write_index=False, **options)
    return path


COLUMNAR = {
    "arrow": lambda folder, cells: cells,
    "batches": lambda folder, cells: cells.to_reader(),
    "pandas": lambda folder, cells: cells.to_pandas(),
    "pandas on arrow": lambda folder, cells: cells.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda folder, cells: pl.from_arrow(cells),
    "lazy": lambda folder, cells: pl.from_arrow(cells).lazy(),
    "file": lambda folder, cells: written(folder, pa.ipc.new_file, cells),
    "stream": lambda folder, cells: written(folder, pa.ipc.new_stream, cells),
    "parquet": lambda folder, cells: written(folder, pyarrow.parquet.ParquetWriter, cells),
    "folder": parquet_folder,
}
TYPED = COLUMNAR | {
    "stata": lambda folder, cells: stata(folder, cells.to_pandas()),
    "nullable": lambda folder, cells: cells.to_pandas().astype({"y": "Float32"}),
}
CODED = table(y=np.float32([-999.9, *VALUES.ravel()[1:]]))
HOLED = np.where(VALUES == 1.5, np.nan, VALUES)


@pytest.mark.parametrize("form", TYPED)
def test_a_missing_code_is_compared_in_the_precision_of_its_column(tmp_path, form):
    panel = read(TYPED[form](tmp_path, arrow(CODED)), covariates=[], na_values=[-999.9])
    assert np.array_equal(panel.y, HOLED, equal_nan=True)


def test_a_missing_code_is_found_in_other_roles_and_in_wide_tables():
    panel = read(table(x=CODED.y), covariates="x", na_values="-999.9")
    assert np.array_equal(panel.covariates[0], HOLED, equal_nan=True)
    wide = CODED.pivot(index="u", columns="t", values="y").astype({2002: float})
    assert np.array_equal(read(wide, na_values=[-999.9]).y, HOLED, equal_nan=True)


IDS = [uuid.UUID(int=2**127 + number) for number in (1, 2, 3)]


@pytest.mark.parametrize("form", COLUMNAR)
@pytest.mark.parametrize(
    "ids, names",
    [
        (
            pa.array([label.bytes for label in IDS], pa.binary(16)),
            [IDS[2], IDS[2].hex, str(IDS[2])],
        ),
        (pa.array(map(decimal.Decimal, "123"), pa.decimal128(38, 9)), [3, "3"]),
        (pa.array([b"a", b"b", b"c"]), ["c"]),
    ],
    ids=["uuid", "decimal", "bytes"],
)
def test_stored_ids_stay_apart_and_can_be_named(tmp_path, form, ids, names):
    cells = arrow(table()).set_column(0, "u", ids.take(np.arange(3).repeat(4)))
    for at, name in enumerate(names):
        (folder := tmp_path / str(at)).mkdir()
        panel = read(COLUMNAR[form](folder, cells), treated=[name], start=2003)
        assert np.array_equal(panel.y, VALUES) and np.array_equal(panel.pattern.arms[0], ARMS)


@pytest.mark.parametrize("saving", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_polars_own_types_are_read_or_named(tmp_path, saving):
    frame = pl.from_arrow(arrow(table("123"))).cast({"u": pl.Categorical})
    long = frame.cast({"u": pl.String}).cast({"u": pl.Int128, "t": pl.Int128, "d": pl.Int128})
    getattr(frame, saving)(path := tmp_path / "data")
    for source in frame, long, long.lazy(), path:
        panel = read(source, treated=[3], start=2003)
        assert np.array_equal(panel.y, VALUES) and np.array_equal(panel.pattern.arms[0], ARMS)
    getattr(long, saving)(path)
    with pytest.raises(PanelweaveError, match=r"64 bits.*pass the frame"):
        read(path)


def test_an_arrow_stream_may_be_piped_in(tmp_path, monkeypatch):
    COLUMNAR["stream"](tmp_path, arrow(table()))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "data").read_bytes())))
    assert np.array_equal(read("-").y, VALUES)


def test_a_folder_keeps_its_labels_and_names_what_it_leaves_out(tmp_path):
    pyarrow.parquet.write_to_dataset(arrow(table(["007", "07", "a/b"])), tmp_path, ["u"])
    saved(tmp_path, "About", "notes.txt")
    panel = read(tmp_path)
    assert panel.units.tolist() == ["007", "07", "a/b"] and np.array_equal(panel.y, VALUES)
    assert warned(panel, "notes.txt")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(PanelweaveError, match="deleted rows"):
        read(tmp_path)


STATA_DATES = {
    "td": ("2022-01-30", "D", "01feb2022"),
    "tw": ("2022-01-01", "7D", "2022w3"),
    "tm": ("2021-12-01", "MS", "2022m2"),
    "tq": ("2021-10-01", "QS", "2022q2"),
    "th": ("2021-07-01", "6MS", "2022h2"),
    "ty": ("2020-01-01", "YS", "2022"),
    "tc": ("2022-01-30", "h", "30jan2022 02:00:00"),
}


@pytest.mark.parametrize("form", STATA_DATES)
def test_stata_dates_are_named_as_stata_shows_them(tmp_path, form):
    first, step, third = STATA_DATES[form]
    dates = pd.date_range(first, periods=4, freq=step)
    never = pd.Timestamp("1960-01-01") if form != "ty" else pd.NaT  # stored as 0
    frame = table(periods=dates, a=[never] * 8 + [dates[2]] * 4)
    path = stata(tmp_path, frame, convert_dates={"t": form, "a": form})
    for roles in {"treated": "c", "start": third}, {"adoption": "a"}:
        panel = read(path, **roles)
        assert np.array_equal(panel.pattern.arms[0], ARMS) and not panel.notes
    assert panel.labels.calendar.steps.tolist() == [0, 1, 2, 3]
    assert read(path, treated="c", start=third, end=third).pattern.arms.sum() == 1


@pytest.mark.parametrize("dated", [b"t", b"a", b"ta"])
def test_a_stata_year_of_zero_is_never_whichever_column_has_the_format(tmp_path, dated):
    frame = table(a=[0] * 8 + [2003] * 4)[["t", "a", "y", "u"]].astype({"t": "i4", "a": "i4"})
    pieces = stata(tmp_path, frame).read_bytes().split(b"%12.0g", 2)
    one, two = (b"%ty\0\0\0" if name in dated else b"%12.0g" for name in b"ta")
    path = saved(tmp_path, pieces[0] + one + pieces[1] + two + pieces[2])
    assert np.array_equal(read(path, adoption="a").pattern.arms[0], ARMS)


def test_stata_weeks_step_by_one_across_years(tmp_path):
    weeks = [
        pd.Timestamp(year, 1, 1) + pd.Timedelta(weeks=week)
        for year in range(2015, 2023)
        for week in range(52)
    ]
    path = stata(
        tmp_path, pd.DataFrame({"u": "a", "t": weeks, "y": 1.0}), convert_dates={"t": "tw"}
    )
    panel = read(path, treated="a", start="2021w1")
    assert panel.labels.calendar.steps.tolist() == list(range(8 * 52))
    assert panel.pattern.adoption[0] == 6 * 52
