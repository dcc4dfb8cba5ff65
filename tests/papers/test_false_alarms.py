"""What the checks catch in placebo trials on real panels, and how often they alarm for nothing."""

from pathlib import Path

import pytest

import panelweave as pw
from panelweave.pipeline.config import read_config

pytestmark = pytest.mark.simulation

HERE = Path(__file__).parent
DRAWS = 30
LEAST_CAUGHT = {"trend": 0.85, "drift": 0.65, "dip": 0.8}
LEAST_CAUGHT |= dict.fromkeys(["donor_shift", "donor_spike", "donor_closed"], 0.9)


def mean_rates(shared, threat):
    """Over the manual's nine panels, for all the checks together."""
    config = read_config(HERE.parents[1] / "docs/examples/studies/checks.toml")
    config["designs"] += read_config(HERE / "checks_more_panels.toml")["designs"]
    config |= {"methods": ["sdid"], "replications": DRAWS}
    for design in config["designs"]:
        design["grid"] = {"threat": [threat]}
        if path := design["data"].get("path"):
            design["data"]["path"] = str(shared / path.rpartition("shared/")[2])
    return pw.study(config).summary[["caught", "false_alarms", "silent_misses"]].mean()


def test_cautions_are_rare_where_nothing_was_planted(shared):
    assert mean_rates(shared, "none")["false_alarms"] <= 0.12


@pytest.mark.parametrize("threat", LEAST_CAUGHT)
def test_a_planted_threat_draws_a_caution(shared, threat):
    assert mean_rates(shared, threat)["caught"] >= LEAST_CAUGHT[threat]
