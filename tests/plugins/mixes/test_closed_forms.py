"""Closed-form variances reach through `relative` and `ensemble`, but not through a choice."""

import numpy as np
import pytest

import panelweave as pw
from mix_panels import codes, growing

DATES = (15,) * 6


@pytest.mark.parametrize(
    ("method", "variance", "estimand"),
    [
        ("did", "clustered", "att"),
        ("si", "two_sided", "att"),
        ("si", "si_plugin", "arm_mean"),
        ("focus", "focus_plugin", "forecast"),
    ],
)
def test_with_equal_levels_relative_has_its_members_error(method, variance, estimand):
    panel = growing(DATES)
    panel = panel.with_outcomes(7 * panel.y / panel.y[:, 10:15].mean(axis=1, keepdims=True))
    one, other = (
        pw.fit(panel, method=spec, variance=variance, estimands=estimand).tidy()
        for spec in (method, {"name": "relative", "method": method})
    )
    np.testing.assert_allclose(other[["se", "lower"]], one[["se", "lower"]], rtol=1e-6)


def test_each_units_error_grows_with_its_own_level():
    panel = growing(DATES)
    levels = panel.y[:, 10:15].mean(axis=1)
    options = {"variance": "two_sided", "estimands": "unit"}
    divided = pw.fit(panel.with_outcomes(panel.y / levels[:, None]), method="si", **options)
    relative = pw.fit(panel, method={"name": "relative", "method": "si"}, **options)
    np.testing.assert_allclose(relative.tidy().se, divided.tidy().se * levels[:6])


def test_an_ensembles_error_is_bounded_by_the_mean_of_its_members():
    members = ["did", "callaway_santanna"]
    alone = [pw.fit(growing(DATES), method=name, variance="clustered").se for name in members]
    mix = {"name": "ensemble", "members": members}
    result = pw.fit(growing(DATES), method=mix, variance="clustered")
    assert result.se == pytest.approx(np.mean(alone)) and "interval_conservative" in codes(result)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "ensemble", "members": ["did", "sdid"]},
        {"name": "tuned", "method": "did", "grid": {"time_weights": ["uniform", "last"]}},
    ],
)
def test_a_formula_is_refused_unless_every_member_has_it_and_nothing_is_chosen(method):
    with pytest.raises(pw.PanelweaveError, match="'clustered' is not valid"):
        pw.fit(growing(DATES), method=method, variance="clustered")
