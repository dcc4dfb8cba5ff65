"""Windows of real panels with the three periods that follow them, for judging forecasts."""

import functools

import numpy as np
import pandas as pd

STEPS = 3
# The file, its unit, time and outcome columns, and the periods in a window.
FIVE = {
    "prop99": ("prop99.csv", "State", "Year", "PacksPerCapita", 16),
    "cps": ("cps.csv", "state", "year", "log_wage", 20),
    "penn": ("penn.csv", "country", "year", "log_gdp", 20),
    "store_sales": ("store_sales.csv", "store", "week", "sales", 36),
    "state_jobless": ("untreated/state_jobless.csv", "state", "quarter", "unemployed", 24),
}
# These played no part in choosing the defaults.
HELD_OUT = {
    "kansas": ("kansas.csv", "state", "year_qtr", "lngdpcapita", 40),
    "turnout": ("turnout.csv", "abb", "year", "turnout", 12),
    "castle": ("castle.csv", "state", "year", "l_robbery", 7),
    "tract_crime": ("untreated/tract_crime.csv", "tract", "quarter", "crimes", 10),
    "cps_hours": ("cps.csv", "state", "year", "hours", 20),
}
SHORT_AND_STEEP = {
    "county_jobs": ("untreated/county_jobs.csv", "county", "year", "jobs", 6),
    "covid": ("covid.csv", "country", "date", "cases", 20),
}
PANELS = FIVE | SHORT_AND_STEEP | HELD_OUT


@functools.cache
def outcomes(shared, name):
    file, unit, time, outcome, _ = PANELS[name]
    frame = pd.read_csv(shared / "data" / file, sep=None, engine="python")
    if "treated" in frame:
        frame = frame[frame.groupby(unit).treated.transform("max") == 0]
    return frame.pivot(index=unit, columns=time, values=outcome).to_numpy(float)


def window(shared, name, seed, removed=0.0):
    """At most 60 random units over a random window, with holes, and their next three outcomes."""
    y, length = outcomes(shared, name), PANELS[name][-1]
    rng = np.random.default_rng([seed, length])
    start = rng.integers(y.shape[1] - length - STEPS + 1)
    y = y[rng.permutation(len(y))[:60], start : start + length + STEPS]
    return np.where(rng.random((len(y), length)) < removed, np.nan, y[:, :length]), y[:, length:]


def last_seen(y):
    return y[np.arange(len(y)), -1 - np.isfinite(y)[:, ::-1].argmax(axis=1)]


def error_ratio(forecasts, past, future):
    """The squared error over that of each unit's last value, where there is a forecast."""
    errors = np.array([forecasts - future, last_seen(past)[:, None] - future])
    own, naive = (errors[:, np.isfinite(errors).all(axis=0)] ** 2).sum(axis=1)
    return own / naive
