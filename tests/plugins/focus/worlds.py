"""Panels whose factors have known dynamics, with the truth about their future."""

import attrs
import numpy as np
import pandas as pd
from scipy import signal

import panelweave as pw

ONE = {"moves": [[0.5]], "shocks": [0.5], "loading": 0.5, "noise": 0.1}
TWO = {"moves": [[0.6, 0.5], [0.0, 0.2]], "shocks": [0.2, 0.9], "loading": 1.0, "noise": 0.5}
# The method's table in a config that version 0.1 resolved.
RELEASED = {
    "name": "focus",
    "missing": "keep",
    "max_missing": 0.3,
    "subspace": {"name": "refined_pca", "rank": "gavish_donoho"},
    "forecaster": {"name": "var", "order": "bic", "seasonal": "auto", "intercept": "auto"},
    "center": True,
    "shrink": "auto",
    "cycle": "auto",
}


@attrs.frozen
class World:
    """Complete outcomes, and the (N, h) conditional means and outcomes that follow them."""

    y: np.ndarray
    means: np.ndarray
    outcomes: np.ndarray
    noise: np.ndarray


def world(
    rng, units, periods, moves, shocks, loading, noise, horizon=3, level=0.0, trend=0.0, echo=0.0
):
    """`moves` is the VAR(1) matrix, or one for each place in a cycle. Noise has the root `echo`."""
    rank, burn = len(shocks), 60
    moves = np.reshape(moves, (-1, rank, rank))
    path = rng.normal(size=(burn + periods + horizon, rank)) * shocks
    expected = np.zeros_like(path)
    for step in range(1, len(path)):
        move = moves[step % len(moves)]
        path[step] += move @ path[step - 1]
        expected[step] = path[step] if step < burn + periods else move @ expected[step - 1]
    curve = trend * (np.arange(1, periods + horizon + 1)[:, None] / periods) ** 2
    loadings, levels = rng.normal(0, loading, (units, rank)), level * rng.normal(size=(units, 1))
    y = levels + loadings @ (path[burn:] + curve).T
    own = signal.lfilter([noise], [1, -echo], rng.normal(size=y.shape))
    y += own
    means = levels + loadings @ (expected[burn:] + curve)[periods:].T
    return World(y[:, :periods], means, y[:, periods:], own[:, :periods])


def at_random(rng, shape):
    return rng.random(shape) < 0.7


def staggered(rng, shape):
    """Half the units leave for good, on dates spread over the last two thirds."""
    units, periods = shape
    last = np.where(rng.random(units) < 0.5, rng.integers(periods // 3, periods, units), periods)
    return np.arange(periods) < last[:, None]


def holey(seed=0, units=40, periods=60, **changes):
    """Two factors and unit levels, with 30% of the cells missing."""
    rng = np.random.default_rng(seed)
    y = world(rng, units, periods, **{**TWO, "level": 3.0, **changes}).y
    return np.where(at_random(rng, y.shape), y, np.nan)


def forecast(y, arms=None, horizon=1, variance="auto", **options):
    """FOCUS on an array or a Panel."""
    return pw.fit(
        y if isinstance(y, pw.Panel) else pw.Panel.of(y, arms),
        method={"name": "focus", **options},
        estimands={"name": "forecast", "horizon": horizon, "check": False},
        variance=variance,
    )


def numbers(result, column="estimate"):
    return result.tidy()[column].to_numpy(float)


def daily(seed, units=40, days=140):
    """A long frame of dated sales: levels, an AR(1) factor and each unit's own weekly pattern."""
    rng = np.random.default_rng(seed)
    y = world(rng, units, days, [[0.7]], [0.5], 1.0, 0.3, level=5.0).y
    week = rng.uniform(0.5, 1.5, (units, 1)) * [0, -1, -1, 0, 1, 3, 2] + rng.normal(
        0, 0.3, (units, 7)
    )
    y = y + week[:, np.arange(days) % 7]
    dates = np.tile(pd.date_range("2024-01-01", periods=days), units)
    frame = pd.DataFrame({"unit": np.arange(units).repeat(days), "time": dates, "y": y.ravel()})
    return frame[at_random(rng, len(frame))]
