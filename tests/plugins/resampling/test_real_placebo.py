"""Placebo trials on a file: who is called treated, and what is scored."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw


@pytest.fixture
def data(tmp_path):
    """Unit i has level 10 i, and noise that falls with i. Units 0 and 1 are really treated."""
    rng = np.random.default_rng(0)
    units, periods = np.mgrid[:22, :12]
    y = 10.0 * units + rng.normal(size=units.shape) * np.where(units < 7, 1.0, 0.01)
    columns = {"u": units, "t": periods, "y": y, "d": (units < 2) & (periods > 8), "c": units // 2}
    pd.DataFrame({key: each.ravel() for key, each in columns.items()}).to_csv(tmp_path / "a.csv")
    return {"path": str(tmp_path / "a.csv"), "unit": "u", "time": "t", "outcome": "y"} | {
        "treatment": "d"
    }


def draws(data, **options):
    design = pw.Design.build({"name": "real_placebo", "data": data, **options})
    return [design.draw(np.random.default_rng(seed)) for seed in range(20)]


@pytest.mark.parametrize(
    ("pick", "pool"), [("large", range(17, 22)), ("small", range(2, 7)), ("noisy", range(2, 7))]
)
def test_the_treated_come_from_the_quarter_that_is_asked_for(data, pick, pool):
    panels = [draw.panel for draw in draws(data, pick=pick, treated_units=2)]
    assert {unit for each in panels for unit in each.units[each.pattern.treated]} == set(pool)


def test_a_draw_is_a_window_of_the_never_treated_with_no_effect(data):
    whole = pd.read_csv(data["path"]).pivot(index="u", columns="t", values="y")
    for draw in draws(data, before=5, after=4, treated_units=3, controls=6, cohorts=2):
        panel = draw.panel
        assert sorted(panel.pattern.adoption) == [5, 5, 7] + [9] * 6
        assert panel.units.min() >= 2
        assert np.allclose(panel.y, whole.loc[panel.units, panel.labels.periods])
        assert draw.truth == pytest.approx([0.0])


def test_weighted_units_weigh_their_mean_before_treatment(data):
    panel = draws(data, pick="weighted", before=6)[0].panel
    assert panel.weights == pytest.approx(panel.y[:, :6].mean(axis=1))


def test_clusters_are_treated_whole(data):
    panel = draws({**data, "cluster": "c"}, treated_units=2)[0].panel
    assert sorted(np.bincount(panel.units[panel.pattern.treated].astype(int) // 2))[-3:] == [
        0,
        2,
        2,
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"treated_units": 20}, "none would be left"),
        ({"before": 10, "after": 3}, "the data has 12"),
        ({"cohorts": 2}, "each cohort needs a unit"),
    ],
)
def test_trials_that_cannot_be_drawn_are_refused(data, options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        draws(data, **options)
