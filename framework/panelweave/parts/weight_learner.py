"""The WeightLearner interface: express targets as combinations of donors."""

from abc import abstractmethod
from typing import ClassVar

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.core.weights import WeightProblem, Weights
from panelweave.numerics.arrays import Flags, Floats
from panelweave.parts.component import Capability, Component


class LearnerTrait(Capability):
    """What a weight learner can declare in `offers`."""

    PRESET = "preset", "The weights ignore the outcomes"
    BY_LABEL = "by_label", "The weights are looked up by name"
    MINIMISES = "minimises", "Minimises the problem's objective over a fixed set"
    UNPENALISED = "unpenalised", "Ignores the problem's penalty"
    LINEAR = "linear", "An unshrunk regression that comes with `inverse`"
    CONVEX = "convex", "The weights lie on the simplex"
    UNNORMALISED = "unnormalised", "Cannot honour `sum_to_one`"
    HOLES = "holes", "Fills missing cells from its own model"
    BATCHED = "batched", "Solves many resamples at once"
    STACKS = "stacks", "Takes batches whose resamples have their own data"
    PERIODS = "periods", "Weighs periods, and cannot weigh units"
    BASELINE = "baseline", "Reads the problem's `baseline`, and needs one"
    PREDICTORS = "predictors", "Reads the problem's `predictors`, and needs them"


class WeightLearner(Component):
    """Learns weights on donors: the slot for unit weights and for time weights.

    Define `learn`; the other methods are optional. Calling a learner checks its answer.

    Examples
    --------
    >>> import numpy as np, panelweave as pw
    >>> class Nearest(pw.WeightLearner):
    ...     name = "nearest"
    ...     def learn(self, problem):
    ...         gaps = problem.donors[:, :, None] - problem.targets[:, None]
    ...         distances = (gaps**2).sum(axis=0)
    ...         return pw.Weights(np.eye(len(distances))[:, distances.argmin(axis=0)])
    >>> Nearest()(pw.WeightProblem(np.eye(2), np.array([[0.1], [0.9]]))).dense().tolist()
    [[0.0], [1.0]]
    """

    kind: ClassVar[str] = "weight_learner"

    @abstractmethod
    def learn(self, problem: WeightProblem) -> Weights:
        """Weights for targets that are not among the donors."""

    def objection(self, panel: Panel) -> str | None:
        """Why these weights cannot be learned on this panel, if so. Methods ask before fitting."""
        for role in (LearnerTrait.BASELINE, LearnerTrait.PREDICTORS):
            if role in self.traits() and getattr(panel, role) is None:
                return f"{self.name!r} weights need `{role}`. Give that role, or use other weights."
        return None

    def filled(self, panel: Panel, offsets: int = 0) -> tuple[Panel, tuple[str, ...]]:
        """Override this, and offer "holes", to supply missing untreated cells from your model.

        `offsets` counts the unit and period effects, 0 to 2, that the problems will take out.
        """
        raise self.fault("no values for the holes that it offers to take")

    def learn_leaving_out(self, problem: WeightProblem) -> Weights:
        """Weights when `problem.own` is given. Override this to beat one refit per member."""
        assert problem.own is not None
        count = problem.donors.shape[1]
        outside = problem.own < 0
        # The first target stands in when all are members, so that the pool's fit is reported.
        shared = outside if outside.any() else np.arange(len(outside)) == 0
        whole = self(problem.for_targets(shared))
        matrix = np.zeros((count, len(outside)))
        matrix[:, shared] = whole.dense()
        converged, notes = whole.converged, dict.fromkeys(whole.notes)
        for target in (~outside).nonzero()[0]:
            rest = np.delete(np.arange(count), problem.own[target])
            member = self(attrs.evolve(problem.among(rest, target), previous=whole))
            matrix[:, target] = 0.0
            matrix[rest, target] = member.dense()[:, 0]
            converged &= member.converged
            notes.update(dict.fromkeys(member.notes))
        whole = whole if outside.any() else attrs.evolve(whole, tables=())
        return attrs.evolve(
            whole, basis=matrix, coefficients=None, converged=converged, notes=tuple(notes)
        )

    def relearn(
        self,
        problem: WeightProblem,
        donors: Floats | None = None,
        observations: Floats | None = None,
    ) -> tuple[Floats, Flags]:
        """(B, n) weights for B resamples of a problem, and which of them converged.

        The resamples hold (B, n) copies of the `donors`, with a target each, or (B, m) copies of
        the `observations`. A donor's weight is summed over its copies.
        """
        counts = observations if donors is None else donors
        assert counts is not None
        # A subclass with a `learn_together` of its own does not inherit the offer.
        stacks = LearnerTrait.STACKS in self.traits() and self.keeps_shortcut(
            "offers", "learn_together"
        )
        problem = problem if stacks else attrs.evolve(problem, scatter=None)
        if (stacks or problem.donors.ndim == 2) and self.keeps_shortcut("learn_together", "learn"):
            weights = self.learn_together(problem, counts, donors is not None)
        else:
            weights = WeightLearner.learn_together(self, problem, counts, donors is not None)
        converged = np.ones(len(counts), bool)
        for number in np.isnan(weights[:, 0]).nonzero()[0].tolist():
            kept = np.arange(counts.shape[1]).repeat(counts[number].astype(np.intp))
            single = problem.unstacked(number)
            if donors is None:
                periods = None if single.periods is None else single.periods[kept]
                rows, targets = single.donors[kept], single.targets[kept]
                refit = self(attrs.evolve(single, donors=rows, targets=targets, periods=periods))
                weights[number] = refit.dense()[:, 0]
            else:
                refit = self(single.among(kept, 0))
                weights[number] = np.bincount(kept, refit.dense()[:, 0], weights.shape[1])
            converged[number] = refit.converged
        return weights, converged

    def learn_together(self, problem: WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        """Override this, and offer "batched", to solve the resamples of `relearn` at once.

        Rows left NaN are solved one by one.
        """
        return np.full((len(counts), problem.donors.shape[-1]), np.nan)

    def __call__(self, problem: WeightProblem) -> Weights:
        """Learn, check, and add the intercept."""
        if problem.own is None:
            weights = self.learn(problem)
        elif self.keeps_shortcut("learn_leaving_out", "learn"):
            weights = self.learn_leaving_out(problem)
        else:
            weights = WeightLearner.learn_leaving_out(self, problem)
        if not isinstance(weights, Weights):
            raise self.fault("something other than Weights")
        basis, factor = weights.basis, weights.coefficients
        wanted = (problem.donors.shape[1], problem.targets.shape[1])
        shape = basis.shape if factor is None else basis.shape[:1] + factor.shape[1:]
        if shape != wanted:
            raise self.fault(f"weights of shape {shape} where {wanted} was due")
        if not np.isfinite(basis.sum() + (0.0 if factor is None else factor.sum())):
            raise self.fault("NaN or infinite weights")
        if not problem.intercept:
            return weights
        mean = np.full(len(problem.donors), 1 / len(problem.donors))
        levels = weights.apply((mean @ problem.donors)[:, None])[:, 0]
        return attrs.evolve(weights, intercept=mean @ problem.targets - levels)
