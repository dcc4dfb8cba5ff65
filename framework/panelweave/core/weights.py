"""The problem of expressing targets as combinations of donors, and its answer."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from panelweave.core.subspace import Subspace
from panelweave.numerics.arrays import Floats, Index, Names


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
