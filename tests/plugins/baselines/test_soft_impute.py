import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw
from panelweave_baselines import nuclear_norm
from panelweave_baselines.soft_impute import SoftImpute


def low_rank(noise, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 45))
    return signal, signal + noise * rng.normal(size=signal.shape), rng.random(signal.shape) < 0.7


def dense(subspace):
    return subspace.left * subspace.values @ subspace.right.T


@pytest.mark.parametrize("rank", [3, "gavish_donoho", "cv", "elbow", "energy"])
def test_a_noiseless_matrix_is_recovered_under_every_rule(rank):
    signal, y, seen = low_rank(0)
    subspace = SoftImpute(rank=rank)(y, seen)
    assert (subspace.rank, subspace.notes) == (3, ())
    np.testing.assert_allclose(dense(subspace), signal, atol=1e-5)


def test_a_missing_block_is_recovered_without_shrinkage():
    signal, y, _ = low_rank(0.1)
    seen = np.ones(y.shape, bool)
    seen[40:, 30:] = False
    guess, truth = dense(SoftImpute()(y, seen))[~seen], signal[~seen]
    assert guess @ truth / (truth @ truth) == pytest.approx(1, abs=0.02)
    assert np.std(guess - truth) < 0.07


def test_complete_data_gives_the_truncated_svd():
    y = low_rank(1)[1]
    left, values, right = np.linalg.svd(y)
    expected = left[:, :2] * values[:2] @ right[:2]
    np.testing.assert_allclose(dense(SoftImpute(rank=2)(y)), expected, atol=1e-10)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 99), st.integers(1, 4), st.sampled_from([1e-9, -1.0, 1e9]))
def test_factors_are_orthonormal_and_follow_scale_and_transposition(seed, rank, scale):
    _, y, seen = low_rank(0.5, seed)
    subspace, other = SoftImpute(rank=rank)(y, seen), SoftImpute(rank=rank)(scale * y.T, seen.T)
    for side in subspace.left, subspace.right:
        np.testing.assert_allclose(side.T @ side, np.eye(rank), atol=1e-9)
    np.testing.assert_allclose(dense(other).T / scale, dense(subspace), atol=1e-3)


def test_stopping_early_is_a_note(monkeypatch):
    monkeypatch.setattr(nuclear_norm, "_MOST_STEPS", 1)
    assert "did not converge" in SoftImpute(rank=3)(*low_rank(0.1)[1:]).notes[0]


@pytest.mark.parametrize(
    "method",
    [
        {"name": "focus", "subspace": "soft_impute"},
        {"name": "bilinear", "subspace": "soft_impute"},
        {"name": "si", "weights": {"name": "pcr", "subspace": "soft_impute"}},
        {"name": "sdid", "unit_weights": {"name": "pcr", "subspace": "soft_impute"}},
    ],
    ids=lambda method: method["name"],
)
def test_other_papers_methods_recover_an_effect_with_it(method):
    y = low_rank(0.05)[1]
    treated = np.zeros(y.shape, bool)
    treated[:3, 35:] = True
    panel = pw.Panel.of(y + 2 * treated, treated)
    result = pw.fit(panel, method=method, variance="none", estimands="period")
    np.testing.assert_allclose(result.tidy()["estimate"], 2, atol=0.12)
