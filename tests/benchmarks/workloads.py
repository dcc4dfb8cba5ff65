"""The benchmarks' panels and machine."""

import os
import platform
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("PANELWEAVE_DATA", Path(__file__).resolve().parents[3] / "shared/data"))
PROP99 = DATA / "prop99.csv"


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


def cohorts(units, periods, count):
    """A tenth of the units adopt on `count` consecutive dates, the last near the end."""
    y, _ = generated(units, 0, periods, 0)
    starts = np.full(units, periods)
    starts[: units // 10] = periods - 3 - np.arange(units // 10) % count
    d = np.arange(periods) >= starts[:, None]
    return frame_of(y + d, d)


def small():
    return block(36, 4, 30, 6)


def prop99():
    names = {"State": "unit", "Year": "time", "PacksPerCapita": "y", "treated": "d"}
    return pd.read_csv(PROP99, sep=";").rename(columns=names)


FRAMES = {
    "Prop 99": prop99,
    "200 x 60": block,
    "200 x 60, a covariate": lambda: with_covariate(block()),
    "200 x 60, 5% holes": lambda: with_holes(block()),
    "3,000 x 60": lambda: block(2900, 100, 48, 12),
    "3,000 x 60, 5% holes": lambda: with_holes(block(2900, 100, 48, 12)),
    "3,000 x 60, 10 cohorts": lambda: cohorts(3_000, 60, 10),
    "210 x 730": lambda: block(200, 10, 700, 30),
    "counties": counties,
    "40 x 36": small,
    "40 x 36, 30 donors all zero": lambda: small().assign(y=lambda f: f.y * (f.unit >= 30)),
    "20,000 x 104": lambda: block(18_000, 2_000, 92, 12),
    "4,000 x 80, 30 cohorts": lambda: cohorts(4_000, 80, 30),
    "20,000 x 104, 50 cohorts": lambda: cohorts(20_000, 104, 50),
    "50 x 8,760": lambda: block(45, 5, 8040, 720).assign(y=lambda f: f.y - f.y.min()),
}


def machine():
    cpu = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(": ")[2] if names else cpu
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas")
    )
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
