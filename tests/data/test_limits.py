"""Small files that unpack to gigabytes are refused, by a process that has no such memory."""

import gzip
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from data.small_tables import VALUES, table
from data.workbooks import ods, xlsx

CAPPED = """
import json, resource, sys
import polars, pyarrow.compute, pyarrow.dataset, pyarrow.parquet, python_calamine
from panelweave.data.reading import DataConfig, PanelweaveError, read_panel

def read(path, options):
    print(path, file=sys.stderr)  # an abort leaves no other trace
    source = polars.scan_parquet(path) if options.pop("lazy", False) else path
    try:
        return read_panel(source, DataConfig(unit="u", time="t", outcome="y", **options)).y.sum()
    except PanelweaveError as refusal:
        return str(refusal)

# Allocators reserve far more addresses than they use, so the cap starts after a first read.
for small in {"lazy": True}, {}:
    read(sys.argv[1], small)
used = 1024 * int(open("/proc/self/status").read().partition("VmData:")[2].split()[0])
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**28,) * 2)
print(json.dumps({name: read(*case) for name, case in json.load(sys.stdin).items()}))
"""
ROWS, BYTES = {"max_cells": 30_000_000}, {"max_bytes": 200_000_000}
CASES = {
    "stray.ods": ({}, "row 1,000,000 and column ALL"),
    "stray.xlsx": ({}, "row 1,000,000 and column ALL"),
    "stray.ods, good sheet": ({"sheet": "good"}, VALUES.sum()),
    "stray.xlsx, good sheet": ({"sheet": "good"}, VALUES.sum()),
    "stray.xls": ({}, "'bad' .* row 65,536 and column IV"),
    "stray.xls, good sheet": ({"sheet": "good"}, VALUES.sum()),
    "long.arrow": ({}, "260,000,000 rows"),
    "long.arrows": ({}, "260,000,000 rows"),
    "long.parquet": (ROWS, "40,000,000 rows"),
    "long.parquet, bytes": (BYTES, "max_bytes"),
    "long.parquet, lazy": (ROWS | {"lazy": True}, "40,000,000 rows"),
    "folder": (ROWS, "40,000,000 rows"),
    "texts.arrow": (BYTES, "max_bytes"),
    "texts.parquet": ({}, "two values"),
    "long.csv.gz": (ROWS, "max_cells"),
    "long.csv.gz, bytes": (BYTES, "max_bytes"),
    "long.zip": ({"max_bytes": 10**6}, "max_bytes"),
    "padded.csv": ({}, "max_cells"),
}


def repeated(path, writer, cells, times, **options):
    with writer(str(path), cells.schema, **options) as file:
        for _ in range(times):
            file.write_table(cells)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder, zstd = tmp_path_factory.mktemp("large"), pa.ipc.IpcWriteOptions(compression="zstd")
    for book in ods, xlsx:
        book(folder / f"stray.{book.__name__}", {"bad": table(), "good": table()}, stray=["bad"])
    # The small table with merged units, in the sheets old (hidden), bad (a stray cell) and good.
    shutil.copy(Path(__file__).with_name("three_sheets.xls"), folder / "stray.xls")
    long = pa.table({"y": np.zeros(10**7, np.int8)})
    repeated(folder / "long.arrow", pa.ipc.new_file, long, 26, options=zstd)
    repeated(folder / "long.arrows", pa.ipc.new_stream, long, 26, options=zstd)
    blank = pa.table({"y": pa.nulls(10**7, pa.float64())})
    repeated(folder / "long.parquet", pyarrow.parquet.ParquetWriter, blank, 4)
    (folder / "folder").mkdir()
    (folder / "folder" / "part").hardlink_to(folder / "long.parquet")
    texts = pa.table({"u": ["x" * 10**5] * 100, "t": range(100), "y": np.arange(100.0)})
    repeated(folder / "texts.arrow", pa.ipc.new_file, texts, 50, options=zstd)
    many = np.arange(10**4)
    labels = pa.DictionaryArray.from_arrays(many * 0, ["x" * 10**5])
    texts = pa.table({"u": labels, "t": many % 2, "y": many})
    pyarrow.parquet.write_table(texts, folder / "texts.parquet", store_schema=False)
    (folder / "long.csv.gz").write_bytes(gzip.compress(b"1,1,1\n" * 10**6, 1) * 100)
    with zipfile.ZipFile(folder / "long.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", b"1,1,1\n" * 10**6)
    (folder / "padded.csv").write_text(("u,t,y" + ",x" * 5000 + "\n") * 2 + "\n" * 10**6)
    table().to_parquet(small := folder / "small.parquet")
    cases = {name: (str(folder / name.split(",")[0]), case[0]) for name, case in CASES.items()}
    command = [sys.executable, "-c", CAPPED, small]
    return json.loads(subprocess.check_output(command, input=json.dumps(cases), text=True))


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is read from /proc")
@pytest.mark.parametrize("name", CASES)
def test_sizes_are_checked_before_memory_is_taken(outcomes, name):
    outcome, wanted = outcomes[name], CASES[name][1]
    assert re.search(wanted, outcome) if isinstance(wanted, str) else outcome == wanted
