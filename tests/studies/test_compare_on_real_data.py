"""What `compare` says from its backtests, beside what then happens to the real treated units."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw

PANELS = [
    ("prop99.csv", "State Year PacksPerCapita", 16, 5, {"exclude_donors": ["California"]}),
    ("cps.csv", "state year log_wage", 20, 6, {}),
    ("penn.csv", "country year log_gdp", 20, 6, {}),
    ("store_sales.csv", "store week sales", 36, 8, {}),
    ("untreated/state_jobless.csv", "state quarter unemployed", 24, 4, {}),
    ("untreated/county_jobs.csv", "county year jobs", 6, 3, {}),
    ("untreated/tract_crime.csv", "tract quarter crimes", 10, 3, {}),
]
PLAIN = {"name": "placebo", "replications": 30}


def trial(panel, seed):
    """The promised coverage and the real hit, for each variance; and the power of `detectable`."""
    config = {"data": {}, "methods": ["sdid"], "replications": 20, "intervals": 4, "seed": seed}
    new = pw.compare(config | {"variance": ["auto", PLAIN], "refits": 20}, panel).summary
    old = pw.compare(config | {"variance": PLAIN, "match": False}, panel).summary.iloc[0]
    auto, plain = (new[new.variance == name].iloc[0] for name in ("auto", "placebo"))

    def power(effect):
        return np.mean([auto.lower + effect > 0, auto.upper - effect < 0])

    return {
        "auto said": auto.coverage,
        "auto real": auto.lower <= 0 <= auto.upper,
        "placebo unmatched": old.coverage,
        "placebo said": plain.coverage,
        "placebo real": plain.lower <= 0 <= plain.upper,
        "power unmatched": power(old.detectable),
        "power": power(auto.detectable),
    }


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("pick", "treated"), [("random", 3), ("small", 1), ("noisy", 3), ("large", 3), ("large", 10)]
)
def test_coverage_and_the_detectable_effect_hold_for_the_real_treated(shared, pick, treated):
    rows, rng = [], np.random.default_rng(1)
    for file, columns, before, after, more in PANELS:
        roles = dict(zip(("unit", "time", "outcome"), columns.split(), strict=True))
        data = {"path": shared / "data" / file, **roles, **more}
        shape = {"before": before, "after": after, "treated_units": treated, "pick": pick}
        design = pw.Design.build({"name": "real_placebo", "data": data, **shape})
        rows += [{"file": file, **trial(design.draw(rng).panel, seed)} for seed in range(12)]
    by_file = pd.DataFrame(rows).groupby("file").mean()
    means = by_file.mean()
    print(pd.concat([by_file, means.to_frame("all").T]).round(2).to_string())
    assert 0.70 <= means["power"] <= 0.92
    assert means["auto said"] == pytest.approx(means["auto real"], abs=0.12)
    excess = means["placebo said"] - means["placebo real"]
    # No control is like the largest units, so backtests see plain placebos fail for them, but
    # understate it: by 17 points for three units and 14 for ten, as docs/studies.md says.
    assert -0.12 <= excess <= (0.22 if pick == "large" else 0.12)
    assert pick != "large" or means["placebo said"] < 0.9
