"""What a weight learner must do, and what each of its traits promises."""

from typing import Any

import attrs
import numpy as np

from panelweave.core.weights import WeightProblem
from panelweave.numerics.arrays import Floats
from panelweave.parts.weight_learner import LearnerTrait
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.samples import (
    ORDER,
    PERIODS,
    SHUFFLED,
    UNITS,
    noise,
    sample_panel,
    weight_problem,
    with_holes,
)

_KIND = "weight_learner"
_RESAMPLES = 3


def _weights(part: Any, problem: WeightProblem, **changes: Any) -> Floats:
    weights: Floats = part(attrs.evolve(problem, **changes)).dense()
    return weights


def _sums_to_one(part: Any, intercept: bool) -> bool:
    problem = weight_problem(sum_to_one=True, intercept=intercept)
    return alike(_weights(part, problem).sum(axis=0), 1.0, 1e-7)


@clause(_KIND, unless=LearnerTrait.UNNORMALISED)
def sums_to_one_when_asked(part: Any) -> None:
    both = _sums_to_one(part, False) and _sums_to_one(part, True)
    require(both, "Its weights do not sum to one.")


@clause(_KIND, LearnerTrait.UNNORMALISED)
def is_unnormalised_as_declared(part: Any) -> None:
    both = _sums_to_one(part, False) and _sums_to_one(part, True)
    require(not both, 'Its weights do sum to one. Without "unnormalised" more methods take it.')


@clause(_KIND)
def ignores_levels_when_asked_for_an_intercept(part: Any) -> None:
    problem = weight_problem(intercept=True, penalty=0.1)
    shifted = _weights(part, problem, donors=problem.donors + 7 * np.cos(np.arange(UNITS)))
    require(alike(shifted, _weights(part, problem), 1e-6), "Donors' levels changed its weights.")


@clause(_KIND, LearnerTrait.CONVEX)
def stays_on_the_simplex(part: Any) -> None:
    weights = _weights(part, weight_problem())
    require(weights.min() >= 0, "It gave a negative weight.")
    require(alike(weights.sum(axis=0), 1.0, 1e-7), "Its weights do not sum to one.")


@clause(_KIND, LearnerTrait.PRESET)
def ignores_the_outcomes(part: Any) -> None:
    problem = weight_problem()
    other = _weights(part, problem, donors=noise(PERIODS, UNITS), targets=noise(PERIODS, 3))
    require(alike(other, _weights(part, problem)), "Other outcomes changed its weights.")


@clause(_KIND, LearnerTrait.BY_LABEL)
def follows_the_donors_names(part: Any) -> None:
    renamed, named = (_weights(part, weight_problem(**ids)) for ids in ({"ids": SHUFFLED}, {}))
    require(not alike(renamed, named), "Renaming the donors did not change its weights.")


@clause(_KIND, LearnerTrait.MINIMISES)
def minimises_the_objective(part: Any) -> None:
    """No weights that it gives for other problems may do better on this one."""
    problem = weight_problem(sum_to_one=True, penalty=0.5)

    def objective(weights: Floats) -> Floats:
        errors = problem.donors @ weights - problem.targets
        total: Floats = (errors**2).mean(axis=0) + 0.25 * (weights**2).sum(axis=0)
        return total

    own = objective(_weights(part, problem))
    for nudge in (0.3 * noise(PERIODS, 3), -0.3 * noise(PERIODS, 3)):
        rival = _weights(part, problem, targets=problem.targets + nudge)
        require((own <= objective(rival) * (1 + 1e-6)).all(), "Its weights are not the best.")


@clause(_KIND, LearnerTrait.UNPENALISED)
def ignores_the_penalty(part: Any) -> None:
    weak, strong = (_weights(part, weight_problem(penalty=zeta)) for zeta in (0.01, 10.0))
    require(alike(weak, strong, 1e-6), "The problem's penalty changed its weights.")


@clause(_KIND, LearnerTrait.LINEAR)
def is_a_regression_with_its_inverse(part: Any) -> None:
    problem = weight_problem()
    require(part(problem).inverse is not None, "Its weights come without `inverse`.")
    doubled = _weights(part, problem, targets=2 * problem.targets)
    require(alike(doubled, 2 * _weights(part, problem), 1e-6), "It is not linear in the targets.")


@clause(_KIND, LearnerTrait.HOLES)
def fills_holes_from_its_model(part: Any) -> None:
    whole = sample_panel(())
    errors = part.filled(with_holes(whole))[0].y - whole.y
    require(np.abs(errors).max() < whole.y.std(), "It left holes, or filled them badly.")


@clause(_KIND, LearnerTrait.PERIODS)
def weighs_periods_by_their_dates(part: Any) -> None:
    problem = weight_problem(weighs_periods=True)
    reversed_dates = _weights(part, problem, ids=ORDER[::-1])
    require(not alike(reversed_dates, _weights(part, problem)), "It ignores the periods' dates.")


@clause(_KIND, LearnerTrait.BASELINE, LearnerTrait.PREDICTORS)
def reads_the_units_characteristics(part: Any) -> None:
    problem = weight_problem()
    for role in {LearnerTrait.BASELINE, LearnerTrait.PREDICTORS} & part.traits():
        given = getattr(problem, role)
        other = _weights(part, problem, **{role: attrs.evolve(given, treated=-given.treated)})
        require(not alike(other, _weights(part, problem)), f"It ignores `{role}`.")


def _agrees_with_single_fits(part: Any, donors: Floats) -> None:
    """For resamples of the donors, and of the observations. It must solve one of the two."""
    problem, solved = weight_problem(sum_to_one=True, intercept=True, penalty=0.3), False
    first = part(problem.among(ORDER, 0))
    problem = attrs.evolve(problem, previous=first, donors=donors)
    for of_donors, size in ((True, UNITS), (False, PERIODS)):
        counts = np.random.default_rng(0).integers(1, 3, (_RESAMPLES, size)) * 1.0
        if not of_donors and donors.ndim == 2:
            problem = problem.among(ORDER, 0)  # Resamples of observations share one target.
        together = part.learn_together(problem, counts, of_donors)
        for number in np.isfinite(together[:, 0]).nonzero()[0]:
            copies = np.arange(size).repeat(counts[number].astype(int))
            own, solved = problem.unstacked(number), True
            if of_donors:
                alone = np.bincount(copies, _weights(part, own.among(copies, 0))[:, 0])
            else:
                alone = _weights(part, own, donors=own.donors[copies], targets=own.targets[copies])
            same = alike(together[number], alone.ravel(), 1e-5)
            require(same, "A batch gave other weights than its resamples one by one.")
    require(solved, "Its `learn_together` solved no resample.")


@clause(_KIND, LearnerTrait.BATCHED)
def solves_a_batch_as_it_solves_each_resample(part: Any) -> None:
    _agrees_with_single_fits(part, weight_problem().donors)


@clause(_KIND, LearnerTrait.STACKS)
def solves_a_stack_as_it_solves_each_resample(part: Any) -> None:
    if LearnerTrait.BATCHED in part.traits():
        _agrees_with_single_fits(part, weight_problem().donors + noise(_RESAMPLES, PERIODS, UNITS))
