"""The comparison methods give the numbers of R augsynth, R fect and diff-diff."""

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
