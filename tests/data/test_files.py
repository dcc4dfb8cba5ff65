import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from data.small_tables import ARMS, VALUES, read, saved, table, warned
from panelweave.core.errors import PanelweaveError

CSV = table().to_csv(index=False)


def numbers(folder, cells, separator=";", **options):
    frame = pd.DataFrame({"u": "a", "t": range(len(cells)), "y": cells})
    return read(saved(folder, frame.to_csv(index=False, sep=separator)), **options).y[0].tolist()


@pytest.mark.parametrize(
    "cells, values",
    [
        (["1.234,5", "2.000", "-3,25"], [1234.5, 2000, -3.25]),
        (["1,234.5", "2,000", "1e3"], [1234.5, 2000, 1000]),
        (["1'234.5", "12,34,567", "1 000"], [1234.5, 1234567, 1000]),
        (["($1,200.50)", "-$3", "$-4", "5-", "\u22126"], [-1200.5, -3, -4, -5, -6]),
        (["12,5 %", "3%"], [12.5, 3]),
        (["0.125", "1.234"], [0.125, 1.234]),
        (["TRUE", "false"], [1, 0]),
        (["0.1234567890123456789", "7"], [0.1234567890123456789, 7]),
    ],
)
def test_written_numbers_keep_their_value(tmp_path, cells, values):
    assert numbers(tmp_path, cells) == values


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_an_ambiguous_mark_needs_the_decimal_option(tmp_path, cell):
    with pytest.raises(PanelweaveError, match=r"line 2 .*`decimal`"):
        numbers(tmp_path, [cell, "12"])
    assert numbers(tmp_path, [cell, "12"], decimal=cell[1]) == [1.234, 12]
    assert numbers(tmp_path, [cell, "12"], decimal=".,".replace(cell[1], "")) == [1234, 12]


@pytest.mark.parametrize(
    "cells",
    [["1.5", "2,5"], ["$1", "€2"], ["1", "<5"], ["1", "1,2,3"], ["1", "0x1F"], ["0.5", "12%"]],
)
def test_numbers_that_do_not_agree_are_refused(tmp_path, cells):
    with pytest.raises(PanelweaveError, match=r"line \d"):
        numbers(tmp_path, cells)


@pytest.mark.parametrize(
    "blank", ["", " ", "NA", "n/a", "#N/A", "NaN", "NULL", ".", "..", "-", "-999"]
)
def test_the_usual_spellings_of_missing_are_holes(tmp_path, blank):
    values = numbers(tmp_path, ["1.5", blank, "2"], na_values=[-999])
    assert np.array_equal(values, [1.5, np.nan, 2], equal_nan=True)


@pytest.mark.parametrize(
    "units", [["001", "01", "1"], ["DE", "NA", "null"], ["1.1", "1.10", "1e1"], [2, 10, 33]]
)
def test_labels_survive_as_typed(tmp_path, units):
    panel = read(saved(tmp_path, table(units).to_csv(index=False)), treated=units[1], start="2003")
    assert panel.units.tolist() == units
    assert panel.pattern.treated.tolist() == [1]


@pytest.mark.parametrize(
    "encoding, units",
    [
        ("cp1252", ["Côte d\u2019Ivoire", "São Tomé", "Österreich"]),
        ("cp1251", ["Владимирская область", "Москва", "Республика Татарстан"]),
    ],
)
def test_a_code_page_is_guessed_aloud(tmp_path, encoding, units):
    path = saved(tmp_path, table(units).to_csv(index=False).encode(encoding))
    assert read(path).units.tolist() == units
    assert warned(read(path), "`encoding`")
    assert not read(path, encoding=encoding).notes


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("", {}, "is empty"),
        ("u,t,y\n", {}, "no rows"),
        (CSV.replace("12.5", "12,5"), {}, "Line 7 has 1 field more than the header"),
        (CSV.replace("\n", ",9\n").replace(",9", "", 1), {}, "Line 2 has 1 field more"),
        (CSV.replace("b,2002", '"b,2002'), {}, "quote on line 7"),
        (CSV.replace("24.5", "oops"), {}, r"line 13 \(unit c, period 2004\)"),
        (CSV.replace("c,2004", "c,"), {}, "blank in 1 row, first in line 13"),
        (CSV.replace("c,2004", ",2004"), {}, "blank in 1 row, first in line 13"),
        (CSV.replace(",d", ",y"), {}, "columns 3, 4 are all named 'y'"),
        (CSV, {"max_bytes": 50}, "max_bytes"),
        (CSV, {"encoding": "klingon"}, "not known"),
        (CSV, {"separator": "::"}, "one character"),
        (CSV, {"sheet": 1}, "does not apply"),
        (CSV.encode() + b"\xe9", {"encoding": "utf-8"}, "Line 14"),
        (gzip.compress(b"0" * 10**6), {"max_bytes": 10**5}, "max_bytes"),
        (gzip.compress(CSV.encode())[:-20], {}, "damaged"),
        (b"PAR1 no more", {}, "damaged"),
        (b"<stata_dta> no more", {}, "damaged"),
        (b"PK\x03\x04 no more", {}, "damaged"),
        (b"\x80\x04\x95\x00\x01" + bytes(range(256)), {}, "not a text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files_are_refused_with_their_cause(tmp_path, content, options, message):
    with pytest.raises(PanelweaveError, match=message):
        read(saved(tmp_path, content), **options)


def test_only_local_files_are_read(tmp_path):
    saved(tmp_path, CSV)
    with pytest.raises(PanelweaveError, match="Only local files"):
        read(f"file://{tmp_path}/data.csv")
    with pytest.raises(PanelweaveError, match=r"Did you mean 'data\.csv'"):
        read(tmp_path / "dat.csv")
    with pytest.raises(PanelweaveError, match="Cannot read"):
        read(tmp_path)


def test_what_is_left_out_or_cut_short_is_reported(tmp_path):
    content = CSV.replace("b,2002,12.5,0", "b,2002") + "\nSource: a survey\n"
    panel = read(saved(tmp_path, content))
    assert warned(panel, "first line 7") and warned(panel, "Source: a survey")


def test_a_quoted_cell_may_span_lines(tmp_path):
    path = saved(tmp_path, table(note="one,\ntwo").to_csv(index=False))
    assert np.array_equal(read(path).y, VALUES)


def test_a_workbook_with_several_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"About": ["Made up"]}).to_excel(writer, sheet_name="Notes")
        table().to_excel(writer, sheet_name="Old")
        table(y=-VALUES.ravel()).to_excel(writer, sheet_name="New")
    with pytest.raises(PanelweaveError, match=r"'Old', 'New'\. Choose one with `sheet`"):
        read(path)
    assert np.array_equal(read(path, sheet="new").y, -VALUES)
    assert np.array_equal(read(path, sheet="2").y, VALUES)


def test_a_stray_far_cell_is_refused_before_the_sheet_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ2000"] = 1
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(PanelweaveError, match="column ZZ"):
        read(path, max_cells=10**6)


def test_stata_value_labels_name_units_but_leave_flags_alone(tmp_path):
    labels = {"u": {1: "a", 2: "b", 3: "c"}, "d": {0: "No law", 1: "Law"}}
    table([1, 2, 3]).to_stata(path := tmp_path / "data.dta", value_labels=labels)
    panel = read(path, treatment="d")
    assert panel.units.tolist() == ["a", "b", "c"]
    assert np.array_equal(panel.pattern.arms[0], ARMS)
    assert read(path, treatment="d", control="No law").labels.arms == ("No law", "Law")


def test_a_wide_table_may_carry_unit_level_columns(tmp_path):
    rows = ["name,code,y2001,y2002,y2003,first,size", "a,A,1,2,3,,10", "b,B,4,..,6,2003,20"]
    panel = read(saved(tmp_path, "\n".join(rows)), unit="name", adoption="first", weight="size")
    assert np.array_equal(panel.y, [[1, 2, 3], [4, np.nan, 6]], equal_nan=True)
    assert panel.labels.periods.tolist() == [2001, 2002, 2003]
    assert (panel.pattern.adoption.tolist(), panel.weights.tolist()) == ([3, 2], [10, 20])


def test_a_wide_table_with_no_clear_direction_needs_one():
    frame = pd.DataFrame(VALUES)
    with pytest.raises(PanelweaveError, match="periods_across"):
        read(frame, layout="wide")
    assert np.array_equal(read(frame, layout="periods_across").y, VALUES)
    assert np.array_equal(read(frame, layout="periods_down").y, VALUES.T)


def test_a_clean_csv_loads_no_library_for_other_formats(tmp_path):
    script = (
        "import sys; from panelweave.data.reading import DataConfig, read_panel;"
        "read_panel(sys.argv[1], DataConfig(unit='u', time='t', outcome='y'));"
        "print({'charset_normalizer', 'narwhals', 'python_calamine'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, saved(tmp_path, CSV)])
    assert output.strip() == b"set()"


@pytest.mark.parametrize("line", range(1, 13))
def test_a_blank_line_anywhere_loses_no_data(tmp_path, line):
    lines = CSV.splitlines()
    panel = read(saved(tmp_path, "\n".join([*lines[:line], " ", *lines[line:]])))
    assert np.array_equal(panel.y, VALUES)
    assert not panel.notes


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(tmp_path):
    content = table(["Québec", "São Paulo", "x"]).to_csv(index=False).encode()
    with pytest.raises(PanelweaveError, match=r"Line 10 .* not utf-8"):
        read(saved(tmp_path, content.replace(b"x", b"\xe9", 1)))


@pytest.mark.parametrize(
    "content",
    [
        ",2001,2002\n\na,1,2\nb,3,4\n",
        ",a,b\n\n2001,1,3\n2002,2,4\n",
        "2002,2001,name\n2,1,a\n4,3,b\n",
        "b,a,Date\nkg,kg,\n3,1,2001\n4,2,2002\n",
        "State,a,b\n2001,1,3\n2002,2,4\n",
        "Source:,tax records\n\nname,code,2001,2002\na,A,1,2\nb,B,3,4\n\nMin,,1,2\nMax,,3,4\n",
    ],
)
def test_the_header_of_a_wide_table_is_found(tmp_path, content):
    panel = read(saved(tmp_path, content), unit="State", time="Year")
    assert (panel.units.tolist(), panel.y.tolist()) == (["a", "b"], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "footer", ["Min,2001,1.5,0\nMax,2004,24.5,1", "\nN,12,12,12", "Note:,x\nNote:,y", "(12 rows)"]
)
def test_footers_are_left_out_with_a_warning(tmp_path, footer):
    panel = read(saved(tmp_path, CSV + footer))
    assert np.array_equal(panel.y, VALUES)
    assert warned(panel, "under the table")


def test_a_doubtful_point_in_a_tabbed_file_is_flagged_or_settled_by_other_columns(tmp_path):
    frame = table(y=["950", "1.150"] * 6)
    assert warned(read(saved(tmp_path, frame.to_csv(sep="\t"))), "`decimal`")
    assert read(saved(tmp_path, frame.assign(x="0,5").to_csv(sep="\t"))).y[0, 1] == 1150


def test_columns_for_estimands_are_numbers_where_they_can_be(tmp_path):
    frame = table(v=np.repeat(["1,5", "-1", "+1"], 4), g=np.repeat(["01", "02", "10"], 4))
    attributes = read(saved(tmp_path, frame.to_csv(sep=";")), ["v", "g"]).labels.attributes
    assert attributes["v"].tolist() == [1.5, -1, 1]
    assert attributes["g"].tolist() == ["01", "02", "10"]


@pytest.mark.parametrize("order", [["u", "t"], ["t", "u"]])
def test_a_file_of_several_blocks_reads_like_a_pivot(tmp_path, order):
    cells = np.arange(90_000)
    frame = pd.DataFrame({"u": cells // 30, "t": cells % 30, "y": cells / 7}).sort_values(order)
    path = saved(tmp_path, "A title\n" + frame.to_csv(index=False) + "\nA note\n")
    assert np.array_equal(read(path).y, (cells / 7).reshape(-1, 30))
