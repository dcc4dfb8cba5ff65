import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave_baselines import mc_nnm, nuclear_norm
from panelweave_baselines.warm_start import WarmStart


def example(seed=0, noise=0.3, rank=2):
    """Untreated outcomes, and two cohorts."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(24, rank)) @ rng.normal(size=(rank, 18))
    y += 5 * rng.normal(size=(24, 1)) + rng.normal(size=18) + noise * rng.normal(size=y.shape)
    treated = np.zeros(y.shape, bool)
    treated[:2, 12:] = treated[2:4, 15:] = True
    return y, treated


def fit(y, treated, eligible=None, estimands="att", **options):
    panel = pw.Panel.of(y, treated, eligible=eligible)
    method = {"name": "mc_nnm", **options}
    return pw.fit(panel, method=method, variance="none", estimands=estimands)


def dummies_fit(y, seen):
    units, periods = np.indices(y.shape).reshape(2, -1)
    design = np.hstack([np.eye(len(y))[units], np.eye(y.shape[1])[periods]])
    return (design @ np.linalg.pinv(design[seen.ravel()]) @ y[seen]).reshape(y.shape)


def test_the_optimum_agrees_with_plain_proximal_steps():
    y, treated = example()
    treated[5, 4:7] = True
    y[7, 3] = y[9, 16] = np.nan
    seen = ~treated & np.isfinite(y)
    model = dummies_fit(y, seen)
    threshold = 0.2 * np.linalg.norm(np.where(seen, y - model, 0), 2)
    for _ in range(1500):
        filled = np.where(seen, y, model)
        effects = filled.mean(axis=0) + filled.mean(axis=1, keepdims=True) - filled.mean()
        left, values, right = np.linalg.svd(filled - effects, full_matrices=False)
        model = effects + left * (values - threshold).clip(0) @ right
    assert fit(y, treated, penalty=0.2).att == pytest.approx((y - model)[treated].mean(), abs=1e-5)


def test_the_largest_penalty_leaves_two_way_fixed_effects():
    y, treated = example()
    expected = (y - dummies_fit(y, ~treated))[treated].mean()
    assert fit(y, treated, penalty=1).att == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("rank", "options"),
    [
        (0, {}),
        (2, {}),
        (2, {"subspace": {"rank": 2}}),
        (2, {"subspace": {"name": "refined_pca", "rank": 2}}),
    ],
)
def test_a_noiseless_effect_is_recovered(rank, options):
    y, treated = example(noise=0, rank=rank)
    assert fit(y + 3 * treated, treated, **options).att == pytest.approx(3, abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["refined_pca", "pairwise_pca"])
@pytest.mark.parametrize("rank", ["gavish_donoho", 3, 5])
def test_without_a_penalty_staggered_trending_factors_are_recovered(seed, name, rank):
    rng = np.random.default_rng(seed)
    y = (1 + rng.normal(size=(40, 3))) @ rng.normal(size=(3, 20)).cumsum(axis=1)
    treated = np.arange(20) >= np.repeat([10, 13, 16, 20], [5, 5, 5, 25])[:, None]
    result = fit(y + 2 * treated, treated, subspace={"name": name, "rank": rank})
    assert result.att == pytest.approx(2, abs=1e-6)
    said = " ".join(result.warnings)
    assert "converge" not in said and ("3 factors of the 5" in said) == (rank == 5)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-8, -1.0, 1e8]), st.booleans())
def test_order_scale_levels_and_treated_outcomes_do_not_move_the_fit(seed, scale, binary):
    y, treated = example(seed)
    treated[0, 2:] = True
    rng = np.random.default_rng(seed)
    y = (rng.random(y.shape) < 0.4) * 1.0 if binary else y
    order, effects = rng.permutation(24), rng.normal(size=y.shape) * treated
    other = scale * (y + effects + rng.normal(size=(24, 1)) + rng.normal(size=18))
    expected = fit(y, treated).att + effects[treated].mean()
    assert fit(other[order], treated[order]).att / scale == pytest.approx(expected, abs=1e-5)


def test_units_that_may_not_be_donors_inform_nobody_else():
    y, treated = example()
    eligible = ~np.isin(np.arange(24), [2, 3, 10])
    first = fit(y, treated, eligible, "cohort").tidy()["estimate"]
    kept = fit(y[eligible], treated[eligible]).att
    assert len(first) == 2
    assert first[0] == pytest.approx(kept, abs=1e-6)


def test_cells_without_a_link_are_left_out_and_named():
    y, treated = example()
    treated[23] = True
    y[4:23, 17] = np.nan
    result = fit(y, treated)
    assert result.att == pytest.approx(fit(y[:23, :17], treated[:23, :17]).att, abs=1e-6)
    said = " ".join(result.warnings)
    assert "left out: 23." in said
    assert "left out: 17." in said
    with pytest.raises(pw.PanelweaveError, match="Nothing can be estimated"):
        fit(y[:2], treated[:2])


def test_replications_keep_the_penalty(monkeypatch):
    calls, original = [], mc_nnm.cross_validate
    monkeypatch.setattr(mc_nnm, "cross_validate", lambda *a: calls.append(1) or original(*a))
    variance = {"name": "placebo", "replications": 10}
    result = pw.fit(pw.Panel.of(*example()), method="mc_nnm", variance=variance)
    assert len(calls) == 1
    assert 0.02 < result.se < 0.6


def test_stopping_early_is_a_warning(monkeypatch):
    monkeypatch.setattr(nuclear_norm, "_MOST_STEPS", 1)
    assert any("did not converge" in note for note in fit(*example(), penalty=0.01).warnings)


def test_each_option_changes_the_estimate_and_survives_the_config():
    y, treated = example()
    choices = [{}, {"penalty": 0.5}, {"subspace": {"rank": 1}}, {"subspace": {"rank": "elbow"}}]
    choices += [{"subspace": {"name": "refined_pca", "rank": rank}} for rank in (1, 2)]
    results = [fit(y, treated, **options) for options in choices]
    assert len({round(result.att, 6) for result in results}) == len(choices)
    for options in choices:
        method = pw.Method.build({"name": "mc_nnm", **options})
        assert pw.Method.build(method.to_config()) == method
    assert fit(y, treated, subspace="soft_impute").att == results[0].att


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"subspace": "svd"}, "needs complete data"),
        ({"subspace": "refined_pca", "penalty": 0.1}, "no nuclear-norm penalty"),
        ({"penalty": 0.1, "folds": 3}, "Give one of them"),
    ],
)
def test_options_that_cannot_take_effect_are_refused(options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        pw.Method.build({"name": "mc_nnm", **options})


@pytest.mark.parametrize("variance", ["placebo", "bootstrap"])
@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_refits_from_the_first_fit_reach_the_optimum_of_cold_ones(monkeypatch, variance, shape):
    rng = np.random.default_rng(0)
    y = factor_outcomes(rng, *shape, noise=0.3)
    y[rng.random(shape) < 0.05] = np.nan
    panel = pw.Panel.of(y, adopting(*shape, [6, 8, 8, 10]))
    options = {"method": "mc_nnm", "variance": {"name": variance, "replications": 4}}
    solve, answers = WarmStart.solve, []
    monkeypatch.setattr(WarmStart, "solve", lambda *a: answers.append(solve(*a)) or answers[-1])
    warm = pw.fit(panel, **options).se
    assert len(answers) == 4 and None not in answers
    monkeypatch.setattr(WarmStart, "solve", lambda *a: None)
    assert warm == pytest.approx(pw.fit(panel, **options).se, rel=1e-4)


def test_the_warm_start_predicts_each_row_s_holes_by_its_own_ridge_regression():
    rng = np.random.default_rng(0)
    basis, shares = np.linalg.qr(rng.normal(size=(30, 7)))[0], rng.uniform(0.05, 0.9, 7)
    # The first rows have fewer holes than there are factors, and the last have more.
    holes = rng.permuted(np.arange(30) < np.arange(1, 13).repeat(2)[:, None], axis=1)
    cells = np.where(holes, 0.0, rng.normal(size=holes.shape))
    design = np.column_stack([basis * np.sqrt(1 - shares), np.full(30, 30**-0.5)])
    ridge, expected = np.diag([*shares, 0.0]), []
    for row, own in zip(cells, holes, strict=True):
        gram = design[~own].T @ design[~own] + ridge
        expected += list(design[own] @ np.linalg.solve(gram, row @ design))
    predict = WarmStart(basis, shares, np.zeros(30))._regression(holes)
    np.testing.assert_allclose(predict(cells), expected, atol=1e-12)
