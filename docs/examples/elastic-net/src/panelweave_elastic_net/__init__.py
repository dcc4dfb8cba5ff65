"""Elastic-net weights for panelweave."""

import numpy as np
import pydantic

import panelweave as pw


class ElasticNet(pw.WeightLearner):
    """Least squares with a lasso and a ridge penalty.

    Minimises `mean((A w + c - b)^2) + noise^2 (lasso |w|_1 + ridge |w|^2)` by ADMM, which
    alternates a ridge regression, where a sum of one is easy to impose, with a soft threshold.
    """

    name = "elastic_net"

    lasso: float = pydantic.Field(
        1.0, ge=0, description="The absolute penalty, in noise variances."
    )
    ridge: float = pydantic.Field(1.0, gt=0, description="The squared penalty, in noise variances.")

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        donors, targets = (side / (problem.noise or 1.0) for side in problem.centred())
        length, count = donors.shape
        gram = donors.T @ donors / length + self.ridge * np.eye(count)
        pull = float(np.median(np.linalg.eigvalsh(gram))) + 10 * self.lasso
        inverse = np.linalg.inv(gram + pull * np.eye(count))
        moments, towards_one = donors.T @ targets / length, inverse.sum(axis=1) / inverse.sum()
        sparse = debt = np.zeros(moments.shape)
        for _ in range(20_000):
            weights = inverse @ (moments + pull * (sparse - debt))
            if problem.sum_to_one:
                weights += np.outer(towards_one, 1 - weights.sum(axis=0))
            last, wanted = sparse, weights + debt
            sparse = np.sign(wanted) * np.maximum(np.abs(wanted) - self.lasso / (2 * pull), 0)
            debt = wanted - sparse
            if max(np.abs(weights - sparse).max(), np.abs(sparse - last).max()) < 1e-10:
                return pw.Weights(sparse)
        return pw.Weights(weights, converged=False)


@pw.hookimpl
def panelweave_weight_learners() -> list[type]:
    return [ElasticNet]
