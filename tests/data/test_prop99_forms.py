"""Proposition 99, rewritten in every form, gives the reference estimate."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import panelweave as pw
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig

ATT = pytest.approx(-15.605398, abs=1e-6)
Y = "PacksPerCapita"
ROLES = {"unit": "State", "time": "Year", "outcome": Y, "treatment": "treated"}
LISTED = {"treated": "California", "start": 1989}


@pytest.fixture(scope="module")
def clean(shared):
    return pd.read_csv(shared / "data" / "prop99.csv", sep=";")


def att(source, **roles):
    return pw.fit(source, variance="none", **roles).att


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def accented(frame):
    return frame.replace({"State": {"Alabama": "Álabamá", "Texas": "Tejás", "Utah": "NA"}})


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", content)
    return buffer.getvalue()


def written(frame, method, **options):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer, **options)
    return buffer.getvalue()


def outcome_as(frame, form):
    return frame.assign(**{Y: frame[Y].map(form)})


FILES = {
    "comma": text,
    "tab": lambda f: text(f, sep="\t"),
    "pipe": lambda f: text(f, sep="|"),
    "space": lambda f: text(f, sep=" ").replace(" 19", "   19"),
    "decimal comma": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal comma": lambda f: text(f, decimal=","),
    "declared separator": lambda f: "sep=;\r\n" + text(f, sep=";"),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "single quotes": lambda f: text(f, quoting=csv.QUOTE_ALL, quotechar="'"),
    "spaces before quotes": lambda f: text(f, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "windows lines": lambda f: text(f, lineterminator="\r\n"),
    "old mac lines": lambda f: text(f, lineterminator="\r"),
    **{
        name: lambda f, name=name: text(accented(f)).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode()),
    "zip": lambda f: zipped(text(f)),
    "title rows": lambda f: "Cigarette sales\nSource: tax records, 2010\n\n" + text(f),
    "padded title": lambda f: "Cigarette sales,,,\n,,,\n" + text(f),
    "empty rows": lambda f: text(f).replace("\nOhio", "\n\n,,,\nOhio"),
    "empty columns": lambda f: "".join(f",{line},,\n" for line in text(f).splitlines()),
    "notes below": lambda f: text(f) + "\nSource: tax records, 2010\nAll rights reserved\n",
    "summaries below": lambda f: text(f) + "Total,,143000.2,12\nHighest,,296.2,1\n",
    "yearly totals": lambda f: text(pd.concat([f, f[f.State == "Ohio"].assign(State="Total")])),
    "repeated header": lambda f: text(f[:600]) + text(f[600:]),
    "row numbers": lambda f: f.to_csv(),
    "stray spaces": lambda f: text(f).replace(",", " , ").replace("Ohio ", "\xa0Ohio", 3),
    "header case": lambda f: text(f.rename(columns=str.upper)),
    "header spacing": lambda f: text(f.rename(columns={Y: "Packs per capita"})),
    "currency": lambda f: text(outcome_as(f, "${}".format)),
    "euros": lambda f: text(outcome_as(f, lambda y: f"{y} €".replace(".", ",")), sep=";"),
    "percent": lambda f: text(outcome_as(f, "{}%".format)),
    # The estimate does not change when every outcome is shifted.
    "thousands": lambda f: text(outcome_as(f, lambda y: f"{y + 900:,.8f}")),
    "spaced thousands": lambda f: text(
        outcome_as(f, lambda y: f"{y + 900:,.8f}".replace(",", "\u202f"))
    ),
    "dotted thousands": lambda f: text(
        outcome_as(f, lambda y: f"{y + 900:,.8f}".translate({44: 46, 46: 44})), sep=";"
    ),
    "float years": lambda f: text(f.astype({"Year": float, "treated": float})),
    "shuffled": lambda f: text(f.sample(frac=1, random_state=0)),
    "excel": lambda f: written(f, "to_excel", index=False, startrow=2, startcol=1),
    "excel merged cells": lambda f: written(
        f.set_index(["State", "Year"]).sort_index(), "to_excel"
    ),
    "stata": lambda f: written(f, "to_stata", write_index=False),
    "stata 118": lambda f: written(f.astype({"State": "category"}), "to_stata", version=118),
    "parquet": lambda f: written(f, "to_parquet"),
    "parquet with index": lambda f: written(f.set_index(["State", "Year"]), "to_parquet"),
    "feather": lambda f: written(f, "to_feather"),
}


@pytest.mark.parametrize("form", FILES)
def test_every_form_of_file_gives_the_reference(clean, tmp_path, form):
    content = FILES[form](clean)
    (path := tmp_path / "data").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    assert att(path, **ROLES) == ATT


def test_standard_input_gives_the_reference(clean, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FILES["gzip"](clean))))
    assert att("-", **ROLES) == ATT


FRAMES = {
    "multi-index": lambda f: f.set_index(["State", "Year"]),
    "categories": lambda f: f.astype({"State": "category", "Year": "category"}),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "all text": lambda f: f.astype(str),
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_kind_of_frame_gives_the_reference(clean, form):
    assert att(FRAMES[form](clean), **ROLES) == ATT


def dates(frequency, form):
    return lambda k: pd.date_range("1998-11-02", periods=31, freq=frequency)[k].strftime(form)


TIMES = {
    "from one": lambda k: k + 1,
    "negative": lambda k: k - 19,
    "fractional years": lambda k: round(1999 + k / 12, 3),
    "timestamps": dates("h", "%Y-%m-%dT%H:%M:%SZ"),
    "twelve-hour clock": dates("h", "%b %d, %Y %I:%M %p"),
    "day first": dates("D", "%d/%m/%Y"),
    "month first": dates("W", "%m/%d/%y"),
    "dotted": dates("ME", "%d.%m.%Y"),
    "month names": dates("MS", "%B %Y"),
    "short month names": dates("MS", "%b-%y"),
    "quarters": lambda k: f"Q{k % 4 + 1} {1995 + k // 4}",
    "iso weeks": dates("W", "%G-W%V"),
    "fiscal years": lambda k: f"{1990 + k}/{(91 + k) % 100:02}",
    "numbered": lambda k: f"wave {k + 1}",
}


@pytest.mark.parametrize("form", TIMES)
def test_every_form_of_time_gives_the_reference(clean, tmp_path, form):
    labels = {1970 + k: TIMES[form](k) for k in range(31)}
    clean.assign(Year=clean.Year.map(labels)).to_csv(path := tmp_path / "data.csv", index=False)
    assert att(path, **ROLES) == ATT
    assert att(path, **{**ROLES, "treatment": None, **LISTED, "start": str(labels[1989])}) == ATT


@pytest.mark.parametrize("words", ["0.0 1.0", "false true", "FALSE True", "no YES", "n Y", "F T"])
def test_every_spelling_of_treatment_gives_the_reference(clean, words):
    spelt = clean.treated.map(dict(enumerate(words.split())))
    assert att(clean.assign(treated=spelt), **ROLES) == ATT


@pytest.mark.parametrize("never", [0, np.inf, np.nan, "never"])
def test_adoption_dates_give_the_reference(clean, never):
    first = [1989 if state == "California" else never for state in clean.State]
    assert att(clean.assign(first=first), **{**ROLES, "treatment": None}, adoption="first") == ATT


@pytest.mark.parametrize("index, columns", [("State", "Year"), ("Year", "State")])
@pytest.mark.parametrize("method", [None, "to_csv", "to_excel"])
def test_wide_tables_give_the_reference(clean, tmp_path, index, columns, method):
    source = wide = clean.pivot(index=index, columns=columns, values=Y)
    if method:
        wide.loc["Average"] = wide.mean()
        wide["Total"] = wide.sum(axis=1)
        (source := tmp_path / "wide").write_bytes(written(wide, method))
    assert att(source, **LISTED) == ATT
    assert att(source, **{**ROLES, "treatment": None}, **LISTED) == ATT


def test_a_wide_table_may_hold_a_series_for_each_role(clean):
    assert att(clean.pivot(index="State", columns="Year"), **ROLES) == ATT


def test_plain_arrays_give_the_reference(clean):
    y, d = (clean.pivot(index="State", columns="Year", values=v) for v in (Y, "treated"))
    assert att(y.to_numpy(), treatment=d.to_numpy()) == ATT
    assert att(y.to_numpy(), treated=[y.index.get_loc("California")], start=19) == ATT
    assert att(y.to_numpy(), adoption=31 - d.to_numpy().sum(axis=1)) == ATT


def test_the_quota_file_reads_directly(shared):
    roles = {"unit": "country", "time": "year", "outcome": "womparl"}
    path = shared / "data" / "quota.dta"
    assert att(path, **roles, treatment="quota") == pytest.approx(8.034, abs=0.01)
    assert att(path, **roles, adoption="quotaYear") == att(path, **roles, treatment="quota")


def test_the_cigarette_sheet_reads_without_its_summary_rows(shared):
    path = shared / "data" / "cigarettes_wide.xlsx"
    result = pw.fit(path, treated="NH", start=1989, variance="none")
    assert any("Left out 5 rows" in note and "summary" in note for note in result.warnings)
    panel = read_panel(path, DataConfig())
    assert panel.y.shape == (38, 31)
    assert panel.y[list(panel.units).index("NH"), [0, -1]].tolist() == [265.7, 147.3]
