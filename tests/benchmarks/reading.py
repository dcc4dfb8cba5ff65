"""Time and memory of reading, as ratios measured in one run.

Usage: python tests/benchmarks/reading.py [ROWS_OF_THE_LARGE_CSV [ROWS_OF_THE_LARGE_FRAME]]
"""

import multiprocessing
import sys
import tempfile
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig

SPEC = DataConfig(unit="unit", time="time", outcome="y", treatment="d")


def frame(units, periods, named=False):
    unit = np.arange(units).repeat(periods)
    period = np.tile(np.arange(periods), units)
    columns = {
        "unit": pd.Series([f"store {n}" for n in range(units)]).array[unit] if named else unit,
        "time": period,
        "y": np.random.default_rng(0).normal(100, 10, len(unit)).round(4),
        "d": ((unit % 10 == 0) & (period > periods // 2)).view(np.int8),
    }
    return pd.DataFrame(columns, copy=False)


def peak_bytes():
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def cost(ours, warm_up, path):
    """Processor seconds, and the growth of peak memory, of one read in a new process."""
    reader = (lambda file: read_panel(file, SPEC)) if ours else pd.read_csv
    reader(warm_up)
    memory, start = peak_bytes(), time.process_time()
    reader(path)
    return time.process_time() - start, peak_bytes() - memory


def best_cost(*arguments):
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return np.min([pool.apply(cost, arguments) for _ in range(3)], axis=0)


def files(rows):
    with tempfile.TemporaryDirectory() as folder:
        tiny, small, large = (Path(folder, f"{name}.csv") for name in ("tiny", "small", "large"))
        for path, count in (tiny, 1000), (small, rows // 10), (large, rows):
            table = pa.Table.from_pandas(frame(count // 100, 100, named=True))
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
        tenth, ours = best_cost(True, tiny, small), best_cost(True, tiny, large)
        theirs = best_cost(False, tiny, large)
    print(f"CSV of {rows:,} rows: {ours[0]:.2f} s, {ours[0] / theirs[0]:.2f} x read_csv (limit 2)")
    seconds, memory = ours / tenth
    print(f"Ten times the rows: {seconds:.1f} x the time, {memory:.1f} x the memory (limit 12)")


def frames(rows):
    for units, periods, named in (39, 31, True), (3000, 60, False), (3000, 60, True):
        data = frame(units, periods, named)
        timer = timeit.Timer(lambda data=data: read_panel(data, SPEC), timer=time.process_time)
        best = min(timer.repeat(10, 10)) / 10
        print(f"Frame of {len(data):,} rows, {data.unit.dtype} units: {1000 * best:.2f} ms")
    data = frame(rows // 60, 60)
    tracemalloc.start()
    panel = read_panel(data, SPEC)
    ratio = tracemalloc.get_traced_memory()[1] / panel.outcomes.nbytes
    print(f"Frame of {rows:,} rows: peak memory {ratio:.2f} x the outcomes (limit 3)")


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:]]
    files(sizes[0] if sizes else 10_000_000)
    frames(sizes[1] if len(sizes) > 1 else 60_000_000)
