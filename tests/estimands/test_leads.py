"""Held-out leads, base periods, and effects by cohort and period."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import CASTLE, ROLES, rows, staggered_frame
from panelweave.resampling.fit import Fit

HELD_OUT = {"name": "event", "leads": "held_out"}
MPDTA = {"unit": "countyreal", "time": "year", "outcome": "lemp", "adoption": "first.treat"}
FEW = {"name": "placebo", "replications": 12}


def leads(frame, **options):
    options = {"variance": "none", "estimands": HELD_OUT, **options}
    return pw.fit(frame, **ROLES, **options).tidy().set_index("time")


@pytest.mark.parametrize(
    "method", ["sdid", "sc", "did", "si", "bilinear", "mc_nnm", "focus", "gsynth", "imputation"]
)
def test_a_spike_in_a_held_out_period_shows_in_full_and_effects_stay(method):
    frame = staggered_frame(dates=(10, 10, 10))
    spiked = frame.assign(y=frame.y + 7 * ((frame.unit <= "u002") & (frame.time == 6)))
    before, after = (leads(data, method=method).estimate for data in (frame, spiked))
    assert before.index.tolist() == list(range(-10, 4))
    assert after[-5] - before[-5] == pytest.approx(7)
    fitted = leads(frame, method=method, estimands="event").estimate
    np.testing.assert_allclose(before.loc[0:], fitted.loc[0:])


def test_the_latest_leads_of_did_are_measured_from_the_periods_before_them():
    frame = staggered_frame(dates=(6, 6, 9, 9, 9))
    y = frame.y.to_numpy().reshape(24, 14)
    gaps = y - y[5:].mean(axis=0)
    expected = np.r_[gaps[:2, 5] - gaps[:2, :4].mean(1), gaps[2:5, 8] - gaps[2:5, :6].mean(1)]
    assert leads(frame, method="did").estimate[-1] == pytest.approx(expected.mean())


@pytest.mark.parametrize("roles", [{}, {"covariates": "x", "anticipation": 1}])
@pytest.mark.parametrize("variance", ["placebo", "bootstrap"])
def test_batches_give_held_out_leads_the_intervals_of_single_refits(variance, roles, monkeypatch):
    options = {"variance": {"name": variance, "replications": 6}, **roles}
    batched = leads(staggered_frame(), **options)
    monkeypatch.setattr(Fit, "repeat_together", lambda *_: None)
    np.testing.assert_allclose(batched.se, leads(staggered_frame(), **options).se, rtol=1e-5)
    assert (batched.se > 0).all()


def test_the_closed_form_for_held_out_leads_agrees_with_the_jackknife():
    frame = staggered_frame(dates=[9] * 30, units=70)
    closed, jackknife = (leads(frame, method="did", variance=v) for v in ("clustered", "jackknife"))
    np.testing.assert_allclose(closed.se, jackknife.se, rtol=0.04)


def test_every_table_says_which_leads_it_shows():
    result = pw.fit(staggered_frame(), **ROLES, variance="none", estimands=["event", HELD_OUT])
    assert "(fitted leads)" in result.summary() and "(held-out leads)" in result.summary()


def test_a_cohort_with_one_period_of_history_has_no_leads_and_a_warning():
    result = pw.fit(
        staggered_frame(dates=(1, 4)), **ROLES, method="did", variance="none", estimands=HELD_OUT
    )
    assert "leads_missing" in [warning.code for warning in result.warnings]


def test_leads_and_cohorts_of_callaway_santanna_match_the_reference(shared):
    options = {"method": "callaway_santanna", "estimands": [HELD_OUT, "cohort_period"]}
    result = pw.fit(shared / "data/mpdta.csv", **MPDTA, **options)
    event = rows(result, "event").set_index("time").estimate
    np.testing.assert_allclose(event.loc[-4:-1], [0.003306, 0.025022, 0.024459, 0], atol=1e-6)
    cells = rows(result, "cohort_period").set_index(["group", "time"])
    expected = {(2004, 2004): -0.010503, (2004, 2006): -0.137259, (2006, 2007): -0.041224}
    np.testing.assert_allclose(cells.estimate[list(expected)], list(expected.values()), atol=1e-6)
    assert len(cells) == 7 and (cells.se > 0).all()


@pytest.mark.parametrize("variance", ["auto", "clustered", "none", FEW])
def test_a_base_period_is_marked_and_has_no_interval(shared, variance):
    frame = pd.read_csv(shared / "data/castle.csv")
    result = pw.fit(
        frame, **CASTLE, method="callaway_santanna", variance=variance, estimands="event"
    )
    base = result.tidy().query("group == 'base period'")
    assert base[["time", "estimate"]].to_numpy().tolist() == [[-1, 0]]
    assert base[["se", "lower", "upper", "p_value"]].isna().all(axis=None)


def test_cohort_periods_keep_their_rows_when_a_resample_loses_a_cohort():
    frame = staggered_frame(dates=(6, 6, 9, 9, 11, 11))
    options = {"method": "did", "variance": {"name": "bootstrap", "replications": 40}}
    table = pw.fit(frame, **ROLES, **options, estimands=["cohort_period", "period"]).tidy()
    first = table.query("time == 7")
    assert len(first) == 2 and first.se.iloc[0] == pytest.approx(first.se.iloc[1])
