import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows, staggered_frame

QUICK = {"name": "auto", "replications": 10}
NOT_YET = {"name": "sdid", "reducer": "not_yet_treated"}


def two_way(units, dates, periods=10):
    d = adopting(units, periods, dates)
    return long_frame(np.arange(units)[:, None] * 1.5 + np.arange(periods) ** 1.5 + 3 * d, d)


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_when_every_unit_adopts_the_way_out_works():
    frame = two_way(6, [4, 4, 6, 6, 8, 8])
    with pytest.raises(pw.PanelweaveError, match=r"No control unit is left.*not_yet_treated"):
        pw.fit(frame, **ROLES)
    result = pw.fit(frame, **ROLES, method=NOT_YET, variance=QUICK)
    assert result.att == pytest.approx(3) and result.se == pytest.approx(0, abs=1e-9)
    assert warned(result, "; u004, u005 from 9 to 10. No control unit")


@pytest.mark.parametrize(
    ("units", "dates", "text"),
    [
        (8, [0, 5, 5], "u000 from 1 to 10. The history is too short"),
        (8, [1, 5, 5], "u000 from 2: with one period before"),
        (8, [4, 6, 6], ""),
        (2, [5], "the only donor is u001"),
    ],
)
def test_thin_cohorts_give_the_right_effect_and_say_what_is_thin(units, dates, text):
    result = pw.fit(two_way(units, dates), **ROLES, variance=QUICK)
    assert result.att == pytest.approx(3)
    assert not text or warned(result, text)
    assert np.isfinite(result.se) or warned(result, "No interval for 'att'")


def test_one_period_of_history_is_refused_except_by_did():
    with pytest.raises(pw.PanelweaveError, match=r"history of u000 is too short.*`did`"):
        pw.fit(two_way(5, [1], 2), **ROLES)
    assert pw.fit(two_way(5, [1], 2), **ROLES, method="did").att == pytest.approx(3)


def test_the_three_ways_to_give_treatment_agree():
    frame = staggered_frame(dates=(9, 9))
    frame["first"] = frame.unit.isin(["u000", "u001"]) * 10
    common = {"unit": "unit", "time": "time", "outcome": "y", "variance": "none"}
    ways = [{"treatment": "d"}, {"adoption": "first"}, {"treated": ["u000", "u001"], "start": 10}]
    assert len({pw.fit(frame, **common, **way).att for way in ways}) == 1


@pytest.mark.parametrize("method", ["sdid", NOT_YET, "si", "bilinear"])
def test_an_excluded_donor_is_as_good_as_absent(method):
    frame, gone = staggered_frame(), ["u010", "u020"]
    options = {**ROLES, "method": method, "variance": {"name": "placebo", "replications": 5}}
    absent = pw.fit(frame[~frame.unit.isin(gone)], **options)
    excluded = pw.fit(frame, exclude_donors=gone, **options)
    assert (excluded.att, excluded.se) == pytest.approx((absent.att, absent.se))


def test_holes_are_filled_dropped_or_refused_as_asked():
    frame = staggered_frame()
    holed = frame[~((frame.unit == "u015") & frame.time.isin([3, 12]))]

    def fit(data, **method):
        return pw.fit(data, **ROLES, method=method, variance="none")

    assert warned(fit(holed), "Filled 2 missing untreated cells of 'y' (u015)")
    dropped = fit(holed, missing="drop")
    assert warned(dropped, "Dropped 1 unit")
    assert dropped.att == pytest.approx(fit(frame[frame.unit != "u015"]).att)
    with pytest.raises(pw.PanelweaveError, match="u015 in 3, u015 in 12"):
        fit(holed, missing="error")
    with pytest.raises(pw.PanelweaveError, match=r"at most 30% are filled.*max_missing"):
        fit(frame.assign(y=frame.y.where(frame.d | (frame.index % 5 < 3))))


def test_holes_in_noiseless_low_rank_data_are_filled_with_the_truth():
    rng = np.random.default_rng(0)
    y, d = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)), adopting(40, 30, [25, 25])
    holed = np.where((rng.random(y.shape) < 0.1) & ~d, np.nan, y + 100 * d)
    seen = pw.Method.build("did")(pw.Panel.of(holed, d), pw.Request()).panel.y
    np.testing.assert_allclose(seen[~d], y[~d], atol=2e-3)


def test_a_missing_treated_cell_leaves_the_average():
    frame = staggered_frame(dates=(9,))
    options = {**ROLES, "variance": "none", "estimands": ["att", "period"]}
    effects = rows(pw.fit(frame, **options), "period").estimate.to_numpy()
    result = pw.fit(frame.drop(index=11), **options)
    assert result.att == pytest.approx(np.delete(effects, 2).mean())
    assert warned(result, "u000 in 12")


@pytest.mark.parametrize("method", ["sdid", {"adjust": "joint"}, "si", "bilinear"])
def test_rescaling_a_covariate_changes_nothing(method):
    frame = staggered_frame().assign(z=lambda f: np.sin(f.index))
    options = {**ROLES, "covariates": ["x", "z"], "method": method, "variance": "none"}
    scaled = pw.fit(frame.assign(x=frame.x * 1e9), **options)
    assert scaled.att == pytest.approx(pw.fit(frame, **options).att, rel=1e-7)


def test_projection_is_two_way_least_squares_among_the_never_treated():
    frame = staggered_frame().drop(index=[200, 301])
    result = pw.fit(frame, **ROLES, covariates="x", variance="none")
    never = frame[frame.unit >= "u006"]
    dummies = [
        never[key].to_numpy()[:, None] == np.array(never[key].unique()) for key in ("unit", "time")
    ]
    expected = np.linalg.lstsq(np.column_stack([never.x, *dummies]), never.y)[0][0]
    assert result.table("covariates").coefficient.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("covariates", "text"),
    [
        (["x", "size"], "'size' is constant over time"),
        (["z", "x", "twice"], "'x', 'twice' are collinear"),
    ],
)
def test_a_covariate_without_variation_of_its_own_is_named(covariates, text):
    frame = staggered_frame().assign(twice=lambda f: 2 * f.x + f.time, z=lambda f: np.sin(f.index))
    with pytest.raises(pw.PanelweaveError, match=text):
        pw.fit(frame, **ROLES, covariates=covariates)


@pytest.mark.parametrize("variance", ["placebo", "bootstrap"])
@pytest.mark.parametrize(
    "method", [NOT_YET, {"adjust": "joint"}, "si", {"name": "bilinear", "missing": "impute"}]
)
def test_whatever_can_be_fitted_can_be_resampled(method, variance):
    frame = staggered_frame()
    frame.loc[[2, 11, 200, 301], "y"] = np.nan
    result = pw.fit(
        frame,
        **ROLES,
        covariates="x",
        weight="size",
        cluster="pair",
        method=method,
        variance={"name": variance, "replications": 6},
        estimands=["att", "trend"],
    )
    assert (result.tidy().se > 0).all() and not warned(result, "failed and were left out")
