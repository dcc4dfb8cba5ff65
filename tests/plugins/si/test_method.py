import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import PROP99, ROLES, long_frame, rows, staggered_frame

ARMS = np.array(["none", "a", "b"])


def experiment(sizes=(14, 12, 10), noise=0.0, before=12, after=4):
    """A rank-3 tensor: the frame, and the true (arm, unit, period) outcomes after the start."""
    rng = np.random.default_rng(0)
    member = np.repeat(range(3), sizes)
    units = rng.normal(size=(len(member), 3))
    truth = units @ rng.normal(1, 1, (3, 3, after))
    y = np.hstack([units @ rng.normal(size=(3, before)), truth[member, range(len(member))]])
    arms = ARMS[member[:, None] * (np.arange(before + after) >= before)]
    return long_frame(y + noise * rng.normal(size=y.shape), arms, trait=units @ [1, -2, 3]), truth


def fit(frame, **options):
    return pw.fit(frame, **{**ROLES, "control": "none", "method": "si", **options})


def grid(result, estimand, column="estimate"):
    table = rows(result, estimand)
    return table.pivot(index="arm", columns="group", values=column).reindex(ARMS).to_numpy(float)


@pytest.mark.parametrize(
    "learner", ["pcr", "subset_pcr", "ridge", {"name": "l1_ball", "radius": 99}]
)
def test_noiseless_low_rank_data_is_recovered_exactly(learner):
    frame, truth = experiment()
    asked = ["arm_mean", "arm_effect", "arm_path"]
    result = fit(frame, method={"name": "si", "weights": learner}, estimands=asked)
    means = truth.mean(axis=2)
    np.testing.assert_allclose(grid(result, "arm_mean"), means, atol=1e-7)
    np.testing.assert_allclose(grid(result, "arm_effect")[1:], means[1:] - means[0], atol=1e-7)
    path = rows(result, "arm_path").query("group == 'u020' and arm == 'b'")
    np.testing.assert_allclose(path.estimate, truth[2, 20], atol=1e-7)
    assert result.best_arms().arm.tolist() == ARMS[means.argmax(axis=0)].tolist()
    assert result.best_arms("lowest").arm.tolist() == ARMS[means.argmin(axis=0)].tolist()
    checks = result.diagnostics["arms"]
    assert checks.passed.all() and np.allclose(checks.score, 1)


def test_one_decomposition_serves_each_arm(monkeypatch):
    svd, shapes = type(pw.SubspaceEstimator.build("svd")), []
    estimate = svd.estimate
    monkeypatch.setattr(
        svd, "estimate", lambda *args: shapes.append(args[1].shape) or estimate(*args)
    )
    fit(experiment(noise=0.1)[0])
    assert sorted(shape for shape in shapes if shape[0] == 12) == [(12, 10), (12, 12), (12, 14)]


@pytest.mark.parametrize(
    ("size", "text"),
    [(1, "Arm 'b': its only donor is u026"), (2, "Arm 'b': the rank was lowered from 3 to 2")],
)
def test_a_thin_arm_gets_a_message_and_leaves_the_others_intact(size, text):
    frame, truth = experiment((14, 12, size))
    result = fit(frame, method={"name": "si", "weights": {"subspace": {"rank": 3}}})
    np.testing.assert_allclose(grid(result, "arm_mean")[:2], truth.mean(axis=2)[:2], atol=1e-7)
    assert any(text in warning for warning in result.warnings)
    assert np.isnan(grid(result, "arm_mean")).sum() == (size == 1)


def test_a_covariate_supplies_a_factor_that_a_short_history_lacks():
    frame, truth = experiment(before=2)
    method = {"name": "si", "weights": {"subspace": {"rank": 3}}}
    means = [grid(fit(frame, method=method, covariates=c), "arm_mean") for c in (["trait"], [])]
    np.testing.assert_allclose(means[0], truth.mean(axis=2), atol=1e-7)
    assert np.abs(means[1] - truth.mean(axis=2)).max() > 0.1


def test_units_measured_under_two_arms_at_once():
    _, truth = experiment(after=8)
    own = np.resize([1, 2], 36)
    under_control = long_frame(truth[0], np.full((36, 8), "none"))
    under_arm = long_frame(truth[own, range(36)], ARMS[own].repeat(8))
    asked = [{"name": "arm_mean", "observed": True}, "att"]
    result = fit(pd.concat([under_control, under_arm]), simultaneous=True, estimands=asked)
    np.testing.assert_allclose(grid(result, "arm_mean"), truth.mean(axis=2), atol=1e-7)
    assert result.att == pytest.approx((truth[own, range(36)] - truth[0]).mean())
    assert result.tidy().se.notna().all()


def test_a_member_without_a_later_outcome_is_no_donor_and_is_never_filled():
    frame, truth = experiment()
    result = fit(frame[~((frame.unit == "u020") & (frame.time == 15))])
    np.testing.assert_allclose(grid(result, "arm_mean"), truth.mean(axis=2), atol=1e-7)
    assert any("left out as donors, for missing outcomes: u020" in w for w in result.warnings)


def test_two_sided_is_the_formula_of_the_method_notes():
    frame, _ = experiment(noise=0.2)
    y = frame.pivot(index="unit", columns="time", values="y").to_numpy()
    u, s, v = np.linalg.svd(y[14:26, :12].T)
    inverse = np.linalg.pinv(u[:, :3] * s[:3] @ v[:3], rcond=1e-10)
    w, a = inverse @ y[0, :12], inverse.T @ y[14:26, 12:].mean(axis=1)
    noise = ((y[0, :12] - w @ y[14:26, :12]) ** 2).sum() / (12 - 3)
    mean = noise * (w @ w / 4 + a @ a * (1 + w @ w))
    for interval, expected in (("mean", mean), ("outcome", mean + noise / 4)):
        method = {"name": "si", "weights": {"subspace": {"rank": 3}}}
        result = fit(frame, method=method, variance={"name": "two_sided", "interval": interval})
        assert grid(result, "arm_mean", "se")[1, 0] == pytest.approx(np.sqrt(expected))
        assert not any("too narrow" in warning for warning in result.warnings)


def test_placebo_intervals_are_the_members_own_errors():
    frame, _ = experiment(noise=0.2)
    options = {"method": {"name": "si", "weights": "simplex"}, "variance": "placebo"}
    result = fit(frame, **options, estimands=["arm_mean", "arm_effect"])
    observed = frame.query("time > 12").groupby("unit").y.mean().to_numpy()
    means, errors = grid(result, "arm_mean"), grid(result, "arm_mean", "se")
    np.testing.assert_allclose(errors[1], np.sqrt(((means[1] - observed)[14:26] ** 2).mean()))
    np.testing.assert_allclose(grid(result, "arm_effect", "se")[2], np.hypot(errors[0], errors[2]))


def test_both_routes_to_the_variance_agree():
    options = {"method": "si", "variance": "two_sided", "estimands": ["unit", "cohort"]}
    result = pw.fit(staggered_frame(dates=(8, 10)), **ROLES, **options)
    np.testing.assert_allclose(rows(result, "unit").se, rows(result, "cohort").se)


def test_intervals_that_fail_on_an_arms_own_members_are_flagged(shared):
    roles = {"unit": "state", "time": "year", "outcome": "cigsale", "treatment": "policy"}
    result = fit(shared / "data/tobacco_policies.csv", **roles, variance="two_sided")
    assert any("Arm 'none'" in w and "too narrow" in w for w in result.warnings)


def test_unscaled_auto_leaves_two_sided_for_effects_only_when_it_fails_on_the_donors(shared):
    options = {"method": "si", "estimands": "att", "variance": {"name": "auto", "scaled": False}}
    drifting = pw.fit(shared / "data/prop99.csv", **PROP99, **options)
    clean = fit(experiment(noise=0.2, before=30)[0], **options)
    assert [fitted.config["variance"]["name"] for fitted in (drifting, clean)] == [
        "placebo",
        "two_sided",
    ]


def test_weights_for_members_and_outsiders_agree_in_every_form():
    rng = np.random.default_rng(0)
    paths, own = rng.normal(size=(9, 12)), np.array([-1, 3, -1, 0, 7, -1])
    targets = np.where(own >= 0, paths[:, own], rng.normal(size=(9, 6)))
    learner = pw.WeightLearner.build({"name": "pcr", "subspace": {"rank": 3}})
    learned, wanted = learner(pw.WeightProblem(paths, targets, own=own)), np.zeros((12, 6))
    for target, place in enumerate(own):
        pool = np.arange(12) != place
        u, s, v = np.linalg.svd(paths[:, pool])
        wanted[pool, target] = v[:3].T @ (u[:, :3].T @ targets[:, target] / s[:3])
    shares, some = rng.normal(size=6), np.array([4, 0, 1])
    np.testing.assert_allclose(learned.dense(), wanted, atol=1e-9)
    np.testing.assert_allclose(learned.dense(some), wanted[:, some], atol=1e-9)
    np.testing.assert_allclose(learned.apply(paths.T), wanted.T @ paths.T, atol=1e-9)
    np.testing.assert_allclose(learned.mix(shares), wanted @ shares, atol=1e-9)
    np.testing.assert_allclose(learned.squared_norms, (wanted**2).sum(axis=0), atol=1e-9)


def test_simplex_inside_si_is_synthetic_control_with_placebo_errors():
    frame = staggered_frame(dates=(9,))
    mixed = pw.fit(frame, **ROLES, method={"name": "si", "weights": "simplex"}, estimands="att")
    control = pw.fit(frame, **ROLES, method="sc")
    assert (mixed.att, mixed.se) == pytest.approx((control.att, control.se))
