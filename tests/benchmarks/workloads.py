"""The benchmarks' panels and machine."""

import os
import platform
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

PROP99 = Path(__file__).resolve().parents[3] / "shared/data/prop99.csv"


def generated(controls, treated, before, after):
    """Unit effects, a random-walk period effect and four random-walk factors, plus noise."""
    rng, units = np.random.default_rng(0), controls + treated
    walks = rng.normal(size=(5, before + after)).cumsum(axis=1)
    y = rng.normal(size=(units, before + after))
    y += rng.normal(size=(units, 1)) + walks[0]
    y += rng.normal(size=(units, 4)) @ walks[1:]
    d = np.zeros(y.shape, bool)
    d[controls:, before:] = True
    y[controls:, before:] += 1.0
    return y, d


def frame_of(y, d):
    units, periods = y.shape
    unit, time = np.arange(units).repeat(periods), np.tile(np.arange(periods), units)
    columns = {"unit": unit, "time": time, "y": y.ravel(), "d": d.ravel().astype(np.int8)}
    return pd.DataFrame(columns, copy=False)


def block(controls=180, treated=20, before=50, after=10):
    return frame_of(*generated(controls, treated, before, after))


def with_covariate(frame):
    x = np.random.default_rng(1).normal(size=len(frame))
    return frame.assign(x=x, y=frame.y + 0.5 * x)


def with_holes(frame):
    return frame.assign(y=frame.y.mask(np.random.default_rng(1).random(len(frame)) < 0.05))


def counties():
    """3,000 units and 30 periods, with 14 cohorts of 60 that start in periods 14 to 27."""
    y, _ = generated(3000, 0, 30, 0)
    starts = np.append(np.full(2160, 30), np.arange(14, 28).repeat(60))
    d = np.arange(30) >= starts[:, None]
    return frame_of(y + d, d)


def machine():
    cpu = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(": ")[2] if names else cpu
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas")
    )
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
