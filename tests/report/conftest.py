import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave.data.demo import ROLES

AWKWARD = [
    "<script>alert(1)</script>",
    "$x^2$ and $\\bad",
    "50% & #1_a {b} ~c",
    "Zürich São Tomé",
    "東京都",
    "القاهرة",
    "दिल्ली",
    "_hidden | *bold* [a](b)",
    "=1+1",
    "bell\x07\x1b[31m",
]


@pytest.fixture(scope="session")
def awkward_labels():
    return AWKWARD


@pytest.fixture(scope="session")
def small():
    """Fit a small panel with any labels. `starts` are the first units' adoption columns."""

    def fit(units=range(8), periods=range(10), starts=(7,), outcome="y", arms=None, **options):
        rng, units, periods = np.random.default_rng(0), list(units), list(periods)
        treated = np.zeros((len(units), len(periods)), int)
        for row, start in enumerate(starts):
            treated[row, start:] = 1 if arms is None else 1 + row % (len(arms) - 1)
        y = 20 + rng.normal(size=(len(units), 2)) @ rng.normal(size=(2, len(periods)))
        frame = pd.DataFrame(
            {
                "unit": [unit for unit in units for _ in periods],
                "time": periods * len(units),
                outcome: (y + 3 * treated + rng.normal(0, 0.2, y.shape)).ravel(),
                "arm": (treated if arms is None else np.array(arms)[treated]).ravel(),
            }
        )
        options = {"method": "did", "control": arms and arms[0], **options}
        roles = {"unit": "unit", "time": "time", "treatment": "arm" if starts else None}
        return pw.fit(frame, outcome=outcome, **roles, **options)

    return fit


@pytest.fixture(scope="session")
def demo():
    variance = {"name": "placebo", "replications": 30}
    return pw.fit(pw.demo_data(), **ROLES, variance=variance, estimands=["att", "event", "unit"])


@pytest.fixture(scope="session")
def awkward(small):
    return small(
        AWKWARD,
        starts=(7, 7, 7),
        outcome="</title><b>$cost$ 売上",
        arms=["<i>off", "_on $1$"],
        estimands=["att", "unit"],
    )


@pytest.fixture(scope="session")
def awkward_report(awkward, tmp_path_factory):
    return awkward.report(tmp_path_factory.mktemp("report") / "report.html")
