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
from panelweave.studies.planning.backtesting import Backtester
from panelweave.studies.planning.config import PlanConfig
from panelweave.studies.planning.constraints import Constraints
from panelweave.studies.planning.search import Tracking, best_sets
from panelweave.studies.planning.windows import Window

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
    plan = pw.plan({"data": {}, "size": 10, "duration": 28}, markets(), jobs=int(jobs))
    print(
        f"10 of 210 markets, 730 days, {jobs} jobs: {time.perf_counter() - start:.0f} s (target "
        f"60), {time.process_time() - processor:.0f} s of processor time in the main process; "
        f"detectable {plan.summary.detectable_percent[0]:.2f}%"
    )


def small(stores=20, size=3, weeks=8):
    """Each way picks five sets from the past, and is judged on the next window."""
    if not STORES.exists():
        return print("enumeration: skipped, as the store sales are not in ../shared/data")
    roles = pw.DataConfig(unit="store", time="week", outcome="sales")
    panel = pw.Panel.of(pw.read_panel(STORES, roles).y[:stores].copy())
    config = PlanConfig(data={}, size=size, duration=weeks)
    constraints, none = Constraints.of(panel, config), pw.VarianceEstimator.build("none")
    sets = np.array(list(itertools.combinations(range(stores), size)))
    rows, starts = [*map(constraints.rows, sets)], range(31, 136, weeks)

    def error(members, start):
        window = Window((members,), (0,), start, weeks)
        analysis = analyse(window.of(panel), config.method, [Att()], none, diagnose=False)
        return 100 * abs(analysis.targets[0].estimates[0]) / window.baseline(panel)

    errors = np.array([[error(members, at) for at in starts] for members in rows])
    means, agreed = [], []
    for place, at in list(enumerate(starts))[5:]:
        tracking = Tracking.of(panel, constraints, at)
        exact = np.sort(tracking.among(np.arange(stores))(sets))[:5]
        _, searched = best_sets(
            tracking, constraints, constraints.first(size), 5, np.random.default_rng(0)
        )
        agreed.append(np.allclose(searched, exact))
        past = Backtester(panel.during(np.arange(at)), config, constraints, None, None)
        picks = past.picks(constraints.first(size), weeks, [at])[at]
        planned = [rows.index(members) for (members,) in picks]
        tried = np.argsort((errors[:, place - 5 : place] ** 2).sum(axis=1))[:5]
        means.append([errors[chosen, place].mean() for chosen in (planned, tried, slice(None))])
    plan, every, random = np.mean(means, axis=0)
    print(
        f"{len(sets):,} sets, {len(agreed)} dates: the search found the five best tracked sets on "
        f"{sum(agreed)}. Error in the next window: plan {plan:.2f}%, the best backtests of all "
        f"sets {every:.2f}%, any set {random:.2f}%"
    )


if __name__ == "__main__":
    for part in sys.argv[1:2] or ("large", "small"):
        {"large": large, "small": small}[part](*sys.argv[2:])
