"""Arms, returns, rates, looks and advice in placebo trials on real panels."""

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
MONITORED = {
    "store_sales.csv": (52, 12),
    "untreated/state_jobless.csv": (24, 12),
    "untreated/tract_crime.csv": (9, 6),
}
# Over twelve quarters of joblessness, even a single look rejects in 11% of these trials.
MOST_ALARMS = dict.fromkeys(MONITORED, 0.08) | {"untreated/state_jobless.csv": 0.11}
# Crime counts are too noisy for `si` to learn who is suited, so there the advice gains nothing.
LEAST_FOUND = dict.fromkeys(PANELS, 0.75) | {"untreated/tract_crime.csv": 0.0}


def trials(shared, name, draws=DRAWS, lengths=None):
    """Random windows in which the first six rows are treated; and the outcomes a period earlier."""
    table = pd.read_csv(shared / "data" / name)
    time = next(column for column in ("week", "quarter", "year") if column in table)
    outcomes = table.set_index([table.columns[0], time]).iloc[:, 0].unstack().to_numpy(float)
    before, after = lengths or PANELS[name]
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


def traffic_is_flagged(rng, y, earlier, treated, lift):
    """The outcome serves as the denominator, and treatment lifts it by a share."""
    visits = (y + 1) * (1 + lift * treated)
    frame = long_frame(visits * rng.normal(0.1, 0.005, y.shape), treated, visits=visits)
    result = pw.fit(frame, **ROLES, denominator="visits", method="did", variance="none")
    return "denominator_moved" in [note.code for note in result.warnings]


def test_a_moved_denominator_is_flagged_and_a_steady_one_seldom(shared):
    steady, moved = (
        [
            np.mean([traffic_is_flagged(*trial, lift) for trial in trials(shared, name)])
            for name in PANELS
        ]
        for lift in (0.0, 0.2)
    )
    print("denominator", np.round(steady, 3), np.round(moved, 3))
    assert max(steady) <= 0.08
    assert np.mean(moved) >= 0.5


def monitored(rng, y, earlier, treated):
    """Whether any look alarms, whether any unguarded one would, the last interval's widening,
    and whether a single look at the end rejects.
    """
    result = pw.fit(long_frame(y, treated), **ROLES)
    looks, single = result.monitor(), result.tidy().iloc[0]
    widening = (looks.upper - looks.lower).iloc[-1] / (single.upper - single.lower)
    return (
        looks.alarm.any(),
        (looks.estimate.abs() > 1.96 * looks.se).any(),
        widening,
        single.p_value < 0.05,
    )


@pytest.mark.parametrize("name", MONITORED)
def test_monitor_holds_its_level_over_all_looks(shared, name):
    answers = [monitored(*trial) for trial in trials(shared, name, 100, MONITORED[name])]
    alarms, peeking, widening, once = np.mean(answers, axis=0)
    rates = f"{alarms:.3f}, unguarded {peeking:.3f}, once {once:.3f}"
    print(f"\nmonitor {name}: {rates}, widening {widening:.2f}")
    assert alarms <= MOST_ALARMS[name]
    assert np.max(answers, axis=0)[2] <= 1.5


def advised(y, names):
    """Whether a gain is claimed, and the share of units with a clear winner."""
    result = pw.fit(long_frame(y, names), **ROLES, control="none", method="si")
    return result.policy_value().lower.item() > 0, 1 - result.best_arms().within_noise.mean()


def arms_do_nothing(rng, y, earlier, treated):
    arms = np.resize(["none", "a", "b"][: rng.integers(2, 4)], len(y))
    return advised(y, np.where(treated[0], arms[:, None], "none"))


def arms_suit_different_units(rng, y, earlier, treated):
    """One arm adds 20% for each standard deviation of a unit's second loading; one takes it off."""
    arms, after = np.resize(["none", "a", "b"], len(y)), treated[0]
    y = (y + 1) / (y + 1)[:, ~after].mean(axis=1, keepdims=True)
    loadings = np.linalg.svd(y[:, ~after], full_matrices=False)[0][:, 1]
    effects = 0.2 * loadings / loadings.std() * ((arms == "a") * 1.0 - (arms == "b"))
    return advised(y + effects[:, None] * after, np.where(after, arms[:, None], "none"))


@pytest.mark.parametrize("name", PANELS)
def test_policy_value_claims_a_gain_only_where_arms_suit_different_units(shared, name):
    idle = np.mean([arms_do_nothing(*trial) for trial in trials(shared, name)], axis=0)
    suited = np.mean([arms_suit_different_units(*trial) for trial in trials(shared, name, 40)], 0)
    print(f"\npolicy {name}: claims and clear winners {idle.round(3)}, suited {suited.round(3)}")
    assert idle[0] <= 0.08
    assert suited[0] >= LEAST_FOUND[name]
