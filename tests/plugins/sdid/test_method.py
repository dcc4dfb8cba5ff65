import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import panelweave as pw
from panels import PROP99, ROLES, adopting, factor_outcomes, long_frame, rows, staggered_frame

PRESETS = ["sdid", "sc", "did", "difp", "sc_reg", "difp_reg"]
QUICK = {"name": "auto", "replications": 8}
properties = settings(max_examples=20, deadline=None, derandomize=True)
frames = st.builds(
    staggered_frame,
    seed=st.integers(0, 999),
    dates=st.sampled_from([(9,), (3, 3), (8, 8, 8, 10, 10, 10)]),
    units=st.sampled_from([18, 90]),
)


def numbers(frame, **options):
    result = pw.fit(frame, **ROLES, **{"variance": QUICK, **options})
    # Two missing standard errors would compare as equal.
    assert result.se > 0 or options.get("variance") == "none"
    return np.array([result.att, result.se])


@properties
@given(frames, st.sampled_from(PRESETS), st.sampled_from(["placebo", "bootstrap"]))
def test_row_order_and_unit_names_change_nothing(frame, method, variance):
    variance = variance if frame[frame.d].unit.nunique() > 1 else "placebo"
    options = {"method": method, "variance": {"name": variance, "replications": 8}}
    renamed = frame.assign(unit=frame.unit.str[::-1]).sample(frac=1, random_state=0)
    np.testing.assert_allclose(numbers(renamed, **options), numbers(frame, **options), rtol=1e-6)


@properties
@given(frames, st.booleans())
def test_unit_and_period_effects_change_nothing(frame, holes):
    frame = frame.drop(frame.index[-30::7]) if holes else frame
    effects = 100 * np.sin(frame.unit.str[1:].astype(int)) + 40 * np.cos(frame.time)
    # Period effects enter the noise level, by its definition, so the ridge is switched off.
    method = {"name": "sdid", "penalty": 0.0}
    moved = numbers(frame.assign(y=frame.y + effects), method=method, variance="none")
    np.testing.assert_allclose(moved, numbers(frame, method=method, variance="none"), rtol=1e-5)


@properties
@given(frames)
def test_unit_effects_and_a_common_trend_change_nothing_at_the_default_ridge(frame):
    effects = 100 * np.sin(frame.unit.str[1:].astype(int)) + 40 * frame.time
    np.testing.assert_allclose(
        numbers(frame.assign(y=frame.y + effects)), numbers(frame), rtol=1e-6
    )


@properties
@given(frames, st.sampled_from(PRESETS), st.sampled_from([1e-9, 1e12]))
def test_scaling_the_outcome_scales_the_effect(frame, method, scale):
    scaled = numbers(frame.assign(y=frame.y * scale), method=method)
    np.testing.assert_allclose(scaled / scale, numbers(frame, method=method), rtol=1e-6)


def double_difference(y, treated, donors, before, after):
    return (y[treated, after].mean() - y[treated, before].mean()) - (
        y[donors, after].mean() - y[donors, before].mean()
    )


def test_not_yet_treated_units_are_donors_until_they_adopt():
    y = factor_outcomes(np.random.default_rng(0), 6, 9)
    frame = long_frame(y, adopting(6, 9, [3, 3, 6]))
    pieces = [
        (6, double_difference(y, slice(2), slice(2, 6), slice(3), slice(3, 6))),
        (6, double_difference(y, slice(2), slice(3, 6), slice(3), slice(6, 9))),
        (3, double_difference(y, slice(2, 3), slice(3, 6), slice(6), slice(6, 9))),
    ]
    actual = numbers(frame, method={"name": "did", "reducer": "not_yet_treated"}, variance="none")
    assert actual[0] == pytest.approx(sum(cells * effect for cells, effect in pieces) / 15)


def test_fixed_weights_give_the_double_difference_they_describe():
    y = factor_outcomes(np.random.default_rng(0), 5, 6)
    method = {
        "name": "sdid",
        "unit_weights": {"name": "fixed", "weights": {"u001": 1, "u003": 3}},
        "time_weights": {"name": "fixed", "weights": {4: 1}},
    }
    result = pw.fit(long_frame(y, adopting(5, 6, [4])), **ROLES, method=method)
    gap = y[0] - 0.25 * y[1] - 0.75 * y[3]
    assert result.att == pytest.approx(gap[4:].mean() - gap[3])
    assert any("summed to 4" in warning for warning in result.warnings)
    method["unit_weights"]["weights"] = {"u0001": 1}
    with pytest.raises(pw.PanelweaveError, match="Did you mean 'u001'"):
        pw.fit(long_frame(y, adopting(5, 6, [4])), **ROLES, method=method)


def test_joint_covariates_minimise_the_sum_of_both_objectives():
    frame = staggered_frame(dates=(9, 9))
    result = pw.fit(frame, **ROLES, covariates="x", method={"adjust": "joint"}, variance="none")
    actual = result.table("covariates").coefficient[0] + result.table("joint_covariates").change[0]
    y, x = (frame.pivot(index="unit", columns="time", values=v).to_numpy() for v in "yx")
    zeta, simplex = result.table("solver").zeta[0], pw.WeightLearner.build("simplex")

    def objective(beta):
        z, total = y - beta * x, 0.0
        sides = (z[2:, :9].T, z[:2, :9].mean(axis=0), zeta), (z[2:, :9], z[2:, 9:].mean(axis=1), 0)
        for a, b, ridge in sides:
            w = simplex(pw.WeightProblem(a, b[:, None], True, True, ridge)).dense()[:, 0]
            total += np.var(a @ w - b) + ridge**2 * w @ w
        return total

    best = optimize.minimize_scalar(objective, bounds=(0, 1.5), options={"xatol": 1e-9})
    assert actual == pytest.approx(best.x, abs=1e-5) and abs(actual - 0.7) < 0.2


def test_running_out_of_steps_is_a_warning(shared):
    method = {"name": "sc", "unit_weights": {"solver": "frank_wolfe"}}
    result = pw.fit(shared / "data/prop99.csv", **PROP99, method=method, variance="none")
    assert any("stopped short" in warning for warning in result.warnings)


def test_a_pure_two_way_panel_gives_its_effect_exactly():
    d = adopting(70, 8, [5, 5])
    y = np.arange(70.0)[:, None] + 2 * np.arange(8) + 3 * d
    result = pw.fit(long_frame(y, d), **ROLES, variance=QUICK, estimands=["att", "event"])
    np.testing.assert_allclose(rows(result, "event").estimate, [0] * 5 + [3] * 3, atol=1e-9)
    assert result.se < 1e-9
