"""Generated panels, and the roles of the real data sets."""

import numpy as np
import pandas as pd

PROP99 = {"unit": "State", "time": "Year", "outcome": "PacksPerCapita", "treatment": "treated"}
CASTLE = {"unit": "state", "time": "year", "outcome": "l_homicide", "treatment": "law"}
ROLES = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}


def factor_outcomes(rng, units, periods, rank=2, noise=1.0):
    """Unit effects, a random-walk period effect and random-walk factors, plus noise."""
    walks = rng.normal(size=(rank + 1, periods)).cumsum(axis=1)
    signal = rng.normal(size=(units, 1)) + walks[0] + rng.normal(size=(units, rank)) @ walks[1:]
    return signal + noise * rng.normal(size=(units, periods))


def adopting(units, periods, dates):
    """The first units adopt at `dates`; the rest never do."""
    starts = np.append(dates, [periods] * (units - len(dates)))
    return np.arange(periods) >= starts[:, None]


def long_frame(y, d, **columns):
    """A long frame with the columns of ROLES. Extra columns are (N,) or (N, T)."""
    units, periods = y.shape
    extra = {
        name: np.repeat(values, periods) if np.ndim(values) == 1 else np.ravel(values)
        for name, values in columns.items()
    }
    names = np.repeat([f"u{number:03}" for number in range(units)], periods)
    time = np.tile(np.arange(1, periods + 1), units)
    return pd.DataFrame({"unit": names, "time": time, "y": y.ravel(), "d": d.ravel(), **extra})


def staggered_frame(seed=0, dates=(8, 8, 8, 10, 10, 10), units=24, periods=14, effect=2.0):
    rng = np.random.default_rng(seed)
    d, x = adopting(units, periods, dates), rng.normal(size=(units, periods))
    y = factor_outcomes(rng, units, periods, noise=0.3) + 0.7 * x + effect * d + 50
    return long_frame(
        y,
        d,
        x=x,
        size=rng.uniform(1, 5, units),
        side=np.resize([1, -1], units),
        pair=np.arange(units) // 3,
    )


def rows(result, estimand):
    table = result.tidy()
    return table[table.estimand == estimand]
