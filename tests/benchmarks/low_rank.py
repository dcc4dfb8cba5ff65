"""The low-rank methods with their default interval, beside `sdid`: time and peak memory.

Name workloads to run only those. `--replications N` caps every method's refits, and `--methods`
picks some. Only public names are used, so it also runs on an earlier release.
"""

import argparse
import time
import tracemalloc

import numpy as np
from workloads import generated, machine

import panelweave as pw


def cohorts(units, periods, count):
    """A tenth of the units adopt on `count` consecutive dates, the last near the end."""
    y, _ = generated(units, 0, periods, 0)
    starts = np.full(units, periods)
    starts[: units // 10] = periods - 3 - np.arange(units // 10) % count
    d = np.arange(periods) >= starts[:, None]
    return y + d, d


def mostly_zero():
    y, d = generated(36, 4, 30, 6)
    y[:30] = 0.0
    return y, d


WORKLOADS = {
    "small": (lambda: generated(36, 4, 30, 6), ["focus"]),
    "mostly_zero": (mostly_zero, ["focus"]),
    "hourly": (lambda: generated(45, 5, 8040, 720), ["si", "bilinear", "focus", "mc_nnm", "mssa"]),
    "large": (lambda: generated(18_000, 2_000, 92, 12), ["bilinear", "mc_nnm"]),
    "30_cohorts": (lambda: cohorts(4_000, 80, 30), ["bilinear"]),
    "50_cohorts": (lambda: cohorts(20_000, 104, 50), ["bilinear"]),
}


def fit(panel, method, replications):
    if pw.Trait.EFFECTS not in pw.Method.build(method).traits():
        return pw.fit(panel, method=method)
    variance = {"name": "auto", "replications": replications} if replications else "auto"
    return pw.fit(panel, method=method, estimands="att", variance=variance)


def seconds(*task):
    """The least processor time of as many runs as fit in a second."""
    times = []
    while sum(times) < 1:
        started = time.process_time()
        fit(*task)
        times.append(time.process_time() - started)
    return min(times)


def peak_megabytes(*task):
    tracemalloc.start()
    fit(*task)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--replications", type=int)
    parser.add_argument("--methods", nargs="*")
    arguments = parser.parse_args()
    print(machine())
    fit(pw.Panel.of(*generated(10, 2, 8, 2)), "sdid", 2)
    for name in arguments.workloads:
        build, methods = WORKLOADS[name]
        panel = pw.Panel.of(*build())
        measure, unit = (peak_megabytes, "MB") if name == "hourly" else (seconds, "s")
        reference = measure(panel, "sdid", arguments.replications)
        print(f"{name}: sdid {reference:,.3f} {unit}", flush=True)
        for method in arguments.methods or methods:
            cost = measure(panel, method, arguments.replications)
            print(f"  {method}: {cost:,.3f} {unit}, {cost / reference:.1f}x", flush=True)
