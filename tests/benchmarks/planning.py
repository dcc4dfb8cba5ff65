"""How long a large plan takes, and how its search compares with trying every set.

Run it as `python tests/benchmarks/planning.py`, with `large` or `small` for one part alone.
"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np

import panelweave as pw
from panelweave.estimands.averages import Att
from panelweave.pipeline.analysis import analyse
from panelweave.studies.backtests import Trial
from panelweave.studies.config import PlanConfig
from panelweave.studies.planning.limits import Limits
from panelweave.studies.planning.rehearsals import Rehearsals, baseline
from panelweave.studies.planning.search import Tracking, best_sets

STORES = Path(__file__).resolve().parents[3] / "shared/data/store_sales.csv"


def markets(count=210, days=730):
    """Markets of very unequal size and noise, with a weekly cycle and five drifting factors."""
    rng = np.random.default_rng(0)
    factors = 0.01 * rng.normal(size=(5, days)).cumsum(axis=1)
    factors[0] += 0.15 * np.sin(np.arange(days) * 2 * np.pi / 7)
    loadings = 0.4 * rng.normal(size=(count, 5)) + [1, 0, 0, 0, 0]
    noise = rng.uniform(0.03, 0.12, (count, 1)) * rng.normal(size=(count, days))
    return pw.Panel.of(np.exp(rng.normal(6, 1, (count, 1)) + loadings @ factors + noise))


def large(jobs=2):
    start, processor = time.perf_counter(), time.process_time()
    found = pw.plan({"data": {}, "size": 10, "duration": 28}, markets(), jobs=int(jobs))
    print(
        f"10 of 210 markets, 730 days, {jobs} jobs: {time.perf_counter() - start:.0f} s (target "
        f"60), {time.process_time() - processor:.0f} s of processor time in the main process; "
        f"detectable {found.summary.detectable_percent[0]:.2f}%"
    )


def small(stores=20, size=3, weeks=8):
    """Each way picks five sets from the past, and is judged on the next window."""
    if not STORES.exists():
        return print("enumeration: skipped, as the store sales are not in ../shared/data")
    roles = pw.DataConfig(unit="store", time="week", outcome="sales")
    panel = pw.Panel.of(pw.read_panel(STORES, roles).y[:stores].copy())
    config = PlanConfig(data={}, size=size, duration=weeks)
    limits, none = Limits.of(panel, config), pw.VarianceEstimator.build("none")
    sets = np.array(list(itertools.combinations(range(stores), size)))
    rows, starts = [*map(limits.rows, sets)], range(31, 136, weeks)

    def error(trial):
        found = analyse(trial.of(panel), config.method, [Att()], none, diagnose=False)
        return 100 * abs(found.targets[0].estimates[0]) / baseline(panel, trial)

    errors = np.array([[error(Trial(each, at, weeks)) for at in starts] for each in rows])
    means, agreed = [], []
    for place, at in list(enumerate(starts))[5:]:
        tracking = Tracking.of(panel, limits, at)
        exact = np.sort(tracking.among(np.arange(stores))(sets))[:5]
        _, found = best_sets(tracking, limits, limits.first(size), 5, np.random.default_rng(0))
        agreed.append(np.allclose(found, exact))
        past = Rehearsals(panel.during(np.arange(at)), config, limits, None, None)
        planned = [*map(rows.index, past.picks(limits.first(size), weeks, [at])[at])]
        tried = np.argsort((errors[:, place - 5 : place] ** 2).sum(axis=1))[:5]
        means.append([errors[each, place].mean() for each in (planned, tried, slice(None))])
    plan, every, random = np.mean(means, axis=0)
    print(
        f"{len(sets):,} sets, {len(agreed)} dates: the search found the five best tracked sets on "
        f"{sum(agreed)}. Error in the next window: plan {plan:.2f}%, the best backtests of all "
        f"sets {every:.2f}%, any set {random:.2f}%"
    )


if __name__ == "__main__":
    for part in sys.argv[1:2] or ("large", "small"):
        {"large": large, "small": small}[part](*sys.argv[2:])
