import numpy as np
import pytest

import panelweave as pw

RULES = ["gavish_donoho", "cv", "elbow", "energy"]


def low_rank(shape, noise, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in shape)
    return left * [100, 80, 60] @ right.T + noise * rng.normal(size=shape)


def svd(rank, **options):
    return pw.SubspaceEstimator.build({"name": "svd", "rank": rank, **options})


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("shape", [(60, 25), (25, 200)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_each_rule_finds_a_clear_rank_in_any_order_and_scale(rule, shape, noise):
    matrix = low_rank(shape, noise)
    for variant in (matrix, matrix[::-1, ::-1] * 1e-9):
        subspace = svd(rule)(variant)
        assert (subspace.rank, subspace.rule, len(subspace.spectrum)) == (3, rule, min(shape))


@pytest.mark.parametrize("noise", [1e-9, 1e-3, 1])
def test_the_spectrum_is_lapacks(noise):
    matrix = low_rank((300, 20), noise)
    np.testing.assert_allclose(svd(3)(matrix).spectrum, np.linalg.svd(matrix)[1], rtol=1e-4)


def test_a_rank_beyond_the_data_is_lowered_with_a_note():
    subspace = svd(9)(low_rank((30, 20), 0))
    assert subspace.rank == 3 and "lowered from 9 to 3" in subspace.notes[0]


def test_repeated_units_are_not_mistaken_for_noiseless_data():
    matrix = low_rank((40, 12), 0.1)
    assert svd("gavish_donoho")(np.hstack([matrix, matrix[:, :5]])).rank == 3


def test_holes_are_refused_with_the_subspaces_that_take_them():
    with pytest.raises(pw.PanelweaveError, match=r"'svd' needs complete data.*refined_pca"):
        svd(1)(np.ones((3, 3)), ~np.eye(3, dtype=bool))


@pytest.mark.parametrize("name", ["pairwise_pca", "refined_pca", "soft_impute"])
@pytest.mark.parametrize("holes", [0, 0.03])
def test_energy_keeps_the_share_that_is_asked_for(name, holes):
    """The squares are 100^2, 80^2 and 60^2: half of their sum, 82% and all of it."""
    matrix = low_rank((60, 25), 0.01)
    seen = np.random.default_rng(0).random(matrix.shape) >= holes
    for share, rank in ((0.4, 1), (0.7, 2), (0.9, 3)):
        part = pw.SubspaceEstimator.build({"name": name, "rank": "energy", "share": share})
        assert part(matrix, seen).rank == rank
        assert svd("energy", share=share)(matrix).rank == rank


def test_a_share_without_its_rule_is_refused():
    with pytest.raises(pw.PanelweaveError, match='`share` belongs to `rank = "energy"`'):
        pw.SubspaceEstimator.build({"name": "svd", "share": 0.9})


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("periods", range(3, 9))
@pytest.mark.parametrize("noise", [0, 0.01])
def test_on_a_short_history_a_rule_finds_the_rank_or_says_that_it_cannot(rule, periods, noise):
    for seed in range(5):
        subspace = svd(rule)(low_rank((periods, 35), noise, seed))
        warned = any("history is too short" in note for note in subspace.notes)
        assert warned or subspace.rank >= 3
        assert not (warned and subspace.rank == 3 and periods > 5)


def test_a_rank_that_is_given_is_not_doubted():
    assert not svd(2)(low_rank((4, 35), 0)).notes
