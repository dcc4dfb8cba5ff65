"""Treatments that end, repeat or are anticipated, against fits on panels cut by hand."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import PROP99, ROLES, factor_outcomes, long_frame, rows
from panelweave.parts.registry import registry

UNITS, PERIODS = 22, 24
GIVE_EFFECTS = {n: m for n, m in registry.of("method").items() if "effects" in m().traits()}
STAYING_ON = [name for name, method in GIVE_EFFECTS.items() if "reversal" not in method().traits()]


def campaigns(*spells, seed=0, noise=0.3):
    """Each spell is (units, first period, last period), and adds 3."""
    rng, d = np.random.default_rng(seed), np.zeros((UNITS, PERIODS), bool)
    for units, first, last in spells:
        d[units, first - 1 : last] = True
    y = factor_outcomes(rng, UNITS, PERIODS, noise=noise) + 3 * d + 40
    return long_frame(y, d, x=rng.normal(size=d.shape))


def fit(frame, method="sdid", estimands="att", variance="none", **more):
    if "predictors" in pw.Method.build(method).traits():
        more["predictors"] = ["first"]
        frame = frame.assign(first=frame.groupby("unit").y.transform("first"))
    return pw.fit(frame, **ROLES, method=method, estimands=estimands, variance=variance, **more)


def without(frame, *units):
    return frame[~frame.unit.isin([f"u{unit:03}" for unit in units])]


@pytest.mark.parametrize("method", STAYING_ON)
def test_a_campaign_equals_the_panel_cut_at_its_end(method):
    frame = campaigns(([0, 1, 2], 15, 19))
    expected = fit(frame[frame.time <= 19], method, ["att", "period"])
    assert fit(frame, method).att == pytest.approx(expected.att)
    result = fit(frame, method, ["att", "period", "event", "cumulative"])
    period, event = rows(result, "period"), rows(result, "event")
    assert result.att == pytest.approx(expected.att)
    np.testing.assert_allclose(period.estimate[:5], rows(expected, "period").estimate)
    assert period.time.tolist() == [*range(15, 25)] and len(rows(result, "cumulative")) == 5
    assert period.group.tolist() == [None] * 5 + ["after end"] * 5
    assert event.time[event.group == "after end"].tolist() == [5, 6, 7, 8, 9]


@pytest.mark.parametrize("method", STAYING_ON)
def test_cells_after_the_end_are_never_donors_or_anchors(method):
    frame = campaigns(([0, 1, 2], 15, 19), ([3], 8, 10))
    after = (frame.unit <= "u002") & (frame.time > 19) | (frame.unit == "u003") & (frame.time > 10)
    one, other = (
        fit(data, method, ["att", "period"]).tidy()
        for data in (frame, frame.assign(y=frame.y + 100 * after))
    )
    np.testing.assert_allclose(other.estimate - one.estimate, 100 * one.group.notna(), atol=1e-6)


@pytest.mark.parametrize("variance", ["placebo", "bootstrap", "jackknife"])
@pytest.mark.parametrize("extra", [{}, {"covariates": "x"}])
def test_the_interval_is_that_of_the_cut_panel_with_or_without_later_rows(variance, extra):
    frame = campaigns(([0, 1, 2], 15, 19))
    spec = variance if variance == "jackknife" else {"name": variance, "replications": 12}
    expected = fit(frame[frame.time <= 19], variance=spec, **extra)
    for estimands in ("att", ["att", "event"]):
        result = fit(frame, estimands=estimands, variance=spec, **extra)
        assert (result.att, result.se) == pytest.approx((expected.att, expected.se), rel=1e-5)
    assert np.isfinite(result.tidy().se).all()


def test_every_units_first_spell_is_estimated_and_the_rest_is_named():
    frame = campaigns(([0, 1, 2], 15, 19), ([3], 7, 10), ([3], 17, 18))
    result = fit(frame, estimands=["att", "cohort", "event"], variance="auto")
    early, late = fit(frame[frame.time <= 10]), fit(without(frame, 3).query("time <= 19"))
    assert rows(result, "cohort").estimate.tolist() == pytest.approx([early.att, late.att])
    assert result.att == pytest.approx((4 * early.att + 15 * late.att) / 19) and result.se > 0
    assert any("2 later treated cells of u003" in warning for warning in result.warnings)
    cells = result.counterfactual().query("unit == 'u003'")
    assert cells.time.tolist() == [*range(1, 17)] and cells.treated.sum() == 4


def test_a_spell_that_cannot_be_estimated_is_named_and_spares_the_others():
    frame = campaigns(([0, 1, 2], 15, 24), ([3], 1, 4))
    result = fit(frame)
    assert result.att == pytest.approx(fit(without(frame, 3)).att)
    assert any("Left out: u003" in w and "history is too short" in w for w in result.warnings)


def test_outcomes_under_each_arm_cover_the_campaign():
    frame = campaigns(([0, 1, 2, 3, 4], 15, 19))
    result, expected = (fit(f, "si", None, "auto") for f in (frame, frame[frame.time <= 19]))
    np.testing.assert_allclose(*(r.tidy()[["estimate", "se"]] for r in (result, expected)))
    with pytest.raises(pw.PanelweaveError, match="need one window of treatment"):
        fit(campaigns(([0, 1, 2], 15, 19), ([3], 7, 10)), "si", "arm_mean")


def test_checks_and_views_work_on_a_fit_in_stages(tmp_path):
    result = fit(campaigns(([0, 1, 2], 15, 19), ([3], 9, 10)), "did", ["att", "event"], "auto")
    assert result.about["method"] == "did" and "Difference in diff" in result.about["purpose"]
    for table in (result.placebo_in_time(), result.placebo_in_space(), result.leave_one_out()):
        assert len(table)
    assert pw.load(result.save(tmp_path / "a.json")).tidy().equals(result.tidy())
    assert "after end" in result.report(tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize("method", GIVE_EFFECTS)
def test_anticipation_equals_the_fit_without_those_periods(method):
    frame = campaigns(([0, 1, 2], 18, 24), noise=0.05)
    early = (frame.unit <= "u002") & frame.time.isin([16, 17])
    expected = fit(frame[~frame.time.isin([16, 17])], method).att
    assert fit(frame, method, anticipation=2).att == pytest.approx(expected)
    plain, moved = (
        fit(data, method, ["att", "event"], anticipation=2)
        for data in (frame, frame.assign(y=frame.y + 5 * early))
    )
    assert moved.att == pytest.approx(expected)
    event = rows(moved, "event")
    assert event.time[event.group == "anticipation"].tolist() == [-2, -1]
    if "reads_treated" in pw.Method.build(method).traits():
        return  # The anticipated outcomes enter its fit of those periods.
    shift = event.estimate - rows(plain, "event").estimate
    np.testing.assert_allclose(shift, 5 * (event.group == "anticipation"), atol=1e-6)


@pytest.mark.parametrize("reducer", ["never_treated", "not_yet_treated"])
def test_staggered_anticipation_is_an_earlier_start_whose_first_periods_are_not_averaged(reducer):
    frame = campaigns(([0, 1], 12, 24), ([2, 3], 18, 24))
    earlier = campaigns(([0, 1], 10, 24), ([2, 3], 16, 24)).assign(y=frame.y)
    method = {"name": "did", "reducer": reducer}
    result = fit(frame, method, ["att", "event"], anticipation=2)
    expected = fit(earlier, method, "event")
    np.testing.assert_allclose(rows(result, "event").estimate, expected.tidy().estimate, atol=1e-9)
    assert (rows(result, "event").time.to_numpy() == expected.tidy().time - 2).all()
    cells = expected.counterfactual().merge(frame[frame.d])
    assert result.att == pytest.approx(cells.effect.mean())


def test_a_closed_form_that_cannot_follow_the_stages_is_refused_with_the_way_out():
    frame = campaigns(([0, 1, 2], 15, 19), ([3], 7, 10))
    with pytest.raises(pw.PanelweaveError, match=r"needs a single fit.*placebo"):
        fit(frame, "si", variance="two_sided")


@pytest.mark.parametrize("method", ["sdid", "si"])
def test_a_ten_week_campaign_in_real_stores_equals_the_panel_cut_at_its_end(shared, method):
    frame = pd.read_csv(shared / "data/store_sales.csv")
    frame["on"] = frame.store.isin([1, 2, 3]) & frame.week.between(101, 110)
    asked = {"unit": "store", "time": "week", "outcome": "sales", "method": method}
    asked |= {"estimands": "att", "variance": "none"}
    expected = pw.fit(frame[frame.week <= 110], treatment="on", **asked).att
    assert pw.fit(frame, treatment="on", **asked).att == pytest.approx(expected)
    listed = pw.fit(frame, treated=[1, 2, 3], start=101, end=110, **asked)
    assert listed.att == pytest.approx(expected)


def test_two_years_of_anticipation_of_proposition_99_equal_the_fit_without_them(shared):
    frame = pd.read_csv(shared / "data/prop99.csv", sep=";")
    asked = {**PROP99, "estimands": ["att", "event"], "variance": "none"}
    result = pw.fit(frame, anticipation=2, **asked)
    assert result.att == pytest.approx(pw.fit(frame[~frame.Year.isin([1987, 1988])], **asked).att)
    assert rows(result, "event").query("group == 'anticipation'").time.tolist() == [-2, -1]
