"""How a regression honours a method's request for an intercept, or for weights that sum to one."""

import attrs
import numpy as np

from panelweave import WeightProblem, Weights
from panelweave.toolkit import Floats


def unconstrained(problem: WeightProblem) -> tuple[Floats, Floats]:
    """Donors and targets of the unconstrained regression that the problem reduces to."""
    donors, targets = problem.centred()
    if not problem.sum_to_one:
        return donors, targets
    mean = donors.mean(axis=1, keepdims=True)
    return donors - mean, targets - mean


def constrained(problem: WeightProblem, weights: Weights) -> Weights:
    """The unconstrained weights, with what they lack of one spread evenly over the donors."""
    if not problem.sum_to_one:
        return weights
    basis, coefficients = weights.basis, weights.coefficients
    assert coefficients is not None
    return attrs.evolve(
        weights,
        basis=np.column_stack([basis, np.full(len(basis), 1 / len(basis))]),
        coefficients=np.vstack([coefficients, 1 - basis.sum(axis=0) @ coefficients]),
    )
