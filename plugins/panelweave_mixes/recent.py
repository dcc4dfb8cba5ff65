"""Makes recent periods count for more in any weight learner."""

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index
from panelweave_mixes.decay import donor_periods, recency

_KEPT = frozenset(
    {
        pw.LearnerTrait.BY_LABEL,
        pw.LearnerTrait.UNPENALISED,
        pw.LearnerTrait.CONVEX,
        pw.LearnerTrait.UNNORMALISED,
        pw.LearnerTrait.BATCHED,
        pw.LearnerTrait.STACKS,
        pw.LearnerTrait.BASELINE,
        pw.LearnerTrait.PREDICTORS,
        pw.LearnerTrait.PERIODS,
    }
)


class Recent(pw.WeightLearner):
    """Other weights, learned so that recent periods count for more.

    A period's importance halves with every `half_life` of its age. As unit weights, this weighs
    each period's squared error by its importance. As time weights, it multiplies each period's
    weight by its importance, and spreads what is left over the periods in that proportion.
    """

    name = "recent"

    base: pw.WeightLearner = pw.slot("simplex", "The learner to tilt towards recent periods.")
    half_life: float | None = pydantic.Field(
        None, ge=0.01, description="In periods; by default `share` of the history."
    )
    share: float = pydantic.Field(
        1 / 3, ge=0.001, le=1000, description="The half-life, as a share of the history's length."
    )

    @pydantic.model_validator(mode="after")
    def _options_take_effect(self) -> Recent:
        if self.half_life is not None and self.changed("share"):
            raise ValueError("`half_life` and `share` say the same thing. Keep one.")
        if pw.LearnerTrait.PRESET in self.base.traits():
            raise ValueError(
                f"{self.base.name!r} weights ignore the outcomes, recent or not. Use another "
                "`base`, or `decay` as time weights."
            )
        return self

    def traits(self) -> frozenset[str]:
        return self.base.traits() & _KEPT

    def objection(self, panel: pw.Panel) -> str | None:
        return self.base.objection(panel)

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        weights = self.base(self._tilted(problem))
        if problem.weighs_periods:
            matrix = self._on_periods(problem, weights.dense().T).T
            return attrs.evolve(weights, basis=matrix, coefficients=None, used=None)
        return weights

    def learn_leaving_out(self, problem: pw.WeightProblem) -> pw.Weights:
        return self.learn(problem)

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if of_donors == problem.weighs_periods:
            # A resample of the periods has importances of its own.
            return super().learn_together(problem, counts, of_donors)
        resampled = {"donors" if of_donors else "observations": counts}
        weights, converged = self.base.relearn(self._tilted(problem), **resampled)
        weights[~converged] = np.nan
        return self._on_periods(problem, weights) if problem.weighs_periods else weights

    def _importance(self, periods: Index) -> Floats:
        return recency(periods, self.half_life or self.share * (np.ptp(periods) + 1))

    def _tilted(self, problem: pw.WeightProblem) -> pw.WeightProblem:
        """The problem to put to the base learner."""
        if problem.weighs_periods:
            importance = self._importance(donor_periods(problem))
            mean = (problem.donors @ importance / importance.sum())[..., None]
            donors = mean + importance * (problem.donors - mean)
            return attrs.evolve(problem, donors=donors, scatter=None)
        periods = np.arange(len(problem.targets)) if problem.periods is None else problem.periods
        importance = self._importance(periods)
        shares, roots = importance / importance.sum(), np.sqrt(importance / importance.mean())

        def weighted(values: Floats) -> Floats:
            # The intercept of a weighted fit is a weighted mean, which the base cannot know.
            centred: Floats = values - problem.intercept * (shares @ values)[..., None, :]
            centred *= roots[:, None]
            return centred

        donors, targets = weighted(problem.donors), weighted(problem.targets)
        return attrs.evolve(problem, donors=donors, targets=targets, intercept=False, scatter=None)

    def _on_periods(self, problem: pw.WeightProblem, weights: Floats) -> Floats:
        """From (k, n) weights on the tilted periods, those on the periods themselves."""
        importance = self._importance(donor_periods(problem))
        left_over = weights @ (1 - importance)
        spread: Floats = left_over[:, None] * importance / float(importance.sum())
        return weights * importance + spread
