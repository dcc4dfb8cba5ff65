"""With `by_arm`, each arm's effect is that of a fit on the arm and the controls alone."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, long_frame

TOBACCO = {"unit": "state", "time": "year", "outcome": "cigsale", "treatment": "policy"}


def by_arm(name="sdid"):
    return {"name": name, "reducer": "by_arm"}


def three_arms():
    """Both arms adopt at both dates."""
    rng, arms = np.random.default_rng(0), np.full((24, 12), "none", object)
    for unit in range(8):
        arms[unit, 8 + unit // 4 :] = "ab"[unit % 2]
    y = rng.normal(size=(24, 2)) @ rng.normal(size=(2, 12)) + 0.2 * rng.normal(size=arms.shape)
    return long_frame(y + (arms == "a") - 2 * (arms == "b"), arms)


def test_the_tobacco_arms_are_fitted_apart(shared):
    options = {"control": "none", "estimands": "arm", "variance": "none"}
    result = pw.fit(shared / "data/tobacco_policies.csv", **TOBACCO, method=by_arm(), **options)
    estimates = result.tidy().set_index("arm").estimate
    assert (estimates["taxes"], estimates["program"]) == pytest.approx((-17.833, -18.648), abs=5e-4)


@pytest.mark.parametrize("name", ["sdid", "sc", "did", "si", "bilinear"])
def test_each_row_equals_the_fit_on_its_arm_alone(name):
    frame, options = three_arms(), {**ROLES, "control": "none", "variance": "none"}
    method = by_arm(name) | ({"subspace": {"rank": 2}} if name == "bilinear" else {})
    estimates = pw.fit(frame, **options, method=method, estimands="arm").tidy().set_index("arm")
    for arm, other in ("ab", "ba"):
        alone = frame[~frame.unit.isin(frame.unit[frame[ROLES["treatment"]] == other])]
        wanted = pw.fit(alone, **options, method=method, estimands="att").att
        assert estimates.estimate[arm] == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("variance", ["placebo", "bootstrap", "scaled_placebo"])
def test_batched_refits_keep_the_arms_apart(monkeypatch, variance):
    options = {**ROLES, "control": "none", "method": by_arm(), "estimands": ["arm", "event"]}
    options["variance"] = {"name": variance, "replications": 20}
    batched = pw.fit(three_arms(), **options).tidy()
    monkeypatch.setattr(pw.Fit, "repeat_together", lambda *_: None)
    pd.testing.assert_frame_equal(batched, pw.fit(three_arms(), **options).tidy(), rtol=1e-5)
    assert (batched.se[:2] > 0).all()


def test_a_config_of_the_last_release_still_pools_and_says_so(shared):
    data = {"path": str(shared / "data/tobacco_policies.csv"), **TOBACCO, "control": "none"}
    result = pw.run({"format": 1, "data": data, "method": by_arm(), "variance": "none"})
    assert result.att == pytest.approx(-18.167, abs=5e-4)
    assert any("pool the arms" in warning for warning in result.warnings)
