"""`tuned`: what it chooses, and that refits choose again."""

import numpy as np
import pytest

import panelweave as pw
from mix_panels import PERIODS, UNITS, codes, estimates, growing


def tuned(grid, **options):
    return {"name": "tuned", "grid": grid, **options}


@pytest.mark.parametrize("by", ["placebo", "earlier_start"])
def test_it_picks_the_model_that_made_the_data_and_gives_its_estimate(by):
    panel, around_did = growing(noise=0.001), {"name": "relative", "method": "difp"}
    result = pw.fit(panel, method=tuned({"name": ["did", around_did]}, by=by), variance="none")
    assert result.table("tuned").chosen.tolist() == [False, True]
    assert result.att == estimates(panel, around_did)[0]


def test_the_table_holds_the_errors_of_placebos_fitted_one_by_one():
    panel = growing((15,))
    controls = panel.y[1:]
    gaps = controls[:, 15:].mean(axis=1) - controls[:, :15].mean(axis=1)
    errors = gaps - (gaps.sum() - gaps) / (len(gaps) - 1)
    table = pw.fit(panel, method=tuned({"name": ["did", "sdid"]}), variance="none").table("tuned")
    assert table.rmse[0] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert table.n_trials[0] == UNITS - 1


def test_a_grid_reaches_nested_options_however_its_keys_are_written():
    method = {"name": "relative", "method": {"name": "sdid", "unit_weights": "pcr"}}
    dotted = {"method.unit_weights.subspace.rank": [1, 2]}
    nested = {"method": {"unit_weights": {"subspace": {"rank": [1, 2]}}}}
    one, other = (
        pw.fit(growing(), method=tuned(grid, method=method, trials=5), variance="none")
        for grid in (dotted, nested)
    )
    assert one.table("tuned").equals(other.table("tuned")) and one.table("tuned").rmse.is_unique
    assert estimates(growing(), one.config["method"])[0] == one.att


def test_a_placebo_plays_no_part_in_the_choice_that_it_is_judged_by():
    """One control alone favours `last`, so its own placebo must go back to `uniform`."""
    outcomes = np.random.default_rng(0).normal(size=(UNITS, PERIODS))
    outcomes[1, 14:] += 8
    treated = np.zeros(outcomes.shape, bool)
    treated[0, 15:] = True
    panel, request = pw.Panel.of(outcomes, treated), pw.Request(diagnose=False)
    method = pw.Method.build(tuned({"time_weights": ["uniform", "last"]}, method="did"))
    fit = pw.Fit(method, panel, request, method(panel, request))
    assert fit.counterfactual.patches[0].time_weights.dense().max() == 1
    placebo = pw.toolkit.Resample(np.arange(1, UNITS), np.array([0]), np.array([0]))
    others = pw.toolkit.Resample(np.arange(1, UNITS), np.array([5]), np.array([0]))
    heaviest = [
        fit.refit(resample.of(panel)).patches[0].time_weights.dense().max()
        for resample in (placebo, others)
    ]
    assert heaviest == pytest.approx([1 / 15, 1])


def test_forecasts_are_tuned_on_earlier_forecasts():
    rng = np.random.default_rng(0)
    lines = rng.normal(size=(12, 1)) * np.arange(30) + 0.01 * rng.normal(size=(12, 30))
    method = tuned({"forecaster": ["last_value", "spline_trend"]}, method="focus", trials=2)
    result = pw.fit(lines, method=method, variance="none")
    assert result.table("tuned").chosen.tolist() == [False, True]


def test_a_candidate_that_refuses_the_data_is_left_out_with_a_warning():
    panel = growing()
    method = tuned({"name": ["relative", "did"]})
    result = pw.fit(panel.with_outcomes(panel.y - 100), method=method, variance="none")
    assert "candidate_left_out" in codes(result)
    assert result.table("tuned").chosen.tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"grid": {"penalty": []}}, "0 candidates"),
        ({"grid": {"penalty": list(range(201))}}, "201 candidates"),
        ({"grid": {"penalti": [1]}}, "penalty"),
        ({"grid": {"penalty": [-1]}}, "penalty = -1"),
        ({"method": "si"}, "give your own"),
    ],
)
def test_a_bad_grid_is_refused_before_fitting(options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        pw.Method.build({"name": "tuned", **options})


@pytest.mark.simulation
@pytest.mark.parametrize("by", ["placebo", "earlier_start"])
def test_the_interval_covers_after_a_choice_among_similar_candidates(by):
    """On pure noise, these candidates differ mostly by luck."""
    grid = {"unit_weights": ["uniform", "similarity"], "time_weights": ["uniform", "decay", "last"]}
    method, covered = tuned(grid, by=by, trials=20 if by == "placebo" else 2), []
    for seed in range(200):
        outcomes = np.random.default_rng(seed).normal(size=(21, 16))
        row = pw.fit(outcomes, treated=[0], start=13, method=method).tidy().iloc[0]
        covered.append(row.lower <= 0 <= row.upper)
    print(f"{by}: {np.mean(covered):.1%}")
    assert np.mean(covered) >= 0.91


def test_it_gives_the_known_answers_of_the_model_that_its_candidates_share():
    method = tuned({"time_weights": ["uniform", "decay"]}, trials=10)
    assert pw.testing.check_known_answers(method)["additive_staggered"] == "right"
