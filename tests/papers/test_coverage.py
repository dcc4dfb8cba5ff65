"""Coverage of the resampling variances where the true effect is zero."""

import numpy as np
import pytest

import panelweave as pw
from panels import adopting, factor_outcomes

pytestmark = pytest.mark.simulation


def simulate(units, periods, dates, runs, rank=2, **options):
    treated, hits, joint = adopting(units, periods, dates), [], []
    for seed in range(runs):
        panel = pw.Panel.of(
            factor_outcomes(np.random.default_rng(seed), units, periods, rank), treated
        )
        result = pw.fit(panel, seed=seed, **options)
        row, bands = result.tidy().iloc[0], result.bands()
        hits.append(row.lower <= 0 <= row.upper)
        joint.append(not bands.empty and ((bands.lower <= 0) & (bands.upper >= 0)).all())
    print(f"{result.about['inference']}: att {np.mean(hits):.3f}, bands {np.mean(joint):.3f}")
    return np.mean(hits), np.mean(joint)


@pytest.mark.parametrize(("units", "cohort"), [(50, 2), (90, 8)])
def test_auto_covers_under_a_staggered_null(units, cohort):
    dates = np.repeat([12, 15, 18], cohort)
    att, bands = simulate(units, 20, dates, 400, estimands=["att", "event"])
    assert 0.92 <= att <= 0.97 and bands >= 0.9


@pytest.mark.parametrize("treated", [1, 3])
def test_conformal_covers_with_few_controls(treated):
    assert 0.92 <= simulate(8, 60, [57] * treated, 400, rank=0, variance="conformal")[0] <= 0.97
