"""A panelweave plugin."""

import numpy as np
import pydantic

import panelweave as pw


class MyWeightLearner(pw.WeightLearner):
    """Equal weights on the donors that are closest to the target."""

    name = "my_weight_learner"

    neighbours: int = pydantic.Field(5, ge=1, description="How many donors to use.")

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        donors, targets = problem.centred()
        weights = np.zeros((donors.shape[1], targets.shape[1]))
        for column, target in enumerate(targets.T):
            distances = np.linalg.norm(donors.T - target, axis=1)
            near = distances <= np.sort(distances)[: self.neighbours][-1]
            weights[:, column] = near / near.sum()
        return pw.Weights(weights)


@pw.hookimpl
def panelweave_weight_learners() -> list[type]:
    return [MyWeightLearner]
