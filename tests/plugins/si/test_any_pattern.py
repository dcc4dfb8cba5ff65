"""The reducer for any pattern of treatment and holes, and the preset `snn`."""

import attrs
import numpy as np
import pytest

import panelweave as pw

UNITS, PERIODS, EFFECT = 60, 48, 3.0


def bursts(rng, campaigns=20, spells=3):
    treated = np.zeros((UNITS, PERIODS), bool)
    for row in range(campaigns):
        for start in rng.choice(PERIODS - 2, spells, replace=False):
            treated[row, start : start + rng.integers(1, 4)] = True
    return treated


def rank_three(rng):
    return rng.normal(size=(UNITS, 3)) @ rng.normal(size=(3, PERIODS))


def estimated_share(result, treated):
    cells = result.counterfactual()
    return cells["treated"].sum() / treated.sum()


@pytest.mark.parametrize("campaigns", [10, UNITS])
@pytest.mark.parametrize("holes", [0, 0.05])
def test_snn_recovers_a_constant_effect_from_every_spell(campaigns, holes):
    rng = np.random.default_rng(campaigns)
    treated = bursts(rng, campaigns, spells=2)
    outcomes = rank_three(rng) + EFFECT * treated
    outcomes[(rng.random(treated.shape) < holes) & ~treated] = np.nan
    result = pw.fit(outcomes, treatment=treated, method="snn", variance="none")
    assert result.att == pytest.approx(EFFECT, abs=1e-6)
    assert estimated_share(result, treated) == 1
    assert not {"holes_filled", "later_spells_left_out"} & {note.code for note in result.warnings}


@pytest.mark.parametrize(
    "method",
    [
        {"name": "sdid", "reducer": "any_pattern"},
        {"name": "did", "reducer": "any_pattern", "missing": "keep"},
        {"name": "bilinear", "reducer": "any_pattern", "subspace": {"name": "svd", "rank": 2}},
        {"name": "si", "reducer": "any_pattern"},
    ],
    ids=lambda method: method["name"],
)
def test_other_methods_estimate_later_spells_with_this_reducer(method):
    rng = np.random.default_rng(1)
    treated = bursts(rng, 8)
    effects = np.where(treated, np.arange(PERIODS) / 10, 0.0)
    outcomes = rng.normal(size=(UNITS, 1)) + rng.normal(size=PERIODS) + effects
    if method.get("missing"):
        outcomes[(rng.random(treated.shape) < 0.03) & ~treated] = np.nan
    result = pw.fit(outcomes, treatment=treated, method=method, variance="none")
    assert result.att == pytest.approx(effects[treated].mean(), abs=1e-5)


def test_carryover_keeps_lingering_effects_out_of_donors_and_anchors():
    rng = np.random.default_rng(2)
    treated = bursts(rng)
    lingering = ~treated & (np.roll(treated, 1, axis=1) | np.roll(treated, 2, axis=1))
    lingering[:, :2] &= treated[:, :1]
    outcomes = rank_three(rng) + EFFECT * treated + 2 * lingering

    def att(carryover):
        method = {"name": "snn", "reducer": {"carryover": carryover}}
        return pw.fit(outcomes, treatment=treated, method=method, variance="none").att

    assert att(2) == pytest.approx(EFFECT, abs=1e-6)
    assert abs(att(1) - EFFECT) > 1e-3


def test_anticipation_is_allowed_for_before_every_spell():
    rng = np.random.default_rng(3)
    treated = bursts(rng, 8)
    treated[:, :8] = False
    early = ~treated & np.pad(treated[:, 1:], ((0, 0), (0, 1)))
    outcomes = rank_three(rng) + EFFECT * treated + 5 * early
    result = pw.fit(outcomes, treatment=treated, anticipation=1, method="snn", variance="none")
    assert result.att == pytest.approx(EFFECT, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_blocks_use_only_clean_cells_whatever_the_order_of_units(seed):
    rng = np.random.default_rng(seed)
    treated, observed = rng.random((20, 15)) < 0.15, rng.random((20, 15)) > 0.1
    pattern = attrs.evolve(pw.Panel.of(np.zeros(treated.shape), treated).pattern, observed=observed)
    reducer, clean = pw.MaskReducer.build("any_pattern"), ~treated & observed

    def donors_by_cell(order):
        reduction, cells = reducer(pattern.take(order)), {}
        for block in reduction.blocks:
            rows, donors = order[block.rows], order[block.donors]
            assert clean[np.ix_(np.append(rows, donors), block.anchors)].all()
            assert clean[np.ix_(donors, block.columns)].all()
            for cell in ((row, column) for row in rows for column in block.columns):
                assert cell not in cells
                cells[cell] = set(donors), list(block.anchors)
        return cells

    cells = donors_by_cell(np.arange(20))
    assert set(cells) == set(zip(*treated.nonzero(), strict=True))
    assert cells == donors_by_cell(rng.permutation(20))


def test_every_view_of_a_campaign_in_bursts_works(tmp_path):
    rng = np.random.default_rng(4)
    treated = bursts(rng, 4)
    treated[:, :10] = False
    outcomes = 20 + rank_three(rng) + EFFECT * treated + 0.01 * rng.normal(size=treated.shape)
    variance = {"name": "auto", "replications": 39}
    estimands = ["att", "event", "period", "unit", "cohort"]
    result = pw.fit(
        outcomes, treatment=treated, method="snn", variance=variance, estimands=estimands
    )
    rows = result.tidy()
    leads = (rows["estimand"] == "event") & rows["time"].map(lambda time: (time or 0) < 0)
    np.testing.assert_allclose(rows["estimate"], np.where(leads, 0, EFFECT), atol=0.1)
    assert rows["lower"][0] < EFFECT < rows["upper"][0]
    assert len(result.weights()) and "Can I trust this?" in result.summary()
    assert pw.load(result.save(tmp_path / "result.json")).att == result.att
