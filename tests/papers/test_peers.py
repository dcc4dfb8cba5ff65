"""The comparison methods give the numbers of R augsynth, R fect, R did and diff-diff."""

import re

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import CASTLE, rows

KANSAS = {"unit": "state", "time": "year_qtr", "outcome": "lngdpcapita", "treatment": "treated"}
TURNOUT = {"unit": "abb", "time": "year", "outcome": "turnout", "treatment": "policy_edr"}


@pytest.fixture(scope="module")
def references(shared):
    return pd.read_csv(shared / "reference/peers.csv").groupby("method")


@pytest.fixture(scope="module")
def castle(shared):
    frame = pd.read_csv(shared / "data/castle.csv")
    first = frame.state.map(frame.query("law == 1").groupby("state").year.min())
    return frame.assign(group=pd.factorize(frame.state)[0] % 17, first=first)


def quoted(setting):
    return float(re.search(r"\d\.\d+", setting)[0])


def test_ascm_has_the_penalty_and_estimate_of_augsynth(shared, references):
    (theirs,) = references.get_group("ascm").itertuples()
    result = pw.fit(shared / "data/kansas.csv", **KANSAS, method="ascm", variance="none")
    assert result.att == pytest.approx(theirs.att, abs=5e-7)
    assert result.table("tuning").penalty[0] == pytest.approx(quoted(theirs.setting), rel=1e-8)
    assert not result.warnings


def test_gsynth_has_the_estimates_and_the_chosen_rank_of_fect(shared, references):
    turnout = pd.read_csv(shared / "data/turnout.csv")
    for theirs in references.get_group("gsynth").itertuples():
        covariates = ["policy_mail_in", "policy_motor"] * ("covariates" in theirs.setting)
        for rank in [int(theirs.setting[5])] + ["xu"] * ("chosen" in theirs.setting):
            method = {"name": "gsynth", "rank": rank}
            ours = pw.fit(turnout, **TURNOUT, covariates=covariates, method=method, variance="none")
            assert ours.att == pytest.approx(theirs.att, rel=1e-6), (theirs.setting, rank)


@pytest.mark.parametrize("name", ["callaway_santanna", "imputation"])
def test_estimates_and_clustered_errors_are_those_of_diff_diff(castle, references, name):
    for theirs in references.get_group(name).itertuples():
        reducer = {"reducer": theirs.setting.split()[0]} if "treated" in theirs.setting else {}
        ours = pw.fit(castle, **CASTLE, method={"name": name, **reducer}, variance="clustered")
        assert ours.att == pytest.approx(theirs.att, rel=1e-7)
        assert ours.se == pytest.approx(quoted(theirs.setting), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "roles", "holes", "att", "se"),
    [
        ("callaway_santanna", {"cluster": "group"}, False, 0.11038304, 0.03318908),
        ("callaway_santanna", {"cluster": "region"}, False, 0.11038304, 0.02709496),
        ("imputation", {"cluster": "region"}, False, 0.07980155, 0.06760966),
        ("imputation", {"covariates": ["poverty", "unemployrt"]}, False, 0.08736439, 0.06081219),
        ("imputation", {"covariates": ["poverty"]}, True, 0.07915626, 0.05771359),
    ],
)
def test_so_are_those_with_clusters_covariates_and_holes(castle, name, roles, holes, att, se):
    """The values come from diff-diff 3.13.0."""
    frame = castle[np.arange(len(castle)) % 13 != 5] if holes else castle
    roles = {**CASTLE, "treatment": None, "adoption": "first", **roles}
    ours = pw.fit(frame, **roles, method=name, variance="clustered")
    assert (ours.att, ours.se) == pytest.approx((att, se), abs=1e-8)


def test_the_event_study_is_that_of_diff_diff_with_a_universal_base_period(castle):
    method = {"name": "callaway_santanna", "reducer": "not_yet_treated"}
    result = pw.fit(castle, **CASTLE, method=method, variance="clustered", estimands="event")
    ours = rows(result, "event").set_index("time").loc[[-6, -2, 0, 3], ["estimate", "se"]]
    theirs = [0.0813736, 0.067449, 0.0651516, 0.0498142, 0.1025761, 0.0435351, 0.1367471, 0.0572148]
    assert ours.to_numpy().ravel() == pytest.approx(theirs, abs=1e-7)


NOT_YET = {"reducer": "not_yet_treated"}


@pytest.mark.parametrize(
    ("method", "anticipation", "kept", "att", "se"),
    [
        ({}, 1, "year > 0", 0.04615837738, 0.04803510515),
        (NOT_YET, 1, "year > 0", 0.04636018314, 0.04798270013),
        (NOT_YET, 0, "first > 0", -0.03294389115, 0.05704797605),
        (
            {"missing": "drop"},
            0,
            "year != 2002 or state not in ['Alabama', 'Arkansas', 'California']",
            0.1137300742,
            0.0395783334,
        ),
    ],
)
def test_r_did_with_anticipation_no_never_treated_and_holes(
    castle, method, anticipation, kept, att, se
):
    """The values come from R did 2.5.1, as do those of the next test."""
    options = {"method": {"name": "callaway_santanna", **method}, "variance": "clustered"}
    ours = pw.fit(castle.query(kept), **CASTLE, **options, anticipation=anticipation)
    assert (ours.att, ours.se) == pytest.approx((att, se), abs=1e-9)


@pytest.mark.parametrize(
    ("estimand", "row", "theirs"),
    [
        ("cohort", 1, (0.10994502544, 0.05268143428)),
        ("period", 3, (0.04012516790, 0.06690213016)),
        ({"name": "event", "balance": 2, "window": [-3, 2]}, 4, (0.12253892338, 0.05107553399)),
    ],
)
def test_the_aggregates_of_r_did(castle, estimand, row, theirs):
    options = {"method": "callaway_santanna", "variance": "clustered", "estimands": [estimand]}
    ours = pw.fit(castle, **CASTLE, **options).tidy().iloc[row]
    assert (ours.estimate, ours.se) == pytest.approx(theirs, abs=1e-9)


def test_imputation_with_anticipation_has_the_event_study_of_diff_diff(castle):
    options = {"method": "imputation", "variance": "clustered", "estimands": "event"}
    result = pw.fit(castle, **CASTLE, **options, anticipation=1)
    ours = rows(result, "event").set_index("time").loc[[-1, 0, 3], ["estimate", "se"]]
    theirs = [-0.0385882, 0.0406505, 0.0617932, 0.062868, 0.090917, 0.0849292]
    assert ours.to_numpy().ravel() == pytest.approx(theirs, abs=1e-7)


@pytest.mark.parametrize(("cluster", "se"), [(None, 0.08416663), ("group", 0.06493183)])
def test_did_has_the_clustered_error_of_the_regression_in_diff_diff(castle, cluster, se):
    """Theirs has a regression's correction for degrees of freedom."""
    block = castle[castle["first"].fillna(2006) == 2006]
    ours = pw.fit(block, **CASTLE, method="did", variance="clustered", cluster=cluster)
    assert ours.att == pytest.approx(0.06823587) and ours.se == pytest.approx(se, rel=0.02)


@pytest.mark.parametrize(
    ("method", "theirs"),
    [
        ("sc", [-0.029, -0.018, -0.046]),
        ("difp", [-0.034, -0.022, -0.050]),
        ("ascm", [-0.040, -0.022, -0.059]),
    ],
)
def test_the_estimates_are_those_that_the_vignette_of_augsynth_prints(shared, method, theirs):
    """The mean effect, and the effects in the first and the sixth quarter."""
    options = {"method": method, "variance": "none", "estimands": ["att", "period"]}
    ours = pw.fit(shared / "data/kansas.csv", **KANSAS, **options).tidy().estimate
    assert ours[[0, 1, 6]].round(3).tolist() == theirs
