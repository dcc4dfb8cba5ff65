"""What the study runner adds to the bare fits, in time and in memory.

Run it as `python tests/benchmarks/studies.py`. Times are CPU seconds of one process, the median
ratio over alternating rounds, so other load on the machine matters little.
"""

import gc
import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import panelweave as pw
from panelweave.estimands.averages import Att
from panelweave.pipeline.analysis import analyse

SIX = ["sdid", "sc", "did", "difp", "sc_reg", "difp_reg"]


class Factors(pw.Design):
    """Four factors and noise, in the shape of the SDID paper's baseline design."""

    name = "factors"

    def draw(self, rng):
        y = rng.normal(size=(50, 4)) @ rng.normal(size=(4, 40)) + rng.normal(size=(50, 40))
        treated = np.outer(np.arange(50) < 10, np.arange(40) >= 30)
        return pw.Draw(pw.Panel.of(y, treated), Att(), np.zeros(1))


def bare(names, replications):
    methods, none = [pw.Method.build(name) for name in names], pw.VarianceEstimator.build("none")
    design, rng = Factors(), np.random.default_rng(0)
    for _ in range(replications):
        draw = design.draw(rng)
        for method in methods:
            analyse(draw.panel, method, [draw.estimand], none, diagnose=False)


def study(names, replications, out=None):
    config = {"replications": replications, "designs": [Factors()], "methods": names}
    return pw.study(config, out=out)


def stored(names, replications):
    with tempfile.TemporaryDirectory() as folder:
        study(names, replications, Path(folder))


def seconds(task, *arguments):
    start = time.process_time()
    task(*arguments)
    return time.process_time() - start


def overhead(title, task, names, replications, rounds=5):
    ratios = [
        seconds(task, names, replications) / seconds(bare, names, replications)
        for _ in range(rounds)
    ]
    print(f"{title}: {statistics.median(ratios):.2f} x the bare draws and fits (target 1.30)")


def peak_bytes(replications):
    gc.collect()
    tracemalloc.start()
    study(["did"], replications)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    stored(SIX, 2)
    overhead("six methods, 100 replications", study, SIX, 100)
    overhead("the cheapest method alone, 500 replications", study, ["did"], 500, rounds=9)
    overhead("six methods, 1,000 replications, stored with a report", stored, SIX, 1000, rounds=3)
    growth = (peak_bytes(6000) - peak_bytes(2000)) / 4000
    row = study(["did"], 100).runs.memory_usage(deep=True, index=False).sum() / 100
    print(f"peak memory: {growth:.0f} bytes more per run; a row of `runs` takes {row:.0f}")
