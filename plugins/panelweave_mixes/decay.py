"""Time weights that decay geometrically with a period's age."""

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index

_HALF_LIVES_TRIED = 16
_SHORTEST_HALF_LIFE = 0.15


def recency(periods: Index, half_life: float | Floats) -> Floats:
    """One for the latest period, halving with every `half_life` before it."""
    weights: Floats = 0.5 ** ((periods.max() - periods) / half_life)
    return weights


def donor_periods(problem: pw.WeightProblem) -> Index:
    """The panel's column of each donor, in a problem of time weights."""
    if problem.periods is not None:
        raise pw.PanelweaveError(
            "These weights go by a period's age, so they cannot weigh units. Use them as "
            "`time_weights`; for unit weights that favour recent periods, use `recent`."
        )
    return np.arange(problem.donors.shape[-1]) if problem.ids is None else problem.ids


class Decay(pw.WeightLearner):
    """As time weights: each period counts a fixed share of the next, so recent ones count most.

    Unless it is given, the half-life is the one that best predicts the donors' later means from
    their earlier outcomes. With one number to learn, few donors are enough.

    Examples
    --------
    >>> problem = pw.WeightProblem(np.eye(3), np.ones((3, 1)), weighs_periods=True)
    >>> (7 * Decay(half_life=1)(problem).dense()).round(9).ravel().tolist()
    [1.0, 2.0, 4.0]
    """

    name = "decay"
    offers = frozenset(
        {
            pw.LearnerTrait.CONVEX,
            pw.LearnerTrait.UNPENALISED,
            pw.LearnerTrait.BATCHED,
            pw.LearnerTrait.STACKS,
            pw.LearnerTrait.PERIODS,
        }
    )

    half_life: float | None = pydantic.Field(
        None, ge=0.01, description="Periods in which a weight halves; learned if not given."
    )

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.LearnerTrait.PRESET} if self.half_life else set())

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        half_lives, candidates = self._candidates(problem)
        donors, targets = problem.centred()
        errors = (((donors @ candidates)[:, :, None] - targets[:, None]) ** 2).sum(axis=0)
        best = _first_least(errors.T)
        return pw.Weights(candidates[:, best], tuning={"half_life": float(half_lives[best[0]])})

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if of_donors:
            return super().learn_together(problem, counts, of_donors)
        candidates = self._candidates(problem)[1]
        gaps = problem.donors @ candidates - problem.targets.T[:, :, None]
        if problem.intercept:
            gaps = gaps - gaps.mean(axis=1, keepdims=True)
        shares = counts / counts.sum(axis=1, keepdims=True)
        errors = np.vecmat(shares, gaps**2) - problem.intercept * np.vecmat(shares, gaps) ** 2
        return candidates.T[_first_least(errors)]

    def _candidates(self, problem: pw.WeightProblem) -> tuple[Floats, Floats]:
        """(G,) half-lives, longest first, and the (n, G) weights that they give."""
        periods = donor_periods(problem)
        longest = 4.0 * (np.ptp(periods) + 1)
        half_lives = np.geomspace(longest, _SHORTEST_HALF_LIFE, _HALF_LIVES_TRIED)
        half_lives = np.array([self.half_life]) if self.half_life else half_lives
        weights = recency(periods[:, None], half_lives)
        return half_lives, weights / weights.sum(axis=0)


def _first_least(errors: Floats) -> Index:
    """In each row, the first column with the least error. Rounding does not break ties."""
    slack = 1e-10 * errors.max(axis=1, keepdims=True)
    first: Index = (errors <= errors.min(axis=1, keepdims=True) + slack).argmax(axis=1)
    return first
