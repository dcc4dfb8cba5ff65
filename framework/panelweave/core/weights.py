"""The WeightLearner interface: express targets as combinations of donors."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from panelweave.core.component import Component
from panelweave.core.panel import Panel
from panelweave.core.subspace import Subspace
from panelweave.core.traits import Trait
from panelweave.numerics.arrays import Flags, Floats, Index, Names


@attrs.frozen(eq=False)
class WeightProblem:
    """Find w and c with `donors @ w + c` near each column of `targets`.

    `donors` is (m, n) and `targets` (m, k). The method asks for an `intercept`, for weights
    that `sum_to_one`, and may give a `penalty` zeta for `mean(error^2) + zeta^2 |w|^2`. `noise`
    is the outcome's noise level, for tolerances. Donor j is called `names[ids[j]]`.

    In a replication, `previous` is the original answer, whose tuning should be kept, and
    `start` (n,) is a warm start. `own` (k,) gives each target's place among the donors, or -1.

    B resamples with data of their own form a stack: `donors` is (B, m, n), `targets` (m, B), and
    `start` may be (B, n). Resamples of a problem with an intercept may come with a `scatter`:
    the `scatters` of the centred donors, (B, m, m), or if observations are resampled, of the
    donors' gaps to the target, (B, n, n). Only `learn_together` of a learner that offers "stacks"
    is given either.
    """

    donors: Floats
    targets: Floats
    intercept: bool = False
    sum_to_one: bool = False
    penalty: float | None = None
    noise: float = 0.0
    names: Names | None = None
    ids: Index | None = None
    previous: "Weights | None" = None
    start: Floats | None = None
    own: Index | None = None
    scatter: Floats | None = None

    def among(self, donors: Index, target: int | np.integer) -> "WeightProblem":
        """The problem of one target on some of the donors, which may repeat."""
        start = None if self.start is None else self.start[donors]
        return attrs.evolve(
            self,
            donors=self.donors.T[donors].T,
            targets=self.targets[:, [int(target)]],
            ids=None if self.ids is None else self.ids[donors],
            start=start if start is not None and start.any() else None,
            own=None,
        )

    def unstacked(self, number: int) -> "WeightProblem":
        """The problem of one resample, with its target alone."""
        stacked = self.start is not None and self.start.ndim == 2
        return attrs.evolve(
            self,
            donors=self.donors[number] if self.donors.ndim == 3 else self.donors,
            targets=self.targets[:, [number]] if self.targets.shape[1] > 1 else self.targets,
            start=self.start[number] if self.start is not None and stacked else self.start,
            scatter=None,
        )

    def centred(self) -> tuple[Floats, Floats]:
        """Donors and targets with the intercept, if one is asked for, taken out."""
        if not self.intercept:
            return self.donors, self.targets
        mean = np.full((1, len(self.targets)), 1 / len(self.targets))
        return self.donors - mean @ self.donors, self.targets - mean @ self.targets


@attrs.frozen(eq=False)
class Weights:
    """The (n, k) weights, as `basis` alone or factored as `basis @ coefficients`.

    Factoring keeps many targets cheap. With `own`, the product's entry for a target's own
    column counts as zero, and targets outside the pool may promise that only their first `used`
    coefficients are not zero. `intercept` (k,) is filled in for the learner. `gap` bounds the
    distance of the objective from its minimum, `penalty` is the zeta that was used, `degrees`
    the parameters spent per target, and `inverse` (m, m) the regularised inverse of
    `donors @ donors.T` for learners that offer "linear". `tuning` holds what the learner chose for
    itself, by name: it is reported, and replications find it in `previous`.
    """

    basis: Floats
    coefficients: Floats | None = None
    own: Index | None = None
    intercept: Floats | None = None
    converged: bool = True
    gap: float | None = None
    penalty: float = 0.0
    degrees: float = 0.0
    inverse: Floats | None = None
    subspace: Subspace | None = None
    notes: tuple[str, ...] = ()
    used: int | None = None
    tuning: Mapping[str, float] = attrs.field(factory=dict)

    @functools.cached_property
    def self_weights(self) -> Floats:
        """(k,): the entries of the product that `own` removes."""
        assert self.own is not None and self.coefficients is not None
        inside, entries = self.own >= 0, np.zeros(len(self.own))
        own = self.basis[self.own[inside]], self.coefficients.T[inside]
        entries[inside] = np.einsum("kq,kq->k", *own)
        return entries

    def _expand(self, values: Floats) -> Floats:
        """`coefficients.T @ values`, skipping the zeros that `used` promises."""
        if self.coefficients is None:
            return values
        if self.own is None or self.used is None:
            return self.coefficients.T @ values
        product, inside = self.coefficients[: self.used].T @ values[: self.used], self.own >= 0
        product[inside] = self.coefficients.T[inside] @ values
        return product

    def apply(self, values: Floats) -> Floats:
        """Combine the donors' (n, p) values into the targets' (k, p)."""
        mixed = self._expand(self.basis.T @ values)
        if self.own is not None:
            inside = (self.own >= 0).nonzero()[0]
            mixed[inside] -= self.self_weights[inside, None] * values[self.own[inside]]
        return mixed

    @property
    def targets(self) -> int:
        """k."""
        return int((self.basis if self.coefficients is None else self.coefficients).shape[1])

    def mix(self, shares: Floats) -> Floats:
        """(n,): the weights that build the targets' combination with (k,) shares."""
        mixed = self.basis @ (shares if self.coefficients is None else self.coefficients @ shares)
        if self.own is not None:
            inside = self.own >= 0
            mixed[self.own[inside]] -= (self.self_weights * shares)[inside]
        return mixed

    def dense(self, targets: Index | None = None) -> Floats:
        """The (n, k) matrix, or some of its columns."""
        chosen = slice(None) if targets is None else targets
        if self.coefficients is None:
            columns: Floats = self.basis[:, chosen]
            return columns
        matrix: Floats = self.basis @ self.coefficients[:, chosen]
        if self.own is not None:
            own = self.own[chosen]
            matrix[own[own >= 0], (own >= 0).nonzero()[0]] = 0.0
        return matrix

    @functools.cached_property
    def squared_norms(self) -> Floats:
        """(k,): each target's sum of squared weights."""
        factor = self.basis if self.coefficients is None else self.coefficients
        images = factor.T if self.coefficients is None else self._expand(self.basis.T @ self.basis)
        norms: Floats = np.einsum("kq,qk->k", images, factor)
        if self.own is not None:
            np.maximum(norms - self.self_weights**2, 0.0, out=norms)
        return norms


class WeightLearner(Component):
    """Learns weights on donors."""

    kind: ClassVar[str] = "weight_learner"

    @abstractmethod
    def learn(self, problem: WeightProblem) -> Weights:
        """Weights for targets that are not among the donors."""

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
        whole = self(attrs.evolve(problem, targets=problem.targets[:, shared], own=None))
        matrix = np.zeros((count, len(outside)))
        matrix[:, shared] = whole.dense()
        converged, notes = whole.converged, dict.fromkeys(whole.notes)
        for target in (~outside).nonzero()[0]:
            rest = np.delete(np.arange(count), problem.own[target])
            found = self(attrs.evolve(problem.among(rest, target), previous=whole))
            matrix[:, target] = 0.0
            matrix[rest, target] = found.dense()[:, 0]
            converged &= found.converged
            notes.update(dict.fromkeys(found.notes))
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
        stacks = Trait.STACKS in self.traits() and self.keeps_shortcut("offers", "learn_together")
        problem = problem if stacks else attrs.evolve(problem, scatter=None)
        if (stacks or problem.donors.ndim == 2) and self.keeps_shortcut("learn_together", "learn"):
            found = self.learn_together(problem, counts, donors is not None)
        else:
            found = WeightLearner.learn_together(self, problem, counts, donors is not None)
        converged = np.ones(len(counts), bool)
        for number in np.isnan(found[:, 0]).nonzero()[0].tolist():
            kept = np.arange(counts.shape[1]).repeat(counts[number].astype(np.intp))
            own = problem.unstacked(number)
            if donors is None:
                one = self(attrs.evolve(own, donors=own.donors[kept], targets=own.targets[kept]))
                found[number] = one.dense()[:, 0]
            else:
                one = self(own.among(kept, 0))
                found[number] = np.bincount(kept, one.dense()[:, 0], found.shape[1])
            converged[number] = one.converged
        return found, converged

    def learn_together(self, problem: WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        """Override this, and offer "batched", to solve the resamples of `relearn` at once.

        Rows left NaN are solved one by one.
        """
        return np.full((len(counts), problem.donors.shape[-1]), np.nan)

    def __call__(self, problem: WeightProblem) -> Weights:
        """Learn, check, and add the intercept."""
        if problem.own is None:
            found = self.learn(problem)
        elif self.keeps_shortcut("learn_leaving_out", "learn"):
            found = self.learn_leaving_out(problem)
        else:
            found = WeightLearner.learn_leaving_out(self, problem)
        if not isinstance(found, Weights):
            raise self.fault("something other than Weights")
        basis, factor = found.basis, found.coefficients
        wanted = (problem.donors.shape[1], problem.targets.shape[1])
        shape = basis.shape if factor is None else basis.shape[:1] + factor.shape[1:]
        if shape != wanted:
            raise self.fault(f"weights of shape {shape} where {wanted} was due")
        if not np.isfinite(basis.sum() + (0.0 if factor is None else factor.sum())):
            raise self.fault("NaN or infinite weights")
        if not problem.intercept:
            return found
        mean = np.full(len(problem.donors), 1 / len(problem.donors))
        levels = found.apply((mean @ problem.donors)[:, None])[:, 0]
        return attrs.evolve(found, intercept=mean @ problem.targets - levels)
