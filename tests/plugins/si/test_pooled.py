"""`two_sided` for a double difference whose unit weights are PCR's."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, adopting, staggered_frame

RANK_2 = {"name": "pcr", "subspace": {"rank": 2}}


@pytest.mark.parametrize("name", ["sc", "difp"])
def test_the_error_is_the_noise_times_the_estimates_slope_in_every_cell(name):
    rng, d = np.random.default_rng(0), adopting(9, 11, [8, 8])
    y = rng.normal(size=(9, 2)) @ rng.normal(1, 1, (2, 11)) + 1e-5 * rng.normal(size=d.shape)

    def fit(outcomes, variance="none"):
        panel = pw.Panel.of(outcomes, d, weights=np.arange(1.0, 10))
        return pw.fit(panel, method={"name": name, "unit_weights": RANK_2}, variance=variance)

    result = fit(y, "two_sided")
    slopes = [
        (fit(y + step).att - result.att) / 1e-5 for step in 1e-5 * np.eye(99).reshape(-1, 9, 11)
    ]
    weights = result.weights().query("kind == 'unit'").set_index("label").weight
    shares = np.append([-1 / 3, -2 / 3], weights.sort_index())
    gaps, free = shares @ y[:, :8], name == "difp"
    noise = ((gaps - free * gaps.mean()) ** 2).sum() / (8 - 2 - free) / (shares @ shares)
    assert result.se == pytest.approx(np.sqrt(noise) * np.linalg.norm(slopes), rel=1e-3)


def test_a_row_that_takes_part_of_a_cohort_gets_no_interval():
    options = {"method": {"unit_weights": RANK_2}, "variance": "two_sided", "estimands": "unit"}
    result = pw.fit(staggered_frame(dates=(8, 10, 10)), **ROLES, **options)
    assert result.tidy().se.isna().tolist() == [False, True, True]
    assert any("only part of a cohort" in warning for warning in result.warnings)
