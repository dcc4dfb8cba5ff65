import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, factor_outcomes, staggered_frame


def learner(**options):
    return pw.WeightLearner.build({"name": "augmented", **options})


def problem(seed=0, donors=12, periods=9, targets=1, **asked):
    y = factor_outcomes(np.random.default_rng(seed), donors + targets, periods).T
    return pw.WeightProblem(y[:, targets:], y[:, :targets] + 1, noise=1.0, **asked)


def by_formula(posed, penalty, base="simplex"):
    donors, targets = posed.centred()
    weights = pw.WeightLearner.build(base)(posed).dense()
    spread = donors.T - donors.mean(axis=1)
    ridge = spread.T @ spread + penalty * np.eye(len(donors))
    return weights + spread @ np.linalg.solve(ridge, targets - donors @ weights)


@pytest.mark.parametrize("base", ["simplex", "uniform", "pcr"])
@pytest.mark.parametrize(("donors", "intercept"), [(5, True), (20, False)])
def test_the_weights_are_the_papers_formula(base, donors, intercept):
    posed = problem(donors=donors, targets=3, intercept=intercept, sum_to_one=True)
    ours = learner(base=base, penalty=2.5)(posed).dense()
    np.testing.assert_allclose(ours, by_formula(posed, 2.5, base), atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [False, True])
def test_the_penalty_is_the_one_that_refitting_every_fold_chooses(seed, intercept):
    posed = problem(seed, donors=6 + 3 * seed, intercept=intercept)
    donors = posed.centred()[0]
    grid = np.linalg.norm(donors.T - donors.mean(axis=1), 2) ** 2 * np.logspace(0, -8, 21)
    errors = np.zeros((8, 21))
    for held, place in np.ndindex(errors.shape):
        rest = (np.delete(side, held, axis=0) for side in (posed.donors, posed.targets))
        fold = pw.WeightProblem(*rest, intercept=intercept, noise=1.0)
        gaps = (posed.targets - posed.donors @ by_formula(fold, grid[place]))[:, 0]
        errors[held, place] = (gaps[held] - intercept * np.delete(gaps, held).mean()) ** 2
    means, best = errors.mean(axis=0), errors.mean(axis=0).argmin()
    chosen = grid[means <= means[best] + errors[:, best].std(ddof=1) / 8**0.5].max()
    assert learner()(posed).tuning["penalty"] == pytest.approx(chosen)


def test_a_replication_keeps_the_penalty():
    first = learner()(problem(0))
    again = problem(1, previous=first)
    expected = by_formula(again, first.tuning["penalty"])
    np.testing.assert_allclose(learner()(again).dense(), expected, atol=1e-9)


@pytest.mark.parametrize("intercept", [False, True])
def test_resamples_solved_together_equal_those_solved_alone(intercept):
    counts = np.random.default_rng(0).integers(0, 3, (5, 12)).astype(float)
    posed, part = problem(targets=5, intercept=intercept, penalty=0.5), learner(penalty=0.7)
    together = part.learn_together(posed, counts, True)
    for number, copies in enumerate(counts):
        kept = np.arange(12).repeat(copies.astype(int))
        alone = np.bincount(kept, by_formula(posed.among(kept, number), 0.7)[:, 0], 12)
        np.testing.assert_allclose(together[number], alone, atol=1e-9)


def test_ascm_follows_the_outcomes_scale_and_a_huge_penalty_gives_sc():
    frame, options = staggered_frame(), {**ROLES, "variance": "none"}
    plain = pw.fit(frame, **options, method="ascm").att
    moved = frame.assign(y=1e6 * (frame.y + frame.time**2))
    assert pw.fit(moved, **options, method="ascm").att == pytest.approx(1e6 * plain)
    stiff = pw.fit(frame, **options, method={"name": "ascm", "unit_weights": {"penalty": 1e14}})
    assert stiff.att == pytest.approx(pw.fit(frame, **options, method="sc").att)


def test_a_history_too_short_to_cross_validate_is_a_warning():
    result = pw.fit(staggered_frame(dates=(2, 2)), **ROLES, method="ascm", variance="none")
    assert any("too few periods to choose the penalty" in note for note in result.warnings)


def test_inside_si_each_unit_is_corrected_on_the_other_members_with_one_penalty():
    frame = staggered_frame(dates=(9, 9, 9), units=10)
    method = {"name": "si", "weights": "augmented"}
    result = pw.fit(frame, **ROLES, method=method, variance="none")
    penalty = result.table("tuning").set_index("arm").penalty["control"]
    y, expected = frame.y.to_numpy().reshape(10, -1), []
    for unit in range(10):
        donors = y[np.setdiff1d(range(3, 10), unit)]
        posed = pw.WeightProblem(donors[:, :9].T, y[[unit], :9].T, noise=1.0)
        expected.append(by_formula(posed, penalty)[:, 0] @ donors[:, 9:].mean(axis=1))
    ours = result.tidy().query("arm == 'control'").estimate
    np.testing.assert_allclose(ours, expected, rtol=1e-7)


def test_inside_sdid_it_corrects_the_unit_weights_and_leaves_the_time_weights():
    frame = staggered_frame(dates=(9, 9, 9), units=10)
    y, options = frame.y.to_numpy().reshape(10, -1), {**ROLES, "variance": "none"}
    weights = pw.fit(frame, **options).weights()
    omega, lam = (weights[weights.kind == side].weight.to_numpy() for side in ("unit", "time"))
    before = y[:, :9] - y[:, :9].mean(axis=1, keepdims=True)
    spread, gap = before[3:] - before[3:].mean(axis=0), before[:3].mean(axis=0) - omega @ before[3:]
    omega = omega + spread @ np.linalg.solve(spread.T @ spread + 2 * np.eye(9), gap)
    gaps = y[:3].mean(axis=0) - omega @ y[3:]
    method = {"name": "sdid", "unit_weights": {"name": "augmented", "penalty": 2}}
    assert pw.fit(frame, **options, method=method).att == pytest.approx(
        gaps[9:].mean() - lam @ gaps[:9]
    )


@pytest.mark.parametrize("method", ["sc", "ascm"])
def test_rows_that_split_a_cohort_warn_of_its_members_levels(method):
    def warned(dates, estimand, **options):
        frame, chosen = staggered_frame(dates=dates), {"name": method, **options}
        result = pw.fit(frame, **ROLES, method=chosen, estimands=[estimand], variance="none")
        return any("own difference in level" in note for note in result.warnings)

    assert warned((8, 8), "unit") and warned((8, 8), {"name": "subgroup", "column": "side"})
    assert not warned((8, 8), "cohort") and not warned((8, 9), "unit")
    assert not warned((8, 8), "unit", time_weights="uniform")


def test_a_huge_level_changes_neither_the_estimate_nor_its_refits():
    frame = staggered_frame(dates=(8, 8, 8), units=12)
    method = {"name": "ascm", "unit_weights": {"penalty": 1.0}}
    for variance in ("jackknife", {"name": "placebo", "replications": 84}):
        options = {**ROLES, "method": method, "variance": variance}
        plain, raised = (pw.fit(frame.assign(y=frame.y + by), **options) for by in (0, 1e8))
        assert (raised.att, raised.se) == pytest.approx((plain.att, plain.se), rel=1e-5)
