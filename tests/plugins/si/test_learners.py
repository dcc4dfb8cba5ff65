import attrs
import numpy as np
import pytest
from scipy import linalg, optimize

import panelweave as pw

RANK_3 = {"subspace": {"name": "svd", "rank": 3}}
LEARNERS = [
    {"name": "pcr", **RANK_3},
    {"name": "subset_pcr", **RANK_3},
    {"name": "ridge", "penalty": 1},
]


def problem(periods=12, donors=20, noise=0.3, **asked):
    rng = np.random.default_rng(0)
    y = rng.normal(1, 1, (periods, 3)) @ rng.normal(size=(3, donors + 2))
    y += noise * rng.normal(size=y.shape)
    return pw.WeightProblem(y[:, 2:], y[:, :2] * 2, noise=0.3, **asked)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("shape", [(12, 4), (12, 9), (12, 400), (40, 30)])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_leaving_a_member_out_equals_a_fresh_fit_without_it(learner, shape, intercept, noise):
    base, part = problem(*shape, noise, intercept=intercept), pw.WeightLearner.build(learner)
    members = np.arange(shape[1])
    targets = np.hstack([base.targets, base.donors])
    learned = part(attrs.evolve(base, targets=targets, own=np.append([-1, -1], members)))
    dense = learned.dense()
    np.testing.assert_allclose(dense[:, :2], part(base).dense(), atol=1e-8)
    np.testing.assert_allclose(learned.apply(base.donors.T), dense.T @ base.donors.T, atol=1e-8)
    np.testing.assert_allclose(learned.squared_norms, (dense**2).sum(axis=0), atol=1e-8)
    for member in members[:: 1 + len(members) // 25]:
        rest = members != member
        fresh = part(
            attrs.evolve(base, donors=base.donors[:, rest], targets=base.donors[:, [member]])
        )
        assert dense[member, member + 2] == 0
        np.testing.assert_allclose(dense[rest, member + 2], fresh.dense()[:, 0], atol=1e-7)


def test_subset_pcr_regresses_on_the_pivoted_columns():
    base = problem()
    u, s, v = np.linalg.svd(base.donors)
    denoised = u[:, :3] * s[:3] @ v[:3]
    chosen = linalg.qr(denoised, pivoting=True)[2][:3]
    expected = np.zeros((20, 2))
    expected[chosen] = np.linalg.pinv(denoised[:, chosen]) @ base.targets
    np.testing.assert_allclose(
        pw.WeightLearner.build(LEARNERS[1])(base).dense(), expected, atol=1e-10
    )


@pytest.mark.parametrize("name", ["ridge", "l1_ball"])
@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("donors", [8, 40])
def test_a_general_solver_agrees(name, sum_to_one, intercept, donors):
    base = problem(donors=donors, intercept=intercept, sum_to_one=sum_to_one, penalty=0.2)
    a, b = base.centred()
    split = np.hstack([np.eye(donors), -np.eye(donors)])
    gram, moment = a.T @ a / 12 + 0.04 * np.eye(donors), a.T @ b[:, 0] / 12
    constraints = [{"type": "eq", "fun": lambda p: (split @ p).sum() - 1}] * sum_to_one
    constraints += [{"type": "ineq", "fun": lambda p: 1.3 - p.sum()}] * (name == "l1_ball")
    best = optimize.minimize(
        lambda p: split @ p @ gram @ (split @ p) - 2 * moment @ (split @ p),
        np.zeros(2 * donors),
        jac=lambda p: 2 * (gram @ (split @ p) - moment) @ split,
        method="SLSQP",
        bounds=[(0, None)] * (2 * donors),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    learned = pw.WeightLearner.build(
        {"name": name, **({"radius": 1.3} if name == "l1_ball" else {})}
    )(base)
    assert learned.converged
    np.testing.assert_allclose(learned.dense()[:, 0], split @ best.x, atol=2e-5)
