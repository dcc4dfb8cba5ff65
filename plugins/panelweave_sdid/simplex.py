"""Non-negative weights that sum to one."""

from typing import Literal

import numpy as np
import pydantic

from panelweave import LearnerTrait, WeightLearner, WeightProblem, Weights
from panelweave.toolkit import (
    Floats,
    Minimum,
    minimise_on_simplex,
    recount_donors,
    recount_observations,
)
from panelweave_sdid.frank_wolfe import frank_wolfe


class Simplex(WeightLearner):
    """Non-negative weights that sum to one, with the ridge that the method asks for.

    Minimises `mean((A w + c - b)^2) + zeta^2 |w|^2`. `exact` reaches the optimum and reports its
    duality gap. `frank_wolfe` stops early, as the authors' software does, and gives its numbers.
    """

    name = "simplex"
    offers = frozenset({LearnerTrait.CONVEX, LearnerTrait.MINIMISES, LearnerTrait.STACKS})

    solver: Literal["exact", "frank_wolfe"] = pydantic.Field("exact", description="How to solve.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({LearnerTrait.BATCHED} if self.solver == "exact" else set())

    def learn(self, problem: WeightProblem) -> Weights:
        length = len(problem.donors)
        penalty = 1e-6 * problem.noise if problem.penalty is None else problem.penalty
        minima: list[Minimum] = []
        for target in problem.targets.T:
            # On the simplex the residual is a mix of the donors' own gaps to the target.
            points = problem.donors.T - target
            if problem.intercept:
                points -= (points @ np.full(length, 1 / length))[:, None]
            if self.solver == "exact":
                minima.append(minimise_on_simplex(points, length * penalty**2, problem.start))
            else:
                gain = length * (1e-5 * problem.noise) ** 2
                minima.append(frank_wolfe(points, length * penalty**2, gain, problem.start))
        return Weights(
            np.array([minimum.weights for minimum in minima]).T,
            converged=all(minimum.converged for minimum in minima),
            gap=max(minimum.gap for minimum in minima) / length,
            penalty=penalty,
        )

    def learn_together(self, problem: WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if self.solver != "exact" or problem.penalty is None:
            return super().learn_together(problem, counts, of_donors)
        guess, scatter = None if problem.start is None else problem.start > 0, problem.scatter
        if of_donors:
            donors, targets = problem.donors.mT, problem.targets.T
            guess, ridge = (
                counts > 0 if guess is None else guess,
                targets.shape[1] * problem.penalty**2,
            )
            return recount_donors(donors, targets, counts, ridge, guess, problem.intercept, scatter)
        if guess is None and problem.previous is not None:
            earlier = problem.previous.dense()[:, 0] > 0
            guess = earlier if len(earlier) == problem.donors.shape[-1] else None
        targets = problem.targets.T[..., None] if problem.donors.ndim == 3 else problem.targets
        # With a scatter the points give only their shape.
        points = problem.donors - targets if scatter is None else problem.donors
        return recount_observations(
            points, counts, problem.penalty, problem.intercept, guess, scatter
        )
