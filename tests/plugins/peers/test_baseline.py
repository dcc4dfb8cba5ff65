"""`callaway_santanna` with baseline covariates, and the reference values on the counties."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows

ADJUSTMENTS = ["doubly_robust", "ipw", "regression"]


@pytest.fixture(scope="module")
def reference(shared):
    return pd.read_csv(shared / "reference" / "designs.csv").fillna({"setting": ""})


def counties(method, **options):
    return pw.fit(dataset="mpdta", method=method, **{"variance": "clustered", **options})


def test_every_overall_estimate_and_error_is_the_references(reference):
    cases = reference.query("data == 'mpdta.csv' and quantity == 'att'")
    assert len(cases) == 8
    for case in cases.itertuples():
        reducer, baseline, adjust = [*case.setting.split("; "), "", ""][:3]
        method = {"name": case.method, "reducer": reducer, "adjust": adjust}
        given = {key: value for key, value in method.items() if value}
        result = counties(given, baseline=baseline or None)
        assert result.att == pytest.approx(case.value, abs=1e-6), case.setting
        assert np.isnan(case.se) or result.se == pytest.approx(case.se, rel=1e-3), case.setting


def test_the_rows_by_cohort_and_period_and_the_leads_are_the_references(reference):
    result = counties("callaway_santanna", estimands=["cohort_period", "event"])
    cells, events = (rows(result, name).itertuples() for name in ("cohort_period", "event"))
    ours = {f"cohort {row.group} in {row.time}": row.estimate for row in cells}
    ours |= {f"event {row.time}": row.estimate for row in events}
    wanted = reference[reference.quantity.str.match("cohort|event")]
    assert len(wanted) == 7
    np.testing.assert_allclose(wanted.quantity.map(ours), wanted.value, atol=1e-6)
    assert len(result.plot_data("cohort_period")) >= 7


def selected(seed=0, units=60, effect=2.0):
    """Units with a larger `size`, or in the north, adopt more often and grow faster anyway."""
    rng = np.random.default_rng(seed)
    size, north = rng.normal(size=units), rng.random(units) < 0.5
    order = np.argsort(-(size + north + rng.logistic(size=units)))
    size, north = size[order], north[order]
    d = adopting(units, 6, np.resize([3, 4], units // 3))
    y = np.outer(size + 2 * north, np.arange(6)) + rng.normal(size=(units, 1)) + effect * d
    region, noise = np.where(north, "north", "south"), rng.normal(size=y.shape)
    return long_frame(y, d, size=size, region=region, slope=size + 2 * north, noisy=y + noise)


def fit(frame, adjust="doubly_robust", reducer="never_treated", **options):
    method = {"name": "callaway_santanna", "adjust": adjust, "reducer": reducer}
    defaults = {**ROLES, "baseline": ["size", "region"], "variance": "none", "method": method}
    return pw.fit(frame, **defaults | options)


@pytest.mark.parametrize("reducer", ["never_treated", "not_yet_treated"])
@pytest.mark.parametrize("adjust", ["doubly_robust", "regression"])
def test_trends_that_are_linear_in_numbers_and_categories_are_removed(adjust, reducer):
    assert fit(selected(), adjust, reducer).att == pytest.approx(2)
    assert pw.fit(selected(), **ROLES, method="callaway_santanna", variance="none").att > 3


def test_propensity_weights_serve_other_methods():
    weights = {"name": "propensity", "adjust": "doubly_robust"}
    result = fit(selected(), method={"name": "sdid", "unit_weights": weights})
    assert result.att == pytest.approx(2) and len(result.table("overlap")) == 2


@pytest.mark.parametrize("reducer", ["never_treated", "not_yet_treated"])
@pytest.mark.parametrize("adjust", ADJUSTMENTS)
def test_the_error_counts_the_fitted_models(adjust, reducer):
    """Leaving out one of many copies of a unit, and refitting both models, gives its influence."""
    units, copies = 30, 200
    result = fit(selected(1, units), adjust, reducer, outcome="noisy", variance="clustered")
    refits, every = result._live().refits.fit, np.arange(units).repeat(copies)
    targets = [pw.Target.of(pw.Estimand.build("att"), refits.panel, refits.counterfactual)]
    panels = (refits.panel.take(np.delete(every, unit * copies)) for unit in range(units))
    moves = np.array([refits.repeat(panel, targets)[0] for panel in panels]) - result.att
    assert result.se == pytest.approx(copies * np.linalg.norm(moves), rel=0.02)


def test_the_baseline_follows_its_unit_through_a_bootstrap():
    """Without noise, every resample is exact only if each unit keeps its own baseline."""
    result = fit(selected(), baseline="slope", variance={"name": "bootstrap", "replications": 10})
    assert result.se == pytest.approx(0, abs=1e-8)


def test_overlap_is_in_the_summary():
    assert "Overlap" in fit(selected()).summary()


def test_separation_is_a_warning_or_a_refusal_that_names_the_column():
    frame = selected()
    treated = frame.groupby("unit").d.transform("max")
    apart = fit(frame.assign(size=frame["size"] + 20 * treated), baseline="size")
    assert any(note.code == "unreliable_overlap" and "'size'" in note for note in apart.warnings)
    with pytest.raises(pw.PanelweaveError, match=r"no overlap.*region=west"):
        fit(frame.assign(region=frame.region.mask(frame.unit == "u000", "west")))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "sdid"}, "would ignore `baseline`"),
        ({"baseline": None, "adjust": "ipw"}, "needs `baseline`"),
        ({"baseline": ["size", "twice"]}, "'size'.*'twice' are collinear"),
        ({"method": {"name": "sdid", "time_weights": "propensity"}}, "cannot weigh periods"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        fit(selected().eval("twice = 2 * size"), **options)
