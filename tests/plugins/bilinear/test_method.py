import numpy as np
import pytest

import panelweave as pw
from panels import adopting

REDUCERS = ["anchored", "reduced_anchors", "never_treated"]


def tucker(layers=3, noise=0.0, dates=(10, 10, 13, 13, 13, 16), own_treatments=False):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 3)) @ rng.normal(size=(layers, 3, 3)) @ rng.normal(size=(3, 20))
    d = adopting(30, 20, dates)
    if own_treatments:
        d = np.stack([np.roll(d, 2 * layer, axis=0) for layer in range(layers)])
    return y + noise * rng.normal(size=y.shape) + 2 * d, d


def fit(y, d, **options):
    return pw.fit(pw.Panel.of(y, d), method={"name": "bilinear", **options}, variance="none")


def warned(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize("reducer", REDUCERS)
@pytest.mark.parametrize(
    "options", [{}, {"pool": False}, {"transpose": True}, {"standardize": True}]
)
@pytest.mark.parametrize("own_treatments", [False, True])
def test_noiseless_tucker_data_is_recovered_exactly(reducer, options, own_treatments):
    result = fit(*tucker(own_treatments=own_treatments), reducer=reducer, **options)
    np.testing.assert_allclose(result.counterfactual().query("treated").effect, 2, atol=1e-8)
    assert not warned(result, "share") and not warned(result, "lowered")


@pytest.mark.parametrize("reducer", REDUCERS)
def test_the_order_of_units_and_pooled_layers_does_not_matter(reducer):
    y, d = tucker(layers=4, noise=0.5, own_treatments=True)
    mix = np.ix_([0, 3, 1, 2], np.random.default_rng(1).permutation(30))
    assert fit(y[mix], d[mix], reducer=reducer).att == pytest.approx(fit(y, d, reducer=reducer).att)


def test_the_transposed_orientation_is_the_method_on_the_transposed_panel():
    y, d = tucker(noise=0.5, dates=(15,) * 6)
    turned = y[:, ::-1].transpose(0, 2, 1), d[::-1].T
    rank = {"subspace": {"rank": 3}}
    assert fit(y, d, transpose=True, **rank).att == pytest.approx(fit(*turned, **rank).att)
    assert fit(y, d, transpose=True, **rank).att != pytest.approx(fit(y, d, **rank).att)


def test_reduced_anchors_need_two_decompositions_per_adoption_date(monkeypatch):
    svd, calls = type(pw.SubspaceEstimator.build("svd")), []
    estimate = svd.estimate
    monkeypatch.setattr(svd, "estimate", lambda *args: calls.append(1) or estimate(*args))
    y, d = tucker(dates=range(8, 18), own_treatments=True)
    result = fit(y, d, reducer="reduced_anchors", subspace={"rank": 3})
    assert (len(result.table("blocks")), len(calls)) == (55, 20)


def test_cells_without_anchors_are_reported_and_the_rest_estimated():
    result = fit(*tucker(dates=(0, *[8] * 9, *[15] * 20)))
    assert result.att == pytest.approx(2)
    assert warned(result, "0 from 0 to 19. The history is too short")
    assert warned(result, "from 15 to 19. No control unit is left untreated")


def test_holes_need_a_subspace_that_accepts_them():
    y, d = tucker()
    y[1, 20, 4] = y[0, 25, 18] = np.nan
    with pytest.raises(
        pw.PanelweaveError, match=r"'svd' needs complete anchors.*20, 25.*refined_pca"
    ):
        fit(y, d)
    assert fit(y, d, subspace={"name": "refined_pca", "rank": 3}).att == pytest.approx(2, abs=1e-4)


def test_a_huge_layer_is_flagged_and_standardising_undoes_its_scale():
    y, d = tucker(noise=0.3)
    huge = y * np.array([1, 1, 1000])[:, None, None]
    assert warned(fit(huge, d), "'outcome2' is up to") and not warned(fit(y, d), "times the target")
    assert fit(huge, d, standardize=True).att == pytest.approx(fit(y, d, standardize=True).att)


def test_a_layer_with_other_subspaces_is_named():
    y, d = tucker(noise=0.3)
    assert not warned(fit(y, d), "share")
    y[2] = y[2, ::-1]
    assert warned(fit(y, d, subspace={"rank": 3}), "target's subspaces: 'outcome2'.")


def test_clipping_and_lowered_ranks_are_counted():
    y, d = tucker(noise=0.1, dates=(2, 2, 13))
    result = fit(y, d, clip=1.0, pool=False, subspace={"rank": 3})
    assert result.table("blocks")["rank"].tolist() == [2, 2, 3]
    assert warned(result, "lowered from 3 to as little as 2") and warned(
        result, "Clipping acted in 3 of 3"
    )
