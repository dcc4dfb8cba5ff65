"""How often the checks raise a caution in placebo trials on real panels, where nothing happened."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw

pytestmark = pytest.mark.simulation

DRAWS = 40
# The file, its unit, time and outcome columns, and the periods before and after the start.
PANELS = [
    ("prop99.csv", "State", "Year", "PacksPerCapita", 15, 5),
    ("cps.csv", "state", "year", "log_wage", 20, 5),
    ("penn.csv", "country", "year", "log_gdp", 20, 5),
    ("store_sales.csv", "store", "week", "sales", 30, 6),
    ("untreated/state_jobless.csv", "state", "quarter", "unemployed", 24, 4),
    ("untreated/tract_crime.csv", "tract", "quarter", "crimes", 12, 4),
    ("untreated/county_jobs.csv", "county", "year", "jobs", 6, 3),
]
TRIALS = {
    "one unit": {"treated_units": 1},
    "five units": {"treated_units": 5},
    "three cohorts": {"treated_units": 6, "cohorts": 3},
    "five large units": {"treated_units": 5, "pick": "large"},
}


def cautions(shared, trial):
    for number, (file, unit, time, outcome, before, after) in enumerate(PANELS):
        data = {"path": str(shared / "data" / file), "unit": unit, "time": time, "outcome": outcome}
        data |= {"treatment": "treated"} if file == "prop99.csv" else {}
        options = {"name": "real_placebo", "data": data, "before": before, "after": after}
        design = pw.Design.build(options | TRIALS[trial])
        for seed in range(DRAWS):
            result = pw.fit(design.draw(np.random.default_rng([number, seed])).panel, seed=seed)
            raised = result.trust().set_index("check")["verdict"].drop("filled") == "caution"
            missed = result.tidy()["p_value"][0] < 0.05
            yield {"panel": outcome, **raised, "any": raised.any(), "missed": missed}


@pytest.mark.parametrize("trial", TRIALS)
def test_cautions_are_rare_where_the_treated_are_like_the_rest(shared, trial):
    found = pd.DataFrame(cautions(shared, trial))
    rates = found.drop(columns="panel").mean()
    print(found.groupby("panel").mean().round(2), rates.round(3), sep="\n")
    print("missed, by caution:", found.groupby("any")["missed"].agg(["sum", "size"]))
    assert rates["earlier_start"] < 0.12
    if "pick" not in TRIALS[trial]:
        assert rates.drop(["any", "missed"]).max() < 0.12 and rates["any"] < 0.25
