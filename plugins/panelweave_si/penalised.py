"""Weights held small by a ridge, or by a bound on their absolute sum."""

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, minimise_on_simplex, numerical_rank, short_side, truncate
from panelweave_si.constraints import constrained, unconstrained


def _ridge(donors: Floats, targets: Floats, zeta: float | None) -> pw.Weights:
    """Without a zeta, the ridge is the largest squared singular value that looks like noise."""
    spectrum, vectors = short_side(donors)
    rank = numerical_rank(spectrum)
    if zeta is None:
        signal = pw.choose_rank("gavish_donoho", spectrum, donors)
        zeta = float(spectrum[signal]) / len(donors) ** 0.5 if signal < rank else 0.0
    left, values, right = truncate(donors, spectrum, vectors, rank)
    shrunk = 1 / (values**2 + len(donors) * zeta**2)
    return pw.Weights(right * values, (left * shrunk).T @ targets, penalty=zeta)


class Ridge(pw.WeightLearner):
    """Least squares with a ridge: weights of either sign, spread over many donors.

    Its shrinkage is a bias that `two_sided` does not count, so it does not offer "linear".
    """

    name = "ridge"
    offers = frozenset({pw.LearnerTrait.MINIMISES})

    penalty: float | None = pydantic.Field(
        None, ge=0, description="Zeta in noise levels; by default the method's, or the data's."
    )

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        zeta = problem.penalty if self.penalty is None else self.penalty * problem.noise
        if zeta is None and problem.previous is not None:
            zeta = problem.previous.penalty
        return constrained(problem, _ridge(*unconstrained(problem), zeta))

    def learn_leaving_out(self, problem: pw.WeightProblem) -> pw.Weights:
        """By Sherman and Morrison, leaving a donor out only rescales its weights."""
        whole = self.learn(attrs.evolve(problem, own=None))
        if not problem.sum_to_one and whole.coefficients is not None:
            scales = 1 - attrs.evolve(whole, own=problem.own).self_weights
            if scales.min() > 1e-6:
                return attrs.evolve(
                    whole, coefficients=whole.coefficients / scales, own=problem.own
                )
        return super().learn_leaving_out(problem)


class L1Ball(pw.WeightLearner):
    """Least squares with the weights' absolute values summing to at most a radius."""

    name = "l1_ball"
    offers = frozenset({pw.LearnerTrait.MINIMISES})

    radius: float = pydantic.Field(
        2.0, gt=0, description="The bound. At 1, weights that sum to one are the simplex."
    )

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        if problem.sum_to_one and self.radius < 1:
            raise pw.PanelweaveError(
                f"This method needs weights that sum to one, which `l1_ball` cannot give at radius "
                f"{self.radius:g}. Use a radius of at least 1."
            )
        zeta = 1e-6 * problem.noise if problem.penalty is None else problem.penalty
        donors, targets = unconstrained(problem)
        weights, converged = constrained(problem, _ridge(donors, targets, zeta)).dense(), True
        for place in (np.abs(weights).sum(axis=0) > self.radius).nonzero()[0]:
            weights[:, place], reached = self._on_boundary(
                donors, targets[:, place], len(donors) * zeta**2, problem.sum_to_one
            )
            converged &= reached
        return pw.Weights(weights, converged=converged, penalty=zeta)

    def _on_boundary(
        self, donors: Floats, target: Floats, ridge: float, sum_to_one: bool
    ) -> tuple[Floats, bool]:
        """The ball's surface is a simplex over the donors and their negatives.

        A sum of one is one more row to fit, whose target moves until it holds: the method of
        multipliers.
        """
        radius, count = self.radius, donors.shape[1]
        points = np.vstack([donors.T, -donors.T]) * radius - target
        excess = np.repeat([radius - 1, -radius - 1], count) * sum_to_one
        stiffness, shift = 5 * np.linalg.norm(points) / len(points) ** 0.5 / radius, 0.0
        for _ in range(100):
            row = stiffness * (excess + shift)
            minimum = minimise_on_simplex(np.column_stack([points, row]), ridge * radius**2)
            violation = minimum.weights @ excess
            if abs(violation) < 1e-9:
                break
            shift += violation
        weights = radius * (minimum.weights[:count] - minimum.weights[count:])
        if sum_to_one:
            weights /= weights.sum()
        return weights, minimum.converged and abs(violation) < 1e-6
