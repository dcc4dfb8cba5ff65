import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows, staggered_frame

QUICK = {"name": "placebo", "replications": 12}
METHODS = ["sdid", {"name": "sdid", "reducer": "not_yet_treated"}, "si", "bilinear"]


def treated_cells(result, frame):
    cells = result.counterfactual().query("treated").dropna(subset="effect")
    cells = cells.merge(frame.drop(columns=["y", "d"]), on=["unit", "time"])
    cells["cohort"] = cells.unit.map(frame[frame.d].groupby("unit").time.min())
    return cells.assign(event=cells.time - cells.cohort, period=cells.time, subgroup=cells.side)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("extras", [{}, {"covariates": ["x"], "weight": "size"}])
@pytest.mark.parametrize("holes", [False, True])
def test_every_average_is_the_weighted_mean_of_its_cells(method, extras, holes):
    frame = staggered_frame()
    frame.loc[[11, 40] if holes else [], "y"] = np.nan
    split = ["cohort", "event", "unit", "period", "subgroup"]
    asked = ["att", *split[:-1], *({"name": n, "column": "side"} for n in ("subgroup", "contrast"))]
    result = pw.fit(frame, **ROLES, **extras, method=method, variance=QUICK, estimands=asked)
    cells = treated_cells(result, frame)
    cells["mass"] = cells["size"] if extras else 1.0
    assert len(cells) == frame.d.sum() - 2 * holes
    assert result.att == pytest.approx(np.average(cells.effect, weights=cells.mass))
    signed = np.average(cells.effect * cells.side, weights=cells.mass)
    assert rows(result, "contrast").estimate.item() == pytest.approx(signed)
    for name in split:
        found = rows(result, name)
        found = found.set_index("time" if name in ("event", "period") else "group").estimate
        mass = cells.groupby(name).mass.sum()
        means = (cells.effect * cells.mass).groupby(cells[name]).sum() / mass
        np.testing.assert_allclose(found.loc[means.index], means)
        assert np.average(found.loc[mass.index], weights=mass) == pytest.approx(result.att)
    table = result.tidy()
    assert (((table.lower > 0) | (table.upper < 0)) == (table.p_value < 0.05)).all()


def known_effects():
    """A two-way panel whose effect is (1 + row) * (1 + event time), so DiD is exact."""
    d = adopting(9, 10, [4, 4, 7])
    effect = d * d.cumsum(axis=1) * np.arange(1, 10)[:, None]
    untreated = 100 + np.arange(9.0)[:, None] + np.arange(10) ** 2
    return long_frame(untreated + effect, d), effect, untreated


def test_trend_cumulative_percent_and_a_form_match_closed_forms():
    frame, effect, untreated = known_effects()
    form = {"name": "bilinear", "rows": {"u000": 2, "u002": -1}, "columns": {7: 1, 10: -3}}
    asked = ["trend", "cumulative", "percent", form]
    result = pw.fit(frame, **ROLES, method="did", estimands=asked)
    assert rows(result, "trend").estimate.item() == pytest.approx((1.5 + 1.5 + 3) / 3)
    np.testing.assert_allclose(rows(result, "cumulative").estimate, np.cumsum([2, 4, 6, 6, 7.5, 9]))
    percent = 100 * effect.sum() / untreated[effect > 0].sum()
    assert rows(result, "percent").estimate.item() == pytest.approx(percent)
    assert rows(result, "bilinear").estimate.item() == pytest.approx(2 * (3 - 3 * 6) + 3 * 9)
    assert any("leaves out 1 weighted cell of u002" in warning for warning in result.warnings)
    assert result.tidy().se.notna().all()


def test_a_percentage_keeps_the_p_value_and_needs_positive_outcomes():
    frame = staggered_frame()
    result = pw.fit(frame, **ROLES, variance=QUICK, estimands=["att", "percent"])
    assert result.tidy().p_value.nunique() == 1
    with pytest.raises(pw.PanelweaveError, match="needs positive outcomes"):
        pw.fit(frame.assign(y=-frame.y), **ROLES, variance="none", estimands="percent")


def test_event_time_counts_calendar_steps_and_flags_gaps():
    frame = known_effects()[0].query("time != 6")
    result = pw.fit(frame, **ROLES, method="did", variance="none", estimands="event")
    found = rows(result, "event").set_index("time").estimate
    assert (found[1], found[2]) == pytest.approx((6.0, 6.0))
    assert any("gap from 5 to 7" in warning for warning in result.warnings)


def test_bands_lie_between_the_pointwise_intervals_and_bonferronis():
    variance = {"name": "placebo", "replications": 40}
    result = pw.fit(staggered_frame(), **ROLES, method="did", variance=variance, estimands="event")
    widths = (result.bands().upper - result.bands().estimate) / result.tidy().se
    assert widths.std() < 1e-9 and 2.1 < widths[0] < 2.96
