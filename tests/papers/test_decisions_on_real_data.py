"""Arms, returns and rates in placebo trials on real panels, with the default method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelweave as pw
from panels import ROLES, long_frame

pytestmark = pytest.mark.simulation

DRAWS = 150
# The file, and the periods before and after the start.
PANELS = {
    "store_sales.csv": (26, 6),
    "untreated/state_jobless.csv": (24, 6),
    "untreated/tract_crime.csv": (10, 4),
    "untreated/county_jobs.csv": (6, 2),
}


def trials(shared, name, draws=DRAWS):
    """Random windows in which the first six rows are treated; and the outcomes a period earlier."""
    table = pd.read_csv(shared / "data" / name)
    time = next(column for column in ("week", "quarter", "year") if column in table)
    outcomes = table.set_index([table.columns[0], time]).iloc[:, 0].unstack().to_numpy(float)
    before, after = PANELS[name]
    treated = (np.arange(min(len(outcomes), 60)) < 6)[:, None] & (
        np.arange(before + after) >= before
    )
    for draw in range(draws):
        rng = np.random.default_rng(draw)
        first = rng.integers(1, outcomes.shape[1] - before - after + 1)
        window = rng.permutation(outcomes)[:60, first - 1 : first + before + after]
        yield rng, window[:, 1:], window[:, :-1], treated


def arms_differ(rng, y, earlier, treated, arms=2):
    names = np.where(treated, np.resize(list("abc"[:arms]), len(y))[:, None], "none")
    result = pw.fit(long_frame(y, names), **ROLES, control="none", estimands="arm_difference")
    return (result.tidy().p_value < 0.05).any()


def three_arms_differ(*trial):
    return arms_differ(*trial, arms=3)


def return_is_missed(rng, y, earlier, treated):
    """Every unit spends, the treated triple it, and each unit of spend brings three."""
    usual = 0.05 * y.mean(axis=1, keepdims=True) * np.exp(rng.normal(0, 0.2, y.shape))
    spend = usual * (1 + 2 * treated)
    frame = long_frame(y + 3 * spend, treated, spend=spend)
    row = pw.fit(frame, **ROLES, spend="spend", estimands="return_on_spend").tidy().iloc[0]
    return not row.lower <= 3 <= row.upper


def rate_is_missed(rng, y, earlier, treated):
    """The rate is the outcome over its value a period earlier, and rises by 0.1."""
    frame = long_frame(y + 0.1 * (earlier + 1) * treated, treated, visits=earlier + 1)
    row = pw.fit(frame, **ROLES, denominator="visits").tidy().iloc[0]
    return not row.lower <= 0.1 <= row.upper


@pytest.mark.parametrize(
    "fails", [arms_differ, three_arms_differ, return_is_missed, rate_is_missed]
)
def test_intervals_hold_their_level(shared, fails):
    shares = {name: np.mean([fails(*trial) for trial in trials(shared, name)]) for name in PANELS}
    print(fails.__name__, shares)
    assert 0.02 <= np.mean(list(shares.values())) <= 0.08
    assert max(shares.values()) <= stats.binom.isf(0.01, DRAWS, 0.08) / DRAWS
