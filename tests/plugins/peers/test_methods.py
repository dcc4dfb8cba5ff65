import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, adopting, factor_outcomes, long_frame, rows, staggered_frame


def fit(frame, method, **options):
    return pw.fit(frame, **ROLES, method=method, **{"variance": "none", **options})


def said(result, words):
    return any(words in note for note in result.warnings)


def world(seed=0, units=20, periods=16, dates=(9, 9, 12, 13), rank=2, noise=0.0, holes=0.0):
    """An effect of 3, and a covariate with coefficient 2 that moves with the factors."""
    rng = np.random.default_rng(seed)
    y, d = factor_outcomes(rng, units, periods, rank, noise), adopting(units, periods, dates)
    x = 0.3 * y + rng.normal(size=y.shape)
    y = np.where((rng.random(y.shape) < holes) & ~d, np.nan, y + 3 * d)
    return long_frame(y, d, x=x, with_x=y + 2 * x)


@pytest.mark.parametrize(("units", "periods"), [(9, 14), (20, 14)])
def test_imputation_equals_least_squares_on_dummies(units, periods):
    frame = world(1, units, periods, noise=1.0, holes=0.15)
    dummies = [np.eye(units).repeat(periods, axis=0), np.tile(np.eye(periods), (units, 1))]
    design, used = np.column_stack([*dummies, frame.x]), (frame.d == 0) & frame.y.notna()
    solution = np.linalg.lstsq(design[used], frame.y[used])[0]
    result = fit(frame, "imputation", covariates=["x"])
    assert result.att == pytest.approx((frame.y - design @ solution)[frame.d == 1].mean())
    assert result.table("covariates").coefficient[0] == pytest.approx(solution[-1])


def test_imputation_leaves_out_and_names_what_no_untreated_cell_reaches():
    result = fit(world(units=6, dates=(0, 5, 5, 9, 14, 14), rank=0), "imputation")
    assert result.att == pytest.approx(3)
    assert said(result, "left out: u000.") and said(result, "left out: 15")


def test_imputation_does_not_compare_periods_that_no_unit_links():
    frame = world(units=6, dates=(9,), rank=0)
    early = frame.unit.isin(["u001", "u002"])
    frame.loc[(frame.unit != "u000") & (early == (frame.time > 13)), "y"] = np.nan
    frame = frame[~frame.unit.isin(["u004", "u005"])]
    result = fit(frame, "imputation", estimands="period")
    assert rows(result, "period").time.tolist() == [10, 11, 12, 13]
    assert result.att == pytest.approx(3) and said(result, "left out: 14")


def test_imputation_from_the_never_treated_alone_is_did():
    frame = world(noise=1.0)
    donors = [f"u{number:03}" for number in range(8, 20)]
    result = fit(frame, "imputation", donors=donors)
    assert result.att == pytest.approx(fit(frame, "did", donors=donors).att)
    assert said(result, "may not be donors")


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_gsynth_finds_the_rank_the_coefficient_and_the_effect_without_noise(rank):
    frame = world(rank=rank)
    result = fit(frame.assign(y=frame.with_x), "gsynth", covariates=["x"])
    assert result.table("cross_validation").query("chosen")["rank"].item() == rank
    assert result.table("covariates").coefficient[0] == pytest.approx(2, abs=1e-4)
    assert result.att == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("subspace", ["svd", "refined_pca", "soft_impute"])
def test_gsynth_looks_past_holes(subspace):
    result = fit(world(holes=0.08), {"name": "gsynth", "rank": 2, "subspace": subspace})
    assert result.att == pytest.approx(3, abs=2e-3) and not said(result, "converge")


def test_gsynth_takes_its_rank_from_the_subspace_when_that_has_one():
    frame = world(noise=0.3)
    for inner, rank in ((1, 1), ("gavish_donoho", 2)):
        result = fit(frame, {"name": "gsynth", "subspace": {"rank": inner}})
        assert result.config["method"]["rank"] == "subspace"
        assert result.att == pytest.approx(fit(frame, {"name": "gsynth", "rank": rank}).att)
    again = pw.Method.build(fit(frame, "gsynth").config["method"])
    assert again.rank == "xu"


def test_gsynth_says_when_a_history_limits_the_rank_or_cannot_bear_it():
    frame = world(dates=(3, 10, 10), rank=3)
    assert said(fit(frame, "gsynth"), "u000 allowed at most 1 factor")
    given = fit(frame, {"name": "gsynth", "rank": 3})
    assert said(given, "left out: u000") and given.att == pytest.approx(3)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ({"name": "gsynth", "rank": 1, "subspace": {"rank": 2}}, {}, "Give one of them"),
        ({"name": "gsynth", "rank": 1, "max_rank": 2}, {}, "max_rank"),
        ({"name": "gsynth", "rank": 10}, {}, "needs 11 .* most is 10. Lower `rank`"),
        ("gsynth", {"donors": ["u000"]}, "never-treated"),
        ("gsynth", {"covariates": ["size"]}, "already explain 'size'"),
        ("imputation", {"covariates": ["x", "twice"]}, "already explain 'x'.* 'twice'"),
    ],
)
def test_what_cannot_work_is_refused(method, options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        fit(staggered_frame().eval("twice = 2 * x + time"), method, **options)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("ascm", {"covariates": ["x"]}, "balances their means"),
        ("ascm", {}, "multisynth"),
        ("callaway_santanna", {"covariates": ["x"]}, "doubly robust"),
        ("callaway_santanna", {"estimands": "event"}, "universal"),
        ("callaway_santanna", {"weight": "size"}, "weigh the controls"),
        ("imputation", {"weight": "size"}, "weigh the controls"),
        ("imputation", {"estimands": "event"}, "test of parallel trends"),
    ],
)
def test_a_departure_from_the_namesake_is_a_warning(method, options, words):
    assert said(fit(staggered_frame(), method, **options), words)
    assert not said(fit(staggered_frame(dates=(8, 8)), method), words)


def test_so_are_units_that_the_namesake_would_drop():
    frame = staggered_frame(dates=(4, 5, 8))
    assert said(fit(frame, "gsynth"), "gives other numbers: u000.")
    assert not said(fit(frame[frame.unit > "u000"], "gsynth"), "R gsynth")
    assert said(fit(frame.drop(200), "callaway_santanna"), "R did drops")
    assert not said(fit(frame.drop(200), {"name": "callaway_santanna", "missing": "drop"}), "R did")


def test_the_weights_for_the_last_period_warn_when_they_are_put_on_units():
    on_units = fit(staggered_frame(), {"name": "did", "unit_weights": "last"})
    assert said(on_units, "sorts last")
    assert not said(fit(staggered_frame(), "callaway_santanna"), "sorts last")


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_gsynth_with_holes_reaches_the_least_squares_fit_of_plain_refilling(rank):
    rng = np.random.default_rng(rank)
    y, d = factor_outcomes(rng, 60, 16, rank=3, noise=0.3), adopting(60, 16, [12, 12])
    holes = (rng.random(y.shape) < 0.1) & (np.arange(60) > 1)[:, None]
    filled = y[2:].copy()
    for _ in range(3000):
        periods = filled.mean(axis=0)
        levels = (filled - periods).mean(axis=1, keepdims=True)
        left, values, right = np.linalg.svd(filled - periods - levels, full_matrices=False)
        fitted = periods + levels + left[:, :rank] * values[:rank] @ right[:rank]
        filled[holes[2:]] = fitted[holes[2:]]
    design, gaps = np.column_stack([np.ones(16), right[:rank].T]), (y[:2] - periods).T
    effects = gaps[12:] - design[12:] @ np.linalg.lstsq(design[:12], gaps[:12])[0]
    method = {"name": "gsynth", "rank": rank}
    result = pw.fit(np.where(holes, np.nan, y), treatment=d, method=method, variance="none")
    assert result.att == pytest.approx(effects.mean(), abs=1e-4)
