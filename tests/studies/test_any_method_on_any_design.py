import numpy as np
import pytest

import panelweave as pw

SMALL = {"units": 30, "periods": 24, "layers": 3, "rank": 2}
DESIGNS = [
    {"name": "si_simulation", "size": 30},
    {"name": "si_coverage", "before": 40, "targets": 3},
    {"name": "tucker_four_block", **SMALL, "donors": 20, "anchors": 18},
    {"name": "tucker_staggered", **SMALL},
    {"name": "focus_dgp", "periods": 32, "grid": {"question": ["forecast", "effect"]}},
]


def test_every_papers_method_is_scored_on_every_papers_design():
    holes = {"missing": "impute", "max_missing": 0.5}
    methods = ["focus", *({"name": name, **holes} for name in ("sdid", "si", "bilinear"))]
    summary = pw.study({"designs": DESIGNS, "methods": methods, "replications": 1}).summary
    assert summary.rmse.gt(0).all(), summary.reason.dropna().tolist()


@pytest.mark.parametrize("design", DESIGNS[:2], ids=lambda design: design["name"])
def test_an_arms_outcome_asked_for_as_an_effect_has_the_same_truth_and_errors(design):
    """Without its arms `si` runs the same regression, and has to be scored on the effect."""
    methods = ["si", {"label": "effects", "name": "si", "reducer": "never_treated"}]
    runs = pw.study({"designs": design, "methods": methods, "replications": 3}).runs
    arms, effects = runs[["truth", "error", "squared_error"]].to_numpy().reshape(2, 3, 3)
    np.testing.assert_allclose(effects, arms, atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS[2:4], ids=lambda design: design["name"])
def test_a_method_for_one_outcome_gets_the_target_layer_and_a_warning(design):
    alone = {"name": "bilinear", "subspace": {"rank": 2}, "pool": False}
    draw = pw.Design.build(design).draw(np.random.default_rng(0))
    target = draw.for_method(pw.Method.build("sdid")).panel
    assert [note.code for note in target.notes] == ["target_layer_only"]
    config = {"data": {}, "method": alone, "variance": "none"}
    assert pw.run(config, target).att == pytest.approx(pw.run(config, draw.panel).att)
