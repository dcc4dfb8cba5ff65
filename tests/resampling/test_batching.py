"""Refits in batches against the same refits done one by one."""

import attrs
import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, rows, staggered_frame

ESTIMANDS = ["att", "event", "cohort"]
STAIRCASE = {"reducer": "not_yet_treated"}
COVARIATES = {"covariates": ["x", "z"]}


def frame_with(holes=False, **options):
    frame, rng = staggered_frame(**options), np.random.default_rng(1)
    frame["z"] = rng.normal(size=len(frame)) + 0.3 * frame.x
    number = frame.unit.str[1:].astype(int)
    frame["region"] = np.searchsorted([1, 3, 4, 6, 7, 10, 12, 16, 17, 21], number, "right")
    if holes:
        frame["y"] = frame.y.mask(rng.random(len(frame)) < 0.06)
    return frame


@pytest.fixture
def compared(monkeypatch):
    """Holds every batch to `repeat`, and counts its resamples and those it left to `repeat`."""
    together, alone, tally = pw.Fit.repeat_together, pw.Fit.repeat, {"all": 0, "alone": 0}

    def counted(*arguments):
        tally["alone"] += 1
        return alone(*arguments)

    def checked(fit, resamples, targets):
        batch_rows, _ = answer = together(fit, resamples, targets)
        for resample, batched in zip(resamples, batch_rows, strict=True):
            if not np.isnan(batched).all():
                single, _ = alone(fit, resample.of(fit.panel), targets)
                np.testing.assert_allclose(batched, single, rtol=1e-5, atol=1e-5)
        tally["all"] += len(resamples)
        return answer

    monkeypatch.setattr(pw.Fit, "repeat", counted)
    monkeypatch.setattr(pw.Fit, "repeat_together", checked)
    return tally


@pytest.mark.parametrize("variance", ["scaled_placebo", "bootstrap"])
@pytest.mark.parametrize(
    ("holes", "method", "roles"),
    [
        (False, {}, COVARIATES),
        (False, {"name": "did"}, {**COVARIATES, "weight": "size"}),
        (False, {"adjust": "joint"}, COVARIATES),
        (False, {"name": "sc", "adjust": "joint"}, {"covariates": ["x"], "weight": "size"}),
        (False, {"unit_weights": "pcr"}, COVARIATES),
        (False, STAIRCASE, {}),
        (False, STAIRCASE, {**COVARIATES, "exclude_donors": ["u004", "u020"]}),
        (False, {**STAIRCASE, "name": "sc"}, {}),
        (False, {**STAIRCASE, "unit_weights": "ridge"}, {}),
        (False, {}, {"cluster": "region", "weight": "size"}),
        (False, STAIRCASE, {"cluster": "region", **COVARIATES}),
        (True, {}, {}),
        (True, {"missing": "drop"}, {}),
        (True, {"refill": "updated"}, COVARIATES),
        (True, STAIRCASE, {"cluster": "region", "weight": "size", **COVARIATES}),
    ],
)
def test_a_batch_gives_the_rows_of_each_refit(compared, variance, holes, method, roles):
    frame = frame_with(holes, units=30)
    variance = {"name": variance, "replications": 6}
    pw.fit(frame, **ROLES, **roles, method=method, variance=variance, estimands=ESTIMANDS)
    assert compared["all"] == 6 > compared["alone"]


@pytest.mark.parametrize("variance", ["scaled_placebo", "bootstrap"])
@pytest.mark.parametrize(
    ("holes", "method", "roles"),
    [
        (False, "imputation", {"exclude_donors": ["u004", "u020"], "weight": "size"}),
        (True, "imputation", {}),
        (True, "imputation", {"cluster": "region", "exclude_donors": ["u004"]}),
        (False, "gsynth", {"cluster": "region"}),
        (False, {"name": "gsynth", "rank": 0}, {}),
        (True, {"name": "gsynth", "rank": 0}, {}),
        (True, {"name": "gsynth", "rank": 1}, {"weight": "size"}),
        (False, "ascm", {}),
        (False, {"time_weights": "augmented", "unit_weights": "augmented"}, {}),
        (False, "bilinear", {}),
        (False, {"name": "bilinear", "transpose": True, "reducer": "reduced_anchors"}, {}),
        (False, "mc_nnm", {}),
        (False, "focus", {}),
    ],
)
def test_other_methods_batches_give_the_rows_of_each_refit(
    compared, monkeypatch, variance, holes, method, roles
):
    # With holes, a single fit of gsynth stops further from the minimum than a batch does.
    monkeypatch.setattr("panelweave_peers.control_model.TOLERANCE", 1e-9)
    frame = frame_with(holes, units=40)
    variance = {"name": variance, "replications": 6}
    pw.fit(frame, **ROLES, **roles, method=method, variance=variance, estimands=ESTIMANDS)
    assert compared["all"] == 6 > compared["alone"]


@pytest.mark.parametrize("method", ["ascm", {"unit_weights": "augmented"}])
def test_augmented_weights_are_batched_with_more_periods_than_donors(compared, method):
    frame = frame_with(units=12, periods=40, dates=[30] * 3)
    pw.fit(frame, **ROLES, method=method, variance={"name": "bootstrap", "replications": 6})
    assert compared["all"] == 6 > compared["alone"]


@pytest.mark.parametrize("holes", [False, True])
def test_imputation_is_batched_where_all_are_treated_in_the_end(compared, holes):
    frame = frame_with(holes, dates=[6] * 10 + [9] * 10 + [12] * 10, units=30)
    pw.fit(frame, **ROLES, method="imputation", variance={"name": "bootstrap", "replications": 5})
    assert compared == {"all": 5, "alone": 0}


@pytest.mark.parametrize("variance", ["scaled_placebo", "bootstrap"])
@pytest.mark.parametrize(
    ("holes", "method", "roles"),
    [
        (False, {}, {}),
        (False, STAIRCASE, {**COVARIATES, "anticipation": 1}),
        (True, {"refill": "updated"}, {**COVARIATES, "exclude_donors": ["u007"]}),
    ],
)
def test_campaigns_that_end_are_batched_stage_by_stage(compared, variance, holes, method, roles):
    frame = frame_with(holes, units=36, dates=[6] * 5 + [10] * 5)
    frame["d"] &= (frame.time <= 9) | (frame.unit > "u004")
    variance = {"name": variance, "replications": 4}
    pw.fit(frame, **ROLES, **roles, method=method, variance=variance, estimands=ESTIMANDS)
    assert compared["all"] == 4 > compared["alone"]


def test_weights_by_label_follow_the_role_that_a_placebo_donor_plays(compared):
    weights = {"name": "fixed", "weights": {f"u{number:03}": number + 1 for number in range(24)}}
    method, variance = (
        {**STAIRCASE, "unit_weights": weights},
        {"name": "placebo", "replications": 5},
    )
    pw.fit(frame_with(), **ROLES, method=method, variance=variance, estimands=["unit"])
    assert compared == {"all": 5, "alone": 0}


def test_a_learner_without_a_shortcut_is_batched_all_the_same(compared):
    class Nearest(pw.WeightLearner):
        name = "nearest"

        def learn(self, problem):
            donors, targets = problem.centred()
            closeness = 1 / ((donors - targets) ** 2).sum(axis=0)
            return pw.Weights((closeness / closeness.sum())[:, None])

    options = {"method": {"unit_weights": Nearest(), **STAIRCASE}, **COVARIATES}
    pw.fit(frame_with(True), **ROLES, **options, variance={"name": "placebo", "replications": 5})
    assert compared == {"all": 5, "alone": 0}


def test_a_panel_in_which_all_are_treated_in_the_end_is_batched(compared):
    frame = frame_with(dates=[6] * 10 + [9] * 10 + [12] * 10, units=30)
    pw.fit(frame, **ROLES, method=STAIRCASE, variance={"name": "bootstrap", "replications": 5})
    assert compared == {"all": 5, "alone": 0}


def test_a_resample_that_is_refused_is_reported_with_its_reason(compared):
    frame = frame_with()
    frame["x"] = frame.x * (frame.unit == "u020")
    variance = {"name": "bootstrap", "replications": 12}
    result = pw.fit(frame, **ROLES, covariates=["x"], variance=variance)
    (note,) = (note for note in result.warnings if "refits failed" in note)
    assert "covariate 'x' is constant" in note and np.isfinite(rows(result, "att").se).all()


def test_an_estimand_that_weighs_units_by_their_outcomes_is_not_batched(monkeypatch):
    class BySize(pw.Estimand):
        name = "by_size"

        def define(self, panel, counterfactual):
            terms = [pw.effect_term(panel, patch, 0) for patch in counterfactual.patches]
            sizes = np.exp(panel.y[:, 0] - 50)
            weighed = (attrs.evolve(t, row_weights=sizes[t.patch.block.rows]) for t in terms)
            return pw.Functional(1, tuple(weighed))

    options = {"estimands": [BySize()], "variance": {"name": "placebo", "replications": 6}}
    batch_rows = pw.fit(frame_with(), **ROLES, **options).tidy()
    monkeypatch.setattr(pw.Fit, "repeat_together", lambda *arguments: None)
    pd.testing.assert_frame_equal(batch_rows, pw.fit(frame_with(), **ROLES, **options).tidy())


def test_a_learner_written_for_one_matrix_is_given_no_stack(compared):
    class Scaled(type(pw.WeightLearner.build("simplex"))):
        def learn_together(self, problem, counts, of_donors):
            assert problem.donors.ndim == 2 and problem.scatter is None
            return super().learn_together(problem, counts, of_donors)

    options = {
        "method": {"unit_weights": Scaled()},
        "variance": {"name": "placebo", "replications": 3},
    }
    for roles in ({}, COVARIATES):
        pw.fit(frame_with(), **ROLES, **roles, **options)
    assert compared == {"all": 6, "alone": 0}


@pytest.mark.parametrize("size", [1e3, 1e7])
def test_one_huge_donor_does_not_blur_the_resamples_without_it(compared, size):
    frame = frame_with(units=40)
    frame.loc[frame.unit == "u020", "y"] *= size
    variance = {"name": "bootstrap", "replications": 8}
    pw.fit(frame, **ROLES, method={"penalty": 1 / size}, variance=variance)
    assert compared["all"] == 8


@pytest.mark.parametrize("method", [{}, STAIRCASE, {"adjust": "joint"}, {"name": "sc"}])
def test_batches_equal_single_refits_on_a_real_panel(compared, shared, method):
    roles = {"unit": "abb", "time": "year", "outcome": "turnout", "treatment": "policy_edr"}
    options = {"method": method, "variance": {"name": "placebo", "replications": 5}}
    pw.fit(shared / "data/turnout.csv", **roles, covariates=["policy_mail_in"], **options)
    assert compared["all"] == 5


def test_updated_fillings_give_the_spread_of_fresh_ones():
    frame, variance = (
        frame_with(True, units=60, periods=30),
        {"name": "placebo", "replications": 20},
    )
    updated, afresh = (
        pw.fit(frame, **ROLES, covariates=["x"], method={"refill": refill}, variance=variance)
        for refill in ("updated", "afresh")
    )
    assert updated.att == afresh.att and updated.se == pytest.approx(afresh.se, rel=0.02)


@pytest.mark.parametrize(("variance", "refill"), [("auto", "updated"), ("bootstrap", None)])
def test_the_resolved_config_says_how_refits_were_filled(variance, refill):
    frame, variance = frame_with(True), {"name": variance, "replications": 4}
    result = pw.fit(frame, **ROLES, variance=variance)
    assert result.config["method"].get("refill") == refill
    again = {key: result.config[key] for key in ("method", "variance")}
    assert pw.fit(frame, **ROLES, **again).se == result.se


def test_the_workers_do_not_change_the_numbers():
    def fit(jobs):
        options = {"method": STAIRCASE, "variance": {"name": "placebo", "replications": 102}}
        return pw.fit(frame_with(), **ROLES, **COVARIATES, **options, jobs=jobs).tidy()

    pd.testing.assert_frame_equal(fit(1), fit(2), check_exact=True)
