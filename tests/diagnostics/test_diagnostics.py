import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import PROP99, ROLES, adopting, long_frame, staggered_frame


@pytest.fixture(scope="module")
def frame():
    return staggered_frame(dates=(10,), effect=15)


@pytest.fixture(scope="module")
def result(frame):
    checks = ["placebo_time", "placebo_space", "leave_one_out"]
    return pw.fit(frame, **ROLES, variance="placebo", diagnostics=checks)


def test_the_fit_table_follows_from_the_weights_and_cells(result):
    fit, weights = result.diagnostics["fit"].iloc[0], result.weights().groupby("kind").weight
    before = result.counterfactual().query("not treated").effect
    assert fit.rmse_before == pytest.approx(np.sqrt((before**2).mean()))
    assert fit.effective_donors == pytest.approx(1 / (weights.get_group("unit") ** 2).sum())
    assert fit.effective_periods == pytest.approx(1 / (weights.get_group("time") ** 2).sum())
    assert (fit.donors, fit.periods_before) == (23, 10)


def test_a_placebo_in_time_is_a_fit_on_the_past(frame, result):
    past = frame.query("time <= 10").assign(d=lambda f: (f.unit == "u000") & (f.time > 7))
    expected = pw.fit(past, **ROLES)
    row = result.diagnostics["placebo_time"].set_index("shift").loc[3]
    assert (row.estimate, row.se) == pytest.approx((expected.att, expected.se))


def test_a_staggered_placebo_in_time_never_sees_the_effect():
    tables = [
        pw.fit(staggered_frame(effect=e), **ROLES, variance="none").placebo_in_time([2])
        for e in (0, 99)
    ]
    pd.testing.assert_frame_equal(*tables)


def test_leaving_a_donor_out_is_a_fit_without_it(frame, result):
    first = result.diagnostics["leave_one_out"].iloc[0]
    expected = pw.fit(frame[frame.unit != first.donor], **ROLES, variance="none")
    assert first.estimate == pytest.approx(expected.att)


def test_placebos_in_space_give_the_placebo_error_and_rank_a_large_effect_first(result):
    paths = result.table("placebo_paths").query("not treated and time > 10")
    assert paths.groupby("unit").gap.mean().std(ddof=0) == pytest.approx(result.se)
    assert result.diagnostics["placebo_space"].query("treated").p_value.item() == 1 / 24


def test_a_unit_outside_the_donors_range_is_named_unless_an_intercept_absorbs_it(shared):
    frame = pd.read_csv(shared / "data/prop99.csv", sep=";")
    frame.loc[frame.State == "California", "PacksPerCapita"] += 300
    notes = {
        m: " ".join(pw.fit(frame, **PROP99, method=m, variance="none").warnings)
        for m in ("sc", "sdid")
    }
    assert "extrapolates: California" in notes["sc"] and not notes["sdid"]


@pytest.mark.parametrize("form", ["array", "frame"])
def test_warnings_are_about_the_data_as_it_was_fitted_whenever_they_are_read(form):
    y = np.random.default_rng(0).normal(size=(12, 10))
    y[0] += 50
    d = adopting(12, 10, [7])
    data = y if form == "array" else long_frame(y, d)
    roles = {"treatment": d} if form == "array" else ROLES
    result = pw.fit(data, **roles, method="sc", variance="none")
    if form == "array":
        data[0] = 0.0
    else:
        data.loc[:9, "y"] = 0.0
    assert "outside_range" in [warning.code for warning in result.warnings]


def test_placebos_in_space_leave_out_units_that_are_always_treated():
    y = np.random.default_rng(0).normal(size=(12, 10))
    result = pw.fit(y, treatment=adopting(12, 10, [0, 6, 6]), method="twfe")
    ratios = result.placebo_in_space()
    assert sorted(ratios.unit[ratios.treated]) == [1, 2]
