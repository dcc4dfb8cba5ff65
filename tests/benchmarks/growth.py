"""Every method's time and memory, with its interval, when one side of the job grows tenfold.

The base panel has 150 donors, 10 treated units in one cohort, and 40 periods. Intervals use at
most 20 refits. Memory is the peak that NumPy and Python allocate. A method that only
forecasts gets a panel without treatment. Name methods to run only those.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
from workloads import generated, machine

import panelweave as pw
from panelweave.parts.registry import registry

GROWN = {
    "units": {"donors": 1590},
    "periods": {"periods": 400},
    "treated": {"treated": 100},
    "cohorts": {"cohorts": 10},
}


def panel_of(method, donors=150, treated=10, periods=40, cohorts=1):
    y, _ = generated(donors + treated, 0, periods, 0)
    y -= y.min()  # Some methods need outcomes that are not negative.
    starts = np.append(np.full(donors, periods), 7 * periods // 10 + np.arange(treated) % cohorts)
    d = np.arange(periods) >= starts[:, None]
    traits = pw.Method.build(method).traits()
    d &= pw.MethodTrait.EFFECTS in traits
    matches = pw.MethodTrait.PREDICTORS in traits
    return pw.Panel.of(y + d, d, predictors=y[:, :20:5] if matches else None)


def fit(panel, method):
    effects = pw.MethodTrait.EFFECTS in pw.Method.build(method).traits()
    options = {"estimands": "att"} if effects else {}
    pw.fit(panel, method=method, variance={"name": "auto", "refits": 20}, **options)


def seconds_and_bytes(panel, method):
    """The least processor time of as many runs as fit in a tenth of a second, and the peak."""
    times = []
    while sum(times) < 0.1:
        started = time.process_time()
        fit(panel, method)
        times.append(time.process_time() - started)
    tracemalloc.start()
    fit(panel, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak])


def main(methods):
    warnings.simplefilter("ignore")
    fit(panel_of("sdid"), "sdid")
    print(f"{machine()}\nmethod | base | {' | '.join(GROWN)} (times the time, times the memory)")
    for method in methods or sorted(registry.of("method")):
        base = seconds_and_bytes(panel_of(method), method)
        cells = [f"{1e3 * base[0]:,.0f} ms, {base[1] / 1e6:.1f} MB"]
        effects = pw.MethodTrait.EFFECTS in pw.Method.build(method).traits()
        for sizes in GROWN.values() if effects else (GROWN["units"], GROWN["periods"]):
            ratios = seconds_and_bytes(panel_of(method, **sizes), method) / base
            cells.append(f"{ratios[0]:.1f}, {ratios[1]:.1f}")
        print(f"{method} | {' | '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
