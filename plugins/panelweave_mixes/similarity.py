"""Weights that fall with each donor's own distance from the target."""

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats
from panelweave_mixes.recounted import median, squared_distances

_FLOOR = 0.1
"""This share of the median distance is added to all, so that no lucky donor takes everything."""


class Similarity(pw.WeightLearner):
    """Weights on donors in inverse proportion to their squared distance from the target.

    With an intercept, as in `sdid`, the distance is between changes from period to period, so
    donors that are noisy or move otherwise count little. No combination of donors is fitted, so a
    short history cannot be overfitted.

    Examples
    --------
    >>> donors = np.array([[0.0, 0.0, 0.0], [1.0, 2.0, 9.0]])
    >>> problem = pw.WeightProblem(donors, np.array([[5.0], [6.5]]), intercept=True)
    >>> Similarity()(problem).dense().round(2).ravel().tolist()
    [0.5, 0.5, 0.0]
    """

    name = "similarity"
    offers = frozenset(
        {
            pw.LearnerTrait.CONVEX,
            pw.LearnerTrait.UNPENALISED,
            pw.LearnerTrait.BATCHED,
            pw.LearnerTrait.STACKS,
        }
    )

    power: float = pydantic.Field(
        1.0, gt=0, le=20, description="A higher power puts more weight on the nearest donors."
    )

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        copies = np.ones((problem.targets.shape[1], problem.donors.shape[1]))
        if problem.own is not None:
            members = (problem.own >= 0).nonzero()[0]
            copies[members, problem.own[members]] = 0.0
        return pw.Weights(self._weights(problem, copies).T)

    def learn_leaving_out(self, problem: pw.WeightProblem) -> pw.Weights:
        return self.learn(problem)

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if not of_donors:
            return super().learn_together(problem, counts, of_donors)
        return self._weights(problem, counts)

    def _weights(self, problem: pw.WeightProblem, copies: Floats) -> Floats:
        """(B, n) weights for B targets, each with its own copies of the donors."""
        donors, targets = (
            _compared(problem, problem.donors.mT),
            _compared(problem, problem.targets.T),
        )
        common = donors.mean(axis=-2, keepdims=True)
        distances = squared_distances(donors - common, targets - common[..., 0, :])
        distances = np.broadcast_to(distances, copies.shape)
        rounding = 1e-20 * np.vecdot(problem.targets.T, problem.targets.T)[:, None] + 1e-300
        floor = _FLOOR * median(distances, copies) + rounding
        weights = copies * (floor / (distances + floor)) ** self.power
        shares: Floats = weights / weights.sum(axis=1, keepdims=True)
        return shares


def _compared(problem: pw.WeightProblem, paths: Floats) -> Floats:
    """What is compared of paths on the last axis: with an intercept, not their levels."""
    if not problem.intercept:
        return paths
    if problem.weighs_periods:
        centred: Floats = paths - paths.mean(axis=-1, keepdims=True)
        return centred
    return np.diff(paths, axis=-1)
