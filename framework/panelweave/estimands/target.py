"""An estimand evaluated on one fit."""

import functools

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.functional import Functional, Term, base_column, ratio
from panelweave.estimands.interface import Estimand, EstimandTrait, Rescaling
from panelweave.numerics.arrays import Flags, Floats, Index


@attrs.frozen(eq=False)
class Target:
    """One estimand on one fit: the `estimates` of the rows with `keys`, and the means' `mass`.

    `base` marks the rows that are a base period: zero by construction, and so without an interval.
    """

    estimand: Estimand
    functional: Functional
    mass: Floats
    keys: Index
    estimates: Floats
    base: Flags = attrs.Factory(lambda self: _base_rows(self), takes_self=True)

    @classmethod
    def of(cls, estimand: Estimand, panel: Panel, counterfactual: Counterfactual) -> Target:
        """Evaluate an estimand on a method's counterfactual."""
        estimand = estimand.resolved(panel, counterfactual)
        functional = estimand.define(panel, counterfactual)
        top, mass = functional.sums(panel)
        if not np.isfinite(top).all():
            raise estimand.fault("terms that are NaN or infinite")
        means, treated = ratio(top, mass), panel.y[panel.pattern.treated]
        np.abs(treated, out=treated)
        # A row that is zero by construction must not have its rounding tested against zero.
        means[np.abs(means) <= 1e-14 * np.fmax.reduce(treated, axis=None, initial=0.0)] = 0.0
        values = functional.finished(mass, means)
        known = np.isfinite(values)
        if not known.any():
            raise PanelweaveError(
                f"The estimand {estimand.name!r} has no cell to average: every cell that it "
                "covers is missing, has zero weight or is not identified. "
                + " ".join(counterfactual.notes[:3])
            )
        keys = (known | (EstimandTrait.FULL_GRID in estimand.traits())).nonzero()[0]
        return cls(estimand, functional, mass, keys, values[keys])

    def shifted(self, scale: Rescaling | None) -> Target:
        """The target on which inference is done, for an estimand with this rescaling."""
        return self if scale is None else attrs.evolve(self, estimates=self.estimates + scale.shift)

    def report(self, means: Floats) -> Floats:
        """The reported rows, from means by key on the last axis."""
        return self.functional.finished(self.mass, means)[..., self.keys]

    def support(self, panel: Panel) -> Index:
        """How many units, or clusters, each reported row averages over."""
        groups = np.arange(len(panel.y)) if panel.clusters is None else panel.clusters
        width, pairs = int(groups.max()) + 1, []
        for term in self.functional.terms:
            codes = term.keys * width + groups[term.patch.block.rows, None]
            pairs.append(codes[term.mass() > 0])
        keys, members = np.divmod(np.unique(np.concatenate(pairs)), width)
        if EstimandTrait.COMPARES in self.estimand.traits():
            return np.full(len(self.keys), np.unique(keys, return_counts=True)[1].min())
        if self.functional.finish is not None:
            return np.full(len(self.keys), len(np.unique(members)))
        return np.bincount(keys, minlength=self.functional.size)[self.keys]


def _base_rows(target: Target) -> Flags:
    """Rows that are zero, and all of whose cells lie in the column that has all the time weight."""
    zero: Flags = target.estimates == 0
    if target.functional.finish is not None or not zero.any():
        return np.zeros(len(zero), bool)
    base = functools.cache(base_column)

    def mass_elsewhere(term: Term) -> Floats:
        elsewhere = np.where(term.columns[None] == base(term.patch), 0.0, 1.0)
        return np.where(term.collapse(elsewhere) == 0, 0.0, term.mass())

    in_doubt = np.zeros(target.functional.size, bool)
    in_doubt[target.keys[zero]] = True
    terms = tuple(term for term in target.functional.terms if in_doubt[term.keys].any())
    elsewhere = attrs.evolve(target.functional, terms=terms).by_key(mass_elsewhere)
    return zero & (elsewhere[target.keys] == 0)
