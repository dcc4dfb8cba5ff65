"""An estimand evaluated on one fit."""

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand, EstimandTrait, Functional, ratio
from panelweave.numerics.arrays import Floats, Index


@attrs.frozen(eq=False)
class Target:
    """One estimand on one fit: the `estimates` of the rows with `keys`, and the means' `mass`."""

    estimand: Estimand
    functional: Functional
    mass: Floats
    keys: Index
    estimates: Floats

    @classmethod
    def of(cls, estimand: Estimand, panel: Panel, counterfactual: Counterfactual) -> "Target":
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
        if self.functional.finish is not None:
            return np.full(len(self.keys), len(np.unique(members)))
        return np.bincount(keys, minlength=self.functional.size)[self.keys]
