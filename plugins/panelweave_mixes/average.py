"""The weighted mean of several learners' weights."""

from collections.abc import Iterator

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats
from panelweave_mixes.shares import MemberWeights, member_shares

_KEPT_IF_ALL = frozenset(
    {
        pw.LearnerTrait.PRESET,
        pw.LearnerTrait.UNPENALISED,
        pw.LearnerTrait.CONVEX,
        pw.LearnerTrait.STACKS,
    }
)
_KEPT_IF_ANY = frozenset(
    {
        pw.LearnerTrait.BY_LABEL,
        pw.LearnerTrait.UNNORMALISED,
        pw.LearnerTrait.BATCHED,
        pw.LearnerTrait.BASELINE,
        pw.LearnerTrait.PREDICTORS,
        pw.LearnerTrait.PERIODS,
    }
)


@attrs.frozen(eq=False)
class AveragedWeights(pw.Weights):
    """Mean weights that keep the `members`' own, so that refits keep each one's tuning."""

    members: tuple[pw.Weights, ...] = ()


class Average(pw.WeightLearner):
    """The mean of several learners' weights.

    Examples
    --------
    >>> problem = pw.WeightProblem(np.eye(2), np.array([[0.0], [1.0]]))
    >>> Average(members=["simplex", "uniform"])(problem).dense().round(9).tolist()
    [[0.25], [0.75]]
    """

    name = "average"

    members: tuple[pw.WeightLearner, ...] = pw.slot(["simplex", "pcr"], "The learners to average.")
    weights: MemberWeights = pydantic.Field(
        None, description="One for each member, scaled to sum to one; equal if not given."
    )

    @pydantic.model_validator(mode="after")
    def _one_weight_for_each_member(self) -> Average:
        member_shares(self.weights, len(self.members))
        return self

    def traits(self) -> frozenset[str]:
        traits = [member.traits() for member in self.members]
        return _KEPT_IF_ALL.intersection(*traits) | _KEPT_IF_ANY & frozenset().union(*traits)

    def objection(self, panel: pw.Panel) -> str | None:
        return next(filter(None, (member.objection(panel) for member in self.members)), None)

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        answers = [member(own) for member, own in self._problems(problem)]
        shares = member_shares(self.weights, len(answers))
        return AveragedWeights(
            np.tensordot(shares, [answer.dense() for answer in answers], 1),
            converged=all(answer.converged for answer in answers),
            notes=tuple(dict.fromkeys(note for answer in answers for note in answer.notes)),
            tuning={
                f"members.{place}.{key}": value
                for place, answer in enumerate(answers)
                for key, value in answer.tuning.items()
            },
            tables=tuple(table for answer in answers for table in answer.tables),
            members=tuple(answers),
        )

    def learn_leaving_out(self, problem: pw.WeightProblem) -> pw.Weights:
        return self.learn(problem)

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        resampled = {"donors" if of_donors else "observations": counts}
        total = np.zeros((len(counts), problem.donors.shape[-1]))
        shares = member_shares(self.weights, len(self.members))
        for (member, own), share in zip(self._problems(problem), shares, strict=True):
            weights, converged = member.relearn(own, **resampled)
            total += share * np.where(converged[:, None], weights, np.nan)
        return total

    def _problems(
        self, problem: pw.WeightProblem
    ) -> Iterator[tuple[pw.WeightLearner, pw.WeightProblem]]:
        """Each member, and the problem with its own part of the first fit."""
        for place, member in enumerate(self.members):
            previous = problem.previous
            if isinstance(previous, AveragedWeights):
                previous = previous.members[place]
            elif previous is not None:
                # A learner around this one has passed on only the tuning.
                prefix = f"members.{place}."
                tuning = {
                    key.removeprefix(prefix): value
                    for key, value in previous.tuning.items()
                    if key.startswith(prefix)
                }
                previous = attrs.evolve(previous, tuning=tuning) if tuning else None
            yield member, attrs.evolve(problem, previous=previous)
