"""The problem of expressing targets as combinations of donors, and its answer."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from panelweave.core.block import Block
from panelweave.core.panel import Panel
from panelweave.core.subspace import Subspace
from panelweave.numerics.arrays import Flags, Floats, Index, Names


@attrs.frozen(eq=False)
class Characteristics:
    """Columns that describe units before treatment: a problem's `baseline` or `predictors`.

    Parameters
    ----------
    names
        The P columns.
    donors
        (n, P) values, in the order of the problem's donors.
    treated
        (r, P) values of the units that are to be matched.
    shares
        (r,) if the problem's one target is this weighted mean of them; None if each is a target.
    """

    names: tuple[str, ...]
    donors: Floats
    treated: Floats
    shares: Floats | None = None

    @property
    def targets(self) -> Floats:
        """(k, P): the values of the problem's targets."""
        return self.treated if self.shares is None else self.shares[None] @ self.treated

    def among(self, donors: Index | slice, targets: Index | Flags) -> Characteristics:
        """The values of some donors and targets."""
        treated = self.treated[targets] if self.shares is None else self.treated
        return attrs.evolve(self, donors=self.donors[donors], treated=treated)


@attrs.frozen(eq=False)
class WeightProblem:
    """What a method asks of a learner: find w and c with `donors @ w + c` near each target.

    Parameters
    ----------
    donors, targets
        (m, n) and (m, k): m observations of n donors and of k targets.
    intercept, sum_to_one
        Whether c is free, and whether each target's weights must sum to one.
    penalty
        The zeta in the objective `mean(error^2) + zeta^2 |w|^2`, if the method has one.
    noise
        The outcome's noise level, for tolerances.
    names, ids
        Donor j is called `names[ids[j]]`.
    previous, start
        In a refit: the first fit's answer, whose tuning should be kept, and (n,) starting weights.
    own
        (k,): each target's place among the donors, or -1. No target may be its own donor.
    scatter
        Optional, for resamples with an intercept: the `scatters` of the centred donors, (B, m, m),
        or if observations are resampled, of the donors' gaps to the target, (B, n, n).
    weighs_periods
        True for time weights: the donors are periods, and `ids` are their columns in the panel.
    periods
        (m,): the observations' columns in the panel, where the observations are periods.
    baseline, predictors
        The units' characteristics, where the donors are units and the data has these roles.

    Notes
    -----
    B resamples with data of their own form a stack: `donors` is (B, m, n), `targets` (m, B), and
    `start` may be (B, n). Only `learn_together` of a learner that offers "stacks" is given a
    stack or a `scatter`.

    Examples
    --------
    >>> import numpy as np, panelweave as pw
    >>> problem = pw.WeightProblem(np.eye(2), np.array([[0.25], [0.75]]))
    >>> pw.WeightLearner.build("simplex")(problem).dense().round(2).tolist()
    [[0.25], [0.75]]
    """

    donors: Floats
    targets: Floats
    intercept: bool = False
    sum_to_one: bool = False
    penalty: float | None = None
    noise: float = 0.0
    names: Names | None = None
    ids: Index | None = None
    previous: Weights | None = None
    start: Floats | None = None
    own: Index | None = None
    scatter: Floats | None = None
    weighs_periods: bool = False
    periods: Index | None = None
    baseline: Characteristics | None = None
    predictors: Characteristics | None = None

    def with_characteristics(
        self, panel: Panel, block: Block, shares: Floats | None = None
    ) -> WeightProblem:
        """This problem with the `baseline` and `predictors` of a block's donors and rows.

        Give the rows' (r,) `shares` if the one target is their weighted mean.
        """
        roles: dict[str, Any] = {
            role: Characteristics(
                getattr(panel.labels, role), values[block.donors], values[block.rows], shares
            )
            for role in ("baseline", "predictors")
            if (values := getattr(panel, role)) is not None
        }
        return attrs.evolve(self, **roles) if roles else self

    def for_targets(self, targets: Index | Flags) -> WeightProblem:
        """The problem of some targets, which are taken to be outside the pool of donors."""
        return self._part(slice(None), targets)

    def among(self, donors: Index, target: int | np.integer) -> WeightProblem:
        """The problem of one target on some of the donors, which may repeat."""
        return self._part(donors, np.array([target]))

    def _part(self, donors: Index | slice, targets: Index | Flags) -> WeightProblem:
        start = None if self.start is None else self.start[donors]
        return attrs.evolve(
            self,
            donors=self.donors.T[donors].T,
            targets=self.targets[:, targets],
            ids=None if self.ids is None else self.ids[donors],
            start=start if start is not None and start.any() else None,
            own=None,
            baseline=self.baseline and self.baseline.among(donors, targets),
            predictors=self.predictors and self.predictors.among(donors, targets),
        )

    def unstacked(self, number: int) -> WeightProblem:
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
    """A learner's answer: (n, k) weights, and what it has to report about them.

    Parameters
    ----------
    basis, coefficients
        The weights, as `basis` alone or as `basis @ coefficients`, which keeps many targets cheap.
    own, used
        With the problem's `own`, the product's entry for a target's own column counts as zero.
        Targets outside the pool may promise that only their first `used` coefficients are not zero.
    intercept
        (k,), filled in for the learner.
    converged, gap
        Whether the solver finished, and a bound on the objective's distance from its minimum.
    penalty, degrees
        The zeta that was used, and the parameters spent per target.
    inverse, inverse_root
        From learners that offer "linear": the (m, m) regularised inverse of `donors @ donors.T`,
        or to save memory a thin R with `R @ R.T` equal to it.
    subspace
        The decomposition behind the weights, if any.
    notes
        Warnings, as clauses that the method puts into a sentence.
    tuning
        What the learner chose for itself, by name. It is reported, and refits get it back.
    tables
        Pairs of a table's name and some of its rows, for the result.
    influence
        For closed-form variances, if weights on units come from a model of them. It maps the
        donors' (n, p) values to how far each donor, (n, p), and each treated unit, (r, p), moves
        their weighted sum.

    Examples
    --------
    >>> import numpy as np, panelweave as pw
    >>> pw.Weights(np.array([[0.25], [0.75]])).apply(np.array([[4.0], [8.0]])).tolist()
    [[7.0]]
    """

    basis: Floats
    coefficients: Floats | None = None
    own: Index | None = None
    intercept: Floats | None = None
    converged: bool = True
    gap: float | None = None
    penalty: float = 0.0
    degrees: float = 0.0
    _inverse: Floats | None = None
    subspace: Subspace | None = None
    notes: tuple[str, ...] = ()
    used: int | None = None
    tuning: Mapping[str, float] = attrs.field(factory=dict)
    tables: tuple[tuple[str, Mapping[str, Any]], ...] = ()
    influence: Callable[[Floats], tuple[Floats, Floats]] | None = None
    inverse_root: Floats | None = None

    @property
    def inverse(self) -> Floats | None:
        """The (m, m) regularised inverse, in whichever form it was given."""
        root = self.inverse_root
        return self._inverse if root is None else root @ root.T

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
        used = None if self.own is None else self.used
        product: Floats = self.coefficients[:used].T @ values[:used]
        if self.own is not None and used is not None:
            inside = self.own >= 0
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
        """The number of targets, k."""
        return int((self.basis if self.coefficients is None else self.coefficients).shape[1])

    def mix(self, shares: Floats) -> Floats:
        """(n,): the weights that build the targets' combination with (k,) shares."""
        combined = shares if self.coefficients is None else self.coefficients @ shares
        mixed: Floats = self.basis @ combined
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
