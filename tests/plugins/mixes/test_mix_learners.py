"""The learners for recency, similarity and averaging, against closed forms."""

import attrs
import numpy as np
import pytest

import panelweave as pw
from mix_panels import batched_and_alone, estimates, growing


def weights(learner, problem):
    return pw.WeightLearner.build(learner)(problem).dense()[:, 0]


def time_problem(earlier, later):
    options = {"intercept": True, "sum_to_one": True, "weighs_periods": True, "penalty": 1e-8}
    return pw.WeightProblem(earlier, later[:, None], **options)


def test_decay_finds_the_last_period_for_random_walks_and_the_mean_for_noise():
    shocks = np.random.default_rng(0).normal(size=(3000, 9))
    walks = shocks.cumsum(axis=1)
    assert weights("decay", time_problem(walks[:, :8], walks[:, 8]))[-1] > 0.9
    flat = weights("decay", time_problem(shocks[:, :8], shocks[:, 8]))
    np.testing.assert_allclose(flat, 1 / 8, atol=0.03)


@pytest.mark.parametrize("periods", [8, 60])
def test_extrapolated_follows_each_donors_own_trend_where_the_simplex_cannot(periods):
    rng = np.random.default_rng(0)
    lines = rng.normal(size=(30, 2)) @ np.array([np.ones(periods + 3), np.arange(periods + 3)])
    problem = time_problem(lines[:, :periods], lines[:, -1])
    learned = weights("extrapolated", problem)
    assert learned.sum() == pytest.approx(1)
    assert learned @ np.arange(periods) == pytest.approx(periods + 2, abs=1e-3)


def test_one_wild_donor_barely_moves_extrapolated_weights():
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(40, 1)) * np.arange(9) + 0.1 * rng.normal(size=(40, 9))
    spoiled = paths[:, 8] + 50 * (np.arange(40) == 0)
    robust, plain = (
        weights(learner, time_problem(paths[:, :8], spoiled))
        for learner in ("extrapolated", "ridge")
    )
    errors = [np.std(paths[1:, :8] @ learned - paths[1:, 8]) for learned in (robust, plain)]
    assert errors[0] < 0.3 and errors[1] > 1  # The noise alone is 0.1.


def test_recent_unit_weights_are_weighted_least_squares():
    rng = np.random.default_rng(0)
    donors, target = rng.normal(size=(30, 4)), rng.normal(size=30)
    roots = np.sqrt(0.5 ** (np.arange(30)[::-1] / 5))[:, None]
    design = np.column_stack([donors, np.ones(30)])
    expected = np.linalg.lstsq(roots * design, roots[:, 0] * target)[0][:4]
    learner = {"name": "recent", "half_life": 5, "base": {"name": "ridge", "penalty": 0}}
    problem = pw.WeightProblem(donors, target[:, None], intercept=True)
    np.testing.assert_allclose(weights(learner, problem), expected)


def test_recent_time_weights_take_weight_from_an_old_period():
    earlier = np.random.default_rng(0).normal(size=(50, 9))
    problem = time_problem(earlier, earlier[:, 2])
    tilted = weights({"name": "recent", "half_life": 3}, problem)
    assert weights("simplex", problem)[2] == pytest.approx(1)
    importance = 0.5 ** (np.arange(9)[::-1] / 3)
    np.testing.assert_allclose(tilted, np.eye(9)[2] / 4 + 3 / 4 * importance / importance.sum())


def test_similarity_is_the_inverse_of_the_squared_distance_between_changes():
    rng = np.random.default_rng(0)
    donors, target = rng.normal(size=(12, 7)), rng.normal(size=(12, 1))
    distances = (np.diff(donors - target, axis=0) ** 2).sum(axis=0)
    expected = 1 / (distances + np.median(distances) / 10)
    learned = weights("similarity", pw.WeightProblem(donors, target, intercept=True))
    np.testing.assert_allclose(learned, expected / expected.sum())


def test_averaging_unit_weights_averages_the_estimates():
    learner = {"name": "average", "members": ["simplex", "pcr"], "weights": [3, 1]}
    mean, simplex, pcr = (
        estimates(growing(), {"name": "sdid", "unit_weights": spec})[0]
        for spec in (learner, "simplex", "pcr")
    )
    assert mean == pytest.approx((3 * simplex + pcr) / 4)


@pytest.mark.parametrize(
    "options",
    [
        {"unit_weights": {"name": "average", "members": ["augmented", "pcr", "similarity"]}},
        {"unit_weights": {"name": "recent", "base": "augmented"}},
        {"time_weights": {"name": "recent", "base": "extrapolated"}},
        {"time_weights": {"name": "extrapolated", "base": "simplex"}},
        {"time_weights": {"name": "average", "members": ["decay", "extrapolated"]}},
    ],
)
def test_nested_learners_keep_their_tuning_in_batches(options):
    pair = batched_and_alone({"name": "sdid", **options}, growing(), "bootstrap")
    np.testing.assert_allclose(*pair, rtol=1e-5)


@pytest.mark.parametrize("learner", ["decay", "extrapolated", "recent", "similarity"])
def test_donors_that_are_all_alike_get_finite_weights_that_sum_to_one(learner):
    problem = time_problem(np.ones((8, 5)), np.ones(8))
    for flat in (problem, attrs.evolve(problem, donors=np.zeros((8, 5)))):
        assert weights(learner, flat).sum() == pytest.approx(1)
