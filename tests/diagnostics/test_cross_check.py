"""The second opinion is rare on real panels, and comes when the error is large."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave.pipeline.analysis import analyse
from panelweave_checks.cross_check import CrossCheck

WINDOWS = {
    "untreated/county_jobs.csv": ("county", "year", "jobs", 6, 3),
    "untreated/state_jobless.csv": ("state", "quarter", "unemployed", 24, 4),
    "untreated/tract_crime.csv": ("tract", "quarter", "crimes", 10, 3),
    "store_sales.csv": ("store", "week", "sales", 36, 8),
    "prop99.csv": ("State", "Year", "PacksPerCapita", 16, 5),
    "cps.csv": ("state", "year", "log_wage", 20, 6),
    "penn.csv": ("country", "year", "log_gdp", 20, 6),
}


def is_doubted(fit):
    return bool(CrossCheck().diagnose(fit, None).notes)


def made_up(y, before, after):
    """Forty windows with one or five units called treated, picked at random or among the large."""
    rng = np.random.default_rng(0)
    for run in range(40):
        units, first = rng.permutation(len(y))[:60], rng.integers(y.shape[1] - before - after + 1)
        window = y[units, first : first + before + after]
        large = np.argsort(-window[:, :before].mean(axis=1))[: len(window) // 4]
        pool = rng.permutation(large) if run % 4 > 1 else np.arange(5)
        treated = np.zeros(window.shape, bool)
        treated[pool[: (1, 5)[run % 2]], before:] = True
        yield pw.Panel.of(window, treated)


@pytest.fixture(scope="module")
def trials(shared):
    panels = []
    for name, (unit, time, outcome, *lengths) in WINDOWS.items():
        frame = pd.read_csv(shared / "data" / name, sep=None, engine="python")
        frame = frame[frame[unit] != "California"]
        y = frame.pivot(index=unit, columns=time, values=outcome).to_numpy(float)
        panels.append(list(made_up(y, *lengths)))
    return panels


@pytest.mark.parametrize(
    ("name", "most"), [("sdid", 0.02), ("si", 0.05), ("sc", 0.05), ("did", 0.1)]
)
def test_made_up_treatments_are_seldom_called_unreliable_and_then_with_cause(trials, name, most):
    parts = pw.Method.build(name), [pw.Estimand.build("att")], pw.VarianceEstimator.build("none")
    fits = [[analyse(panel, *parts, diagnose=False) for panel in draws] for draws in trials]
    warned = np.array([[is_doubted(one.fit) for one in draws] for draws in fits])
    errors = np.abs([[one.targets[0].estimates[0] for one in draws] for draws in fits])
    excess = np.median((errors / np.median(errors, axis=1, keepdims=True))[warned])
    print(f"{name}: {warned.mean():.1%} warned, with {excess:.1f} times the usual error")
    assert warned.mean() <= most and excess > 1.5
