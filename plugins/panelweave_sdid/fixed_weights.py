"""Weights that ignore the outcomes."""

import numpy as np
import pydantic

from panelweave import LearnerTrait, Note, PanelweaveError, WeightLearner, WeightProblem, Weights
from panelweave.toolkit import ByLabel, Floats, label_vector

PRESET = frozenset({LearnerTrait.PRESET, LearnerTrait.MINIMISES})


def _for_all(weights: Floats, problem: WeightProblem, notes: tuple[str, ...] = ()) -> Weights:
    targets = problem.targets.shape[1]
    return Weights(weights[:, None], None if targets == 1 else np.ones((1, targets)), notes=notes)


class Uniform(WeightLearner):
    """The same weight on every donor."""

    name = "uniform"
    offers = PRESET | {LearnerTrait.CONVEX, LearnerTrait.BATCHED, LearnerTrait.STACKS}

    def learn(self, problem: WeightProblem) -> Weights:
        count = problem.donors.shape[1]
        return _for_all(np.full(count, 1 / count), problem)

    def learn_together(self, problem: WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        copies = counts if of_donors else np.ones((len(counts), problem.donors.shape[-1]))
        weights: Floats = copies / copies.sum(axis=1, keepdims=True)
        return weights


class Zero(WeightLearner):
    """No weight on any donor, which switches one side of the double difference off."""

    name = "zero"
    offers = PRESET | {LearnerTrait.UNNORMALISED, LearnerTrait.BATCHED, LearnerTrait.STACKS}

    def learn(self, problem: WeightProblem) -> Weights:
        return _for_all(np.zeros(problem.donors.shape[1]), problem)

    def learn_together(self, problem: WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        return np.zeros((len(counts), problem.donors.shape[-1]))


class Fixed(WeightLearner):
    """Your own weights, by unit or period label. Those not named get zero."""

    name = "fixed"
    offers = PRESET | {LearnerTrait.BY_LABEL}

    weights: ByLabel = pydantic.Field(min_length=1, description="A weight for each label.")

    def learn(self, problem: WeightProblem) -> Weights:
        if problem.names is None or problem.ids is None:
            raise PanelweaveError("`fixed` weights need a method that labels its donors.")
        weights = label_vector(self.weights, problem.names, "The `fixed` weights")[problem.ids]
        notes = []
        if np.count_nonzero(weights) < np.count_nonzero(list(self.weights.values())):
            ignored = "some labels in the `fixed` weights are not donors here, and were ignored"
            notes.append(Note("fixed_weights_ignored", ignored))
        total = weights.sum()
        if not weights.any() or (problem.sum_to_one and total <= 0):
            raise PanelweaveError("The `fixed` weights leave no weight on the available donors.")
        if problem.sum_to_one:
            weights /= total
            if abs(total - 1) > 1e-9:
                scaled = f"the `fixed` weights summed to {total:.6g} and were scaled to one"
                notes.append(Note("fixed_weights_scaled", scaled))
        return _for_all(weights, problem, tuple(notes))
