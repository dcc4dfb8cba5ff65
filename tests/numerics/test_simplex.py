import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave.numerics import simplex
from panelweave.numerics.simplex import minimise_on_simplex
from panelweave.numerics.simplex_batch import recount_donors, recount_observations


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
    minimum = minimise_on_simplex(points, ridge)
    weights, size = minimum.weights, (points**2).sum(axis=1).mean() + ridge
    slopes = points @ (weights @ points) + ridge * weights
    assert minimum.converged and weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ (slopes - slopes.min()) <= 1e-8 * size


@settings(max_examples=400, deadline=None, derandomize=True)
@given(problems, ridges, st.sampled_from([2.0**-30, 1.0, 2.0**40]))
def test_neither_order_nor_scale_changes_the_weights(points, ridge, scale):
    """Other scales would round the points, which moves the true minimum if the ridge is faint."""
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


def by_one_large_nnls(points, ridge):
    scale = ((points**2).sum(axis=1).mean() + ridge) ** -0.5
    rows = [points.T * scale, np.eye(len(points)) * ridge**0.5 * scale, np.ones(len(points))]
    system = np.vstack(rows)
    weights = optimize.nnls(system, np.eye(len(system))[-1], maxiter=10_000)[0]
    return weights / weights.sum()


@pytest.mark.parametrize("shape", [(50, 3), (70, 60), (109, 40), (109, 60), (130, 20), (40, 90)])
@pytest.mark.parametrize("kind", ["edge", "skewed", "trending"])
def test_every_ridge_gives_the_weights_of_a_second_solver(shape, kind):
    rng = np.random.default_rng(35)
    points = make_points(35, *shape, kind)
    if kind != "trending":
        # With about two donors for each period, the target lies near the edge of their hull.
        points = rng.normal(size=shape) - 0.1 * rng.normal(size=shape[1])
        points *= np.exp(2 * rng.normal(size=(shape[0], 1))) if kind == "skewed" else 1
    for share in (0, 1e-10, 1e-8, 2e-6, 1e-4, 1e-2, 1):
        ridge = share * (points**2).sum(axis=1).mean()
        minimum = minimise_on_simplex(points, ridge, rng.random(shape[0]).round())
        expected = by_one_large_nnls(points, ridge)
        assert minimum.converged
        np.testing.assert_allclose(minimum.weights @ points, expected @ points, atol=1e-6)
        np.testing.assert_allclose(minimum.weights, expected, atol=1e-5 if share else 1)


@pytest.mark.parametrize("diverges", [False, True])
def test_a_small_ridge_near_the_edge_of_the_hull_is_solved(monkeypatch, diverges):
    if diverges:
        monkeypatch.setattr(simplex, "_dual", lambda points, *_: np.eye(len(points))[0])
    y = np.random.default_rng(35).normal(size=(110, 65))
    y[0] *= 0.1
    method = {"name": "sdid", "penalty": 1e-3, "time_weights": "zero", "intercept": False}
    result = pw.fit(pw.Panel.of(y, adopting(110, 65, [60])), method=method, variance="none")
    ridge = 60 * (1e-3 * np.diff(y[1:, :60]).std(ddof=1)) ** 2
    weights = by_one_large_nnls(y[1:, :60] - y[0, :60], ridge)
    assert result.att == pytest.approx((y[0] - weights @ y[1:])[60:].mean(), abs=1e-7)
    assert result.att == pytest.approx(-0.040, abs=5e-4)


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


KINDS = ["plain", "collinear", "duplicated", "constant", "trending"]


def batch_of(kind, count, length, stacked, axis):
    """Six programs: their (count, length) points, each one's own, and copies along an axis."""
    rng, points = np.random.default_rng(count), make_points(length, count, length, kind)
    own_points = points * (1 + stacked * 0.05 * rng.normal(size=(6, 1, length)))
    counts = rng.poisson(1.0, (6, points.shape[axis]))
    counts[:, :2] += 1
    return own_points if stacked else points, own_points, counts


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("shape", [(6, 20), (40, 12), (150, 5), (90, 60)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_over_donors_gives_the_weights_of_each_program_or_none(kind, shape, stacked):
    donors, own_points, counts = batch_of(kind, *shape, stacked, 0)
    targets = own_points[:, 2:5].mean(axis=1) * np.linspace(0, 2, 6)[:, None]
    for ridge in (1e-12, 1e-6, 1.0):
        minimum = recount_donors(donors, targets, counts * 1.0, ridge, np.arange(shape[0]) < 3)
        assert ridge < 1 or np.isfinite(minimum).mean() > 0.5
        for number in np.isfinite(minimum[:, 0]).nonzero()[0]:
            kept = np.arange(shape[0]).repeat(counts[number])
            alone = minimise_on_simplex(own_points[number, kept] - targets[number], ridge).weights
            np.testing.assert_allclose(
                minimum[number], np.bincount(kept, alone, shape[0]), atol=1e-6
            )


def test_a_batch_over_many_donors_is_solved_without_their_gram_matrix():
    rng, count = np.random.default_rng(0), 6000
    donors, targets = rng.normal(size=(count, 8)), 3 * rng.normal(size=(4, 8)) + 2
    counts = rng.poisson(1.0, (4, count))
    tracemalloc.start()
    minimum = recount_donors(donors, targets, counts * 1.0, 1e-12, np.arange(count) < 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < count**2
    for weights, target, copies in zip(minimum, targets, counts, strict=True):
        system = np.vstack([(donors[copies > 0] - target).T, np.ones(np.count_nonzero(copies))])
        expected = optimize.nnls(system, np.eye(9)[-1])[0]
        np.testing.assert_allclose(weights[copies > 0], expected / expected.sum(), atol=1e-7)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("shape", [(6, 40), (30, 12), (100, 70)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_over_observations_gives_the_weights_of_each_program_or_none(kind, shape, stacked):
    points, own_points, counts = batch_of(kind, *shape, stacked, 1)
    for penalty, intercept in ((1e-6, True), (1e-6, False), (0.3, True)):
        guess = np.arange(shape[0]) < 3
        minimum = recount_observations(points.mT, counts * 1.0, penalty, intercept, guess)
        assert penalty < 0.1 or kind == "constant" or np.isfinite(minimum).mean() > 0.5
        for number in np.isfinite(minimum[:, 0]).nonzero()[0]:
            own = own_points[number].repeat(counts[number], axis=1)
            own -= intercept * own.mean(axis=1, keepdims=True)
            alone = minimise_on_simplex(own, own.shape[1] * penalty**2).weights
            np.testing.assert_allclose(minimum[number], alone, atol=1e-6)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", [1e-6, 3.0])
def test_many_weighted_donors_are_solved_together_without_each_observation(intercept, penalty):
    rng = np.random.default_rng(0)
    points = (rng.normal(size=(300, 8)) - 0.2 * rng.normal(size=8)).T
    counts = np.vstack([1 - np.eye(8), rng.integers(0, 3, (4, 8))])
    weights = recount_observations(points, counts, penalty, intercept, np.ones(300, bool))
    for together, copies in zip(weights, counts, strict=True):
        rows = points.repeat(copies.astype(int), axis=0)
        rows = rows - intercept * rows.mean(axis=0)
        alone = minimise_on_simplex(rows.T, len(rows) * penalty**2).weights
        np.testing.assert_allclose(together, alone, atol=1e-9)
