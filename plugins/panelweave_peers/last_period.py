"""All weight on the last period."""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats

_ON_UNITS = pw.Note(
    "last_on_units",
    "'last' picks the donor whose label sorts last, which means nothing; use it as `time_weights`",
)


def _latest(problem: pw.WeightProblem) -> Floats:
    ids = np.arange(problem.donors.shape[-1]) if problem.ids is None else problem.ids
    last = ids == ids.max()
    weights: Floats = last / np.count_nonzero(last)
    return weights


class Last(pw.WeightLearner):
    """As time weights: all weight on the last period before treatment."""

    name = "last"
    offers = frozenset(
        {
            pw.LearnerTrait.PRESET,
            pw.LearnerTrait.MINIMISES,
            pw.LearnerTrait.CONVEX,
            pw.LearnerTrait.BATCHED,
            pw.LearnerTrait.STACKS,
        }
    )

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        targets = problem.targets.shape[1]
        right = None if targets == 1 else np.ones((1, targets))
        notes = () if problem.periods is None else (_ON_UNITS,)
        return pw.Weights(_latest(problem)[:, None], right, notes=notes)

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if of_donors:
            return super().learn_together(problem, counts, of_donors)
        return np.tile(_latest(problem), (len(counts), 1))
