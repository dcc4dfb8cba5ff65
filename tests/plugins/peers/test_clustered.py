import numpy as np
import pytest
from scipy import stats

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows, staggered_frame

LINEAR = ["did", {"name": "callaway_santanna", "reducer": "not_yet_treated"}, "imputation"]
ESTIMANDS = [
    "att",
    "event",
    "cohort",
    "trend",
    "cumulative",
    {"name": "contrast", "column": "side"},
]


def fit(frame, method="did", variance="clustered", **options):
    return pw.fit(frame, **ROLES, method=method, variance=variance, **options)


@pytest.mark.parametrize("kind", ["plain", "ending", "anticipated"])
@pytest.mark.parametrize("method", [*LINEAR, "twfe"])
def test_it_is_the_limit_of_the_jackknife_as_each_unit_gains_copies(method, kind):
    """Leaving out one of many copies of a unit measures that unit's influence."""
    frame, copies = staggered_frame(1, (3, 3, 3, 5, 5), units=9, periods=7), 300
    # A covariate that trends with treatment lets its coefficient's error matter.
    frame["x"] += frame.time * (frame.unit < "u005")
    frame.loc[[5, 27], "y"] = np.nan
    options = {"covariates": ["x"], "weight": "size", "estimands": ESTIMANDS}
    if kind == "ending":
        frame["d"] &= frame.time < np.where(frame.unit < "u003", 6, 8)
    options["anticipation"] = int(kind == "anticipated")
    result = fit(frame, method, {"name": "clustered", "around": "estimate"}, **options)
    live, every = result._live().refits.fit, np.arange(9).repeat(copies)
    parts = [pw.Estimand.build(name) for name in ESTIMANDS]
    targets = [pw.Target.of(part, live.panel, live.counterfactual) for part in parts]
    moved = [live.repeat(live.panel.take(np.delete(every, i * copies)), targets) for i in range(9)]
    moves = np.array([estimates for estimates, _ in moved]) - result.tidy().estimate.to_numpy()
    ours, theirs = result.tidy().se, copies * np.linalg.norm(moves, axis=0)
    if method == "twfe":  # Its error has the usual correction: 9 units, 61 cells and 9 terms.
        theirs *= np.sqrt(9 / 8 * 60 / 52)
    assert ours.notna().sum() > 12
    np.testing.assert_allclose(ours.dropna(), theirs[ours.notna()], rtol=0.01, atol=1e-9)


@pytest.mark.parametrize("method", LINEAR)
def test_with_two_periods_the_interval_is_welchs(method):
    y = np.random.default_rng(0).normal(size=(11, 2)) * np.arange(1, 12)[:, None]
    change = y[:, 1] - y[:, 0]
    welch = stats.ttest_ind(change[:4], change[4:], equal_var=False)
    ours = fit(long_frame(y, adopting(11, 2, [1] * 4)), method).tidy().iloc[0]
    assert (ours.lower, ours.upper) == pytest.approx(tuple(welch.confidence_interval()))
    assert ours.p_value == pytest.approx(welch.pvalue)


def test_without_the_small_sample_correction_the_interval_is_normal():
    plain = fit(staggered_frame(), variance={"name": "clustered", "small_sample": False})
    assert plain.tidy().upper[0] - plain.att == pytest.approx(1.959964 * plain.se)


def test_around_cohort_ignores_differences_between_cohorts():
    frame, variance = staggered_frame(), {"name": "clustered", "around": "cohort"}
    moved = frame.assign(y=frame.y + 50 * frame.d * (frame.unit < "u003"))
    assert fit(moved, variance=variance).se == pytest.approx(fit(frame, variance=variance).se)
    assert fit(moved).se > 3 * fit(frame).se


def test_a_row_with_one_treated_unit_has_no_interval_and_a_reason():
    result = fit(staggered_frame(dates=(8, 8, 8, 10)), "imputation", estimands=["att", "cohort"])
    assert rows(result, "cohort").se.isna().tolist() == [False, True]
    text = " ".join(result.warnings)
    assert "No interval for 1 row of 'cohort'" in text and "the noise of u003" in text


def test_one_donor_gives_no_interval():
    result = fit(staggered_frame(), donors=["u020"])
    assert np.isnan(result.se) and any("No interval" in note for note in result.warnings)


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (staggered_frame(), {"method": "sdid"}, "weights that ignore the outcomes"),
        (staggered_frame(), {"method": "gsynth"}, "weights that ignore the outcomes"),
        (staggered_frame(), {"estimands": "unit"}, "one unit"),
        (staggered_frame(dates=(8, 8)), {"cluster": "pair"}, "two treated clusters"),
        (staggered_frame().drop(200), {}, "filled holes"),
        (
            staggered_frame(),
            {"method": {"name": "did", "adjust": "joint"}, "covariates": ["x"]},
            "projected",
        ),
    ],
)
def test_it_is_refused_where_the_closed_form_does_not_hold(frame, options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        fit(frame, **options)


def test_joint_covariates_are_refused_in_stages_too():
    method = {"name": "did", "adjust": "joint"}
    with pytest.raises(pw.PanelweaveError, match="projected"):
        fit(staggered_frame(), method, covariates=["x"], anticipation=1)


def test_the_base_period_is_zero_and_has_no_interval():
    result = fit(staggered_frame(), "callaway_santanna", estimands="event")
    base = rows(result, "event").set_index("time").loc[-1]
    assert base.estimate == 0 and base[["se", "lower", "upper"]].isna().all()
