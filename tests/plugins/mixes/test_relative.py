"""`relative`, on panels that grow in proportion."""

import numpy as np
import pytest

import panelweave as pw
from mix_panels import PERIODS, UNITS, codes, estimates, growing

AROUND_DID = {"name": "relative", "method": "did"}


def multiplicative(dates):
    """Size times a common path, with a lift of 10% for the largest units."""
    rng = np.random.default_rng(0)
    sizes = np.sort(rng.lognormal(4, 1.5, UNITS))[::-1]
    treated = np.arange(PERIODS) >= np.append(dates, [PERIODS] * (UNITS - len(dates)))[:, None]
    return np.outer(sizes, rng.lognormal(0, 0.3, PERIODS)) * (1 + 0.1 * treated), treated


@pytest.mark.parametrize("dates", [(14, 14, 14), (3, 12, 17)])
def test_around_did_it_finds_a_lift_of_the_largest_units_exactly(dates):
    outcomes, treated = multiplicative(dates)
    percent, total = estimates(pw.Panel.of(outcomes, treated), AROUND_DID, ["percent", "total"])
    assert (percent, total) == pytest.approx((10, outcomes[treated].sum() / 11), rel=1e-12)


def test_holes_in_the_window_do_not_bias_a_level():
    outcomes, treated = multiplicative((14, 14, 14))
    outcomes[0, 12], outcomes[5, 9:14], outcomes[7, 13] = np.nan, np.nan, np.nan
    assert estimates(pw.Panel.of(outcomes, treated), AROUND_DID, "percent")[0] == pytest.approx(10)


def test_it_equals_the_method_on_outcomes_divided_beforehand():
    panel = growing((15, 15, 15))
    levels = panel.y[:, 10:15].mean(axis=1)
    divided = estimates(panel.with_outcomes(panel.y / levels[:, None]), "sdid", "unit")
    np.testing.assert_allclose(estimates(panel, "relative", "unit"), divided * levels[:3])


def test_a_covariates_coefficient_stays_in_the_outcomes_units():
    outcomes, treated = multiplicative((15, 15, 15))
    covariate = np.random.default_rng(1).normal(size=outcomes.shape)
    covariate[:, 10:15] -= covariate[:, 10:15].mean(axis=1, keepdims=True)
    panel = pw.Panel.of(outcomes + 0.1 * covariate, treated, covariates=covariate)
    result = pw.fit(panel, method=AROUND_DID, variance="none")
    assert result.table("covariates").coefficient[0] == pytest.approx(0.1)
    assert result.att == pytest.approx(outcomes[treated].mean() / 11)


def test_zeros_are_taken_and_a_unit_that_is_always_zero_is_no_donor():
    outcomes, treated = multiplicative((14, 14, 14))
    outcomes[:, 4], outcomes[-1] = 0.0, 0.0
    result = pw.fit(outcomes, treatment=treated, method=AROUND_DID, estimands="percent")
    assert result.tidy().estimate[0] == pytest.approx(10) and "zero_level" in codes(result)


def test_negative_outcomes_are_refused_unless_they_are_treated():
    outcomes, treated = multiplicative((14, 14, 14))
    outcomes[0, -1] = -1.0
    assert np.isfinite(estimates(pw.Panel.of(outcomes, treated), AROUND_DID)[0])
    outcomes[5, 0] = -1.0
    with pytest.raises(pw.PanelweaveError, match="not negative"):
        pw.fit(outcomes, treatment=treated, method="relative")


def test_logs_are_refused():
    outcomes, treated = multiplicative((14, 14, 14))
    with pytest.raises(pw.PanelweaveError, match="Remove `transform`"):
        pw.fit(outcomes, treatment=treated, method="relative", transform="log")


def test_around_snn_every_spell_is_estimated():
    outcomes, treated = multiplicative(())
    treated[0, 5:8] = treated[0, 12:14] = treated[1, :3] = treated[2, 16:] = True
    method = {"name": "relative", "method": "snn"}
    panel = pw.Panel.of(outcomes * (1 + 0.1 * treated), treated)
    assert estimates(panel, method, "total")[0] == pytest.approx(outcomes[treated].sum() / 10)


def test_the_automatic_power_is_exact_for_proportional_and_for_parallel_growth():
    outcomes, treated = multiplicative((14, 14, 14))
    parallel = outcomes[:, :1] + np.arange(PERIODS) + 2 * treated
    method = {**AROUND_DID, "power": "auto"}
    assert estimates(pw.Panel.of(outcomes, treated), method, "percent")[0] == pytest.approx(10)
    assert estimates(pw.Panel.of(parallel, treated), method)[0] == pytest.approx(2)
