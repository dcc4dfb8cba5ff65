"""Time and memory of FOCUS on a large panel with 30% missing, as ratios measured in one run.

Usage: python tests/benchmarks/focus.py [UNITS [PERIODS]]
"""

import sys
import time
import timeit
from pathlib import Path

import numpy as np

import panelweave as pw

RANK = 3


def outcomes(units, periods):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(periods, RANK))
    for step in range(1, periods):
        factors[step] += 0.6 * factors[step - 1]
    y = rng.normal(size=(units, RANK)) @ factors.T
    y += rng.normal(size=y.shape) + 3 * rng.normal(size=(units, 1))
    y[rng.random(y.shape) < 0.3] = np.nan
    return y


def seconds(task):
    """The least processor time of three runs, which other work on the machine affects least."""
    return min(timeit.repeat(task, timer=time.process_time, number=1, repeat=3))


def fit(y, variance="auto", **options):
    return pw.fit(pw.Panel.of(y), method={"name": "focus", **options}, variance=variance)


def bare_pairwise(values, seen):
    """Equations 8 to 10 in plain NumPy, on arrays that are already prepared."""
    factors = np.linalg.eigh(values.T @ values / (seen.T @ seen))[1][:, -RANK:]
    return regress(values, seen, factors)


def regress(values, seen, design):
    grams = seen @ (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    return np.linalg.solve(grams.reshape(-1, RANK, RANK), (values @ design)[:, :, None])[:, :, 0]


def bare_refined(values, seen):
    """The same, the two spectra that a rank rule needs at the least, and four sweeps."""
    loadings = bare_pairwise(values, seen)
    for _ in range(2):
        np.linalg.eigh(values.T @ values)
    for _ in range(4):
        loadings = regress(values, seen, regress(values.T, seen.T, loadings))


def main(units=20_000, periods=500):
    y = outcomes(units, periods)
    rank = fit(y).table("dynamics")["rank"].item()
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e6
    print(f"{units:,} x {periods}: rank {rank}, peak memory of the process {peak:.2f} GB (under 1)")
    values, seen = np.nan_to_num(y), np.isfinite(y).astype(float)
    paper = {"center": False, "subspace": {"name": "pairwise_pca", "rank": RANK}}
    for title, options, bare in ("paper", paper, bare_pairwise), ("defaults", {}, bare_refined):
        whole = seconds(lambda options=options: fit(y, **options))
        tenth = seconds(lambda options=options: fit(y[: units // 10], **options))
        alone = seconds(lambda options=options: fit(y, "none", **options))
        least = seconds(lambda bare=bare: bare(values, seen))
        print(
            f"{title}: {alone:.2f} s, {alone / least:.1f}x the bare decompositions (at most 3); "
            f"with intervals {whole / least:.1f}x, and {whole / tenth:.1f}x the time for a tenth "
            "of the units (at most 15)"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
