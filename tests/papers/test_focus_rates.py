"""Figure 1 of the FOCUS paper: the forecast error against the number of periods."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import panelweave as pw

CONFIG = Path(__file__).parents[2] / "docs/examples/studies/focus_rates.toml"


@pytest.mark.simulation
def test_the_error_falls_faster_than_the_theorys_root_of_t_and_than_that_of_mssa():
    summary = pw.study(tomllib.loads(CONFIG.read_text())).summary
    rates = summary.groupby(["design.process", "method"]).apply(
        lambda rows: np.polyfit(np.log(rows["design.periods"]), np.log(rows["mse"]), 1)[0]
    )
    print(rates.unstack().round(2))
    for process, method in (1, "focus"), (2, "focus_trend"):
        assert rates[process, method] < min(-0.5, rates[process, "mssa"])
