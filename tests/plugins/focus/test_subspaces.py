import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw
from plugins.focus.worlds import at_random, staggered

both = pytest.mark.parametrize("name", ["pairwise_pca", "refined_pca"])
RULES = ["gavish_donoho", "cv", "elbow", "energy"]


def subspace(name, **options):
    return pw.SubspaceEstimator.build({"name": name, **options})


def dense(found):
    return found.left * found.values @ found.right.T


def low_rank(rng, shape, rank, noise):
    signal = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return signal + noise * rng.normal(size=shape)


@both
@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_complete_data_gives_the_truncated_svd(name, shape):
    matrix = low_rank(np.random.default_rng(0), shape, 3, 0.1)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    found = subspace(name)(matrix)
    np.testing.assert_allclose(dense(found), left[:, :3] * values[:3] @ right[:3], atol=1e-10)
    assert found.basis.shape == (12, 12)


@pytest.mark.parametrize("transpose", [False, True])
def test_pairwise_follows_equations_7_to_10(transpose):
    rng = np.random.default_rng(1)
    y, seen = low_rank(rng, (25, 14), 2, 0.2), at_random(rng, (25, 14))
    found = subspace("pairwise_pca", rank=2, transpose=transpose)(y, seen)
    y, seen = (y.T, seen.T) if transpose else (y, seen)
    periods = range(y.shape[1])
    moments = [
        [(y[:, s] * y[:, t])[seen[:, s] & seen[:, t]].mean() for s in periods] for t in periods
    ]
    factors = np.linalg.eigh(moments)[1][:, -2:]
    loadings = [np.linalg.lstsq(factors[w], row[w])[0] for row, w in zip(y, seen, strict=True)]
    expected = loadings @ factors.T
    np.testing.assert_allclose(dense(found), expected.T if transpose else expected, atol=1e-9)


@pytest.mark.parametrize(("shape", "transposed"), [((8, 200), True), ((200, 8), False)])
def test_pairwise_turns_the_matrix_when_periods_share_few_units(shape, transposed):
    rng = np.random.default_rng(2)
    y, seen = low_rank(rng, shape, 1, 0.2), at_random(rng, shape)
    auto, told = (subspace("pairwise_pca", rank=1, transpose=t) for t in ("auto", transposed))
    np.testing.assert_array_equal(dense(auto(y, seen)), dense(told(y, seen)))


@pytest.mark.parametrize("pattern", [at_random, staggered])
@pytest.mark.parametrize("rank", [3, "gavish_donoho"])
def test_refined_recovers_a_noiseless_matrix_and_its_rank(pattern, rank):
    rng = np.random.default_rng(3)
    y = low_rank(rng, (50, 40), 3, 0.0)
    found = subspace("refined_pca", rank=rank)(y, pattern(rng, y.shape))
    assert found.rank == 3
    np.testing.assert_allclose(dense(found), y, atol=1e-6)


@both
@pytest.mark.parametrize("pattern", [at_random, staggered])
@pytest.mark.parametrize("rule", RULES)
def test_holes_do_not_pass_for_factors(name, pattern, rule):
    rng = np.random.default_rng(4)
    y = low_rank(rng, (90, 60), 3, 0.1)
    found = subspace(name, rank=rule)(y, pattern(rng, y.shape))
    assert (found.rank, found.rule) == (3, rule)


@both
def test_a_zero_matrix_has_rank_zero(name):
    assert subspace(name)(np.zeros((5, 4)), ~np.eye(5, 4, dtype=bool)).rank == 0


@both
@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    share=st.floats(0, 1),
    rank=st.sampled_from([1, 2, 9, *RULES]),
    seed=st.integers(0, 99),
)
def test_any_small_matrix_gives_orthonormal_factors(name, shape, share, rank, seed):
    rng = np.random.default_rng(seed)
    found = subspace(name, rank=rank)(rng.normal(size=shape), rng.random(shape) < share)
    for side in found.left, found.right:
        np.testing.assert_allclose(side.T @ side, np.eye(found.rank), atol=1e-7)
    assert (np.diff(found.values) <= 0).all() and (found.values > 0).all()
