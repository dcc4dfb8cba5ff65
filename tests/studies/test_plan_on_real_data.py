"""Plans made on the first part of a real panel, and experiments run on the unseen rest."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw

STORES = "store_sales.csv", {"unit": "store", "time": "week", "outcome": "sales"}
STATES = (
    "untreated/state_jobless.csv",
    {"unit": "state", "time": "quarter", "outcome": "unemployed"},
)


def experiments(shared, source, duration, cuts, rows=5, **keys):
    """For each recommended set: its percent error, that of random sets, and two verdicts."""
    (file, roles), found = source, []
    frame = pd.read_csv(shared / "data" / file)
    unit, time, outcome = (frame[name] for name in roles.values())
    for cut in cuts:
        config = {"data": roles, "size": 3, "duration": duration, "seed": cut, **keys}
        plan, seen = pw.plan(config, frame[time <= cut]), frame[time <= cut + duration]
        window, rng = time.between(cut + 1, cut + duration), np.random.default_rng(cut)

        def percent(result, units, window=window):
            return 100 * abs(result.att) / outcome[window & unit.isin(units)].mean()

        shared_keys = {"start": cut + 1, "variance": "none", "method": keys.get("method", "sdid")}
        drawn = [rng.choice(unit.unique(), 3, replace=False) for _ in range(20)]
        random = [percent(pw.fit(seen, **roles, treated=s, **shared_keys), s) for s in drawn]
        for row, chosen in plan.summary.head(rows).iterrows():
            result = pw.run(plan.analysis(row, cut + 1), seen)
            lower, upper = result.tidy().loc[0, ["lower", "upper"]]
            # An added effect moves the interval by just as much.
            alarm, hit = (not lower <= -lift <= upper for lift in (0, chosen["detectable"]))
            errors = percent(result, chosen["units"]), np.mean(random)
            found.append((row, *errors, alarm, hit, chosen["detectable_percent"]))
    return pd.DataFrame(found, columns=["row", "error", "random", "alarm", "hit", "detectable"])


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("source", "duration", "cuts"),
    [(STORES, 8, range(54, 136, 4)), (STATES, 4, range(57, 173, 5))],
    ids=["stores", "states"],
)
def test_recommended_sets_beat_random_ones_and_keep_their_promises(shared, source, duration, cuts):
    found = experiments(shared, source, duration, cuts)
    means = found.mean()
    print(pd.DataFrame({"all rows": means, "first row": found[found.row == 0].mean()}).round(3))
    assert means.error <= 0.85 * means.random
    assert means.alarm <= 0.10
    assert 0.70 <= means.hit <= 0.92
