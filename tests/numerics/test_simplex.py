import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave.numerics.simplex import minimise_on_simplex


def make_points(seed, count, length, kind):
    rng = np.random.default_rng(seed)
    donors = rng.normal(size=(count, length))
    if kind == "collinear":
        donors = rng.normal(size=(count, 2)) @ rng.normal(size=(2, length))
    elif kind == "duplicated":
        donors = donors[rng.integers(0, max(count // 3, 1), count)]
    elif kind == "constant":
        donors = np.tile(donors[:, :1], length)
    elif kind == "trending":
        donors = factor_outcomes(rng, count, length, rank=4, noise=0.1)
    inside = rng.dirichlet(np.ones(count)) @ donors
    return donors - inside - rng.choice([0, 0.1, 3]) * rng.normal(size=length)


problems = st.builds(
    make_points,
    st.integers(0, 10_000),
    st.sampled_from([1, 2, 5, 30, 60, 200, 1500]),
    st.sampled_from([1, 2, 6, 20, 70]),
    st.sampled_from(["random", "collinear", "duplicated", "constant", "trending"]),
)
ridges = st.sampled_from([0.0, 1e-12, 1e-9, 1e-6, 1e-3, 1.0, 1e4])


@settings(max_examples=400, deadline=None, derandomize=True)
@given(problems, ridges)
def test_the_optimality_conditions_hold(points, ridge):
    found = minimise_on_simplex(points, ridge)
    weights, size = found.weights, (points**2).sum(axis=1).mean() + ridge
    slopes = points @ (weights @ points) + ridge * weights
    assert found.converged and weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ (slopes - slopes.min()) <= 1e-8 * size


@settings(max_examples=400, deadline=None, derandomize=True)
@given(problems, ridges, st.sampled_from([1e-9, 1.0, 1e12]))
def test_neither_order_nor_scale_changes_the_weights(points, ridge, scale):
    order = np.random.default_rng(0).permutation(len(points))
    plain = minimise_on_simplex(points, ridge).weights
    other = minimise_on_simplex(points[order] * scale, ridge * scale**2).weights
    np.testing.assert_allclose(other, plain[order], atol=1e-6)


@pytest.mark.parametrize("count", [8, 70])
def test_a_general_solver_finds_the_same_weights(count):
    points = make_points(3, count, 10, "random")
    other = optimize.minimize(
        lambda w: (w @ points) @ (w @ points) + 0.5 * w @ w,
        np.full(count, 1 / count),
        jac=lambda w: 2 * points @ (w @ points) + w,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    np.testing.assert_allclose(minimise_on_simplex(points, 0.5).weights, other.x, atol=1e-6)


def test_a_warm_start_does_not_move_the_answer():
    points = make_points(1, 300, 20, "trending")
    cold = minimise_on_simplex(points, 30.0).weights
    np.testing.assert_allclose(
        minimise_on_simplex(points, 30.0, np.eye(300)[7]).weights, cold, atol=1e-12
    )


@pytest.mark.parametrize(("method", "offset"), [("sdid", 0), ("sc", 0), ("sc", 60)])
def test_a_large_pool_needs_no_donors_by_donors_matrix(method, offset):
    y = factor_outcomes(np.random.default_rng(0), 10_000, 30)
    y[:5] += offset
    panel = pw.Panel.of(y, adopting(10_000, 30, [25] * 5))
    pw.fit(panel.take(np.arange(50)), method=method, variance="none")
    tracemalloc.start()
    result = pw.fit(panel, method=method, variance="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * y.nbytes
    assert not any("short of" in warning for warning in result.warnings)
