"""A fit that can be repeated on a resampled panel."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import attrs
import numpy as np

from panelweave.core.batching import Batch, Composite, takes_batches
from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.estimand import Estimand, Functional, ratio
from panelweave.core.method import Method, Request
from panelweave.core.panel import Panel
from panelweave.core.sampling import Resample
from panelweave.core.traits import Trait
from panelweave.numerics.arrays import Flags, Floats, Index

Alternative = Literal["two-sided", "less", "greater"]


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
        keys = (known | (Trait.FULL_GRID in estimand.traits())).nonzero()[0]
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


@attrs.frozen(eq=False)
class Fit:
    """A method's counterfactual on a panel, with the settings that inference needs."""

    method: Method
    panel: Panel
    request: Request
    counterfactual: Counterfactual
    level: float = 0.95
    seed: int = 0
    jobs: int = 1
    progress: bool = False
    alternative: Alternative = "two-sided"

    @property
    def batches(self) -> bool:
        """Whether `repeat_together` gains from large batches."""
        able = isinstance(self.method, Composite) or takes_batches(self.method, self.panel)
        return able and Trait.BATCHED in self.method.traits()

    def refit(self, panel: Panel) -> Counterfactual:
        """The whole method again on another panel, with this fit's tuning."""
        asked = self.request
        again = Request(asked.effects, asked.arms, asked.horizon, False, self.counterfactual)
        return self.method(panel, again)

    def repeat(self, panel: Panel, targets: Sequence[Target]) -> tuple[Floats, bool]:
        """The targets' rows on another panel, end to end, and whether the refit converged."""
        found = self.refit(panel)
        rows = [
            target.report(ratio(*target.estimand.define(panel, found).sums(panel)))
            for target in targets
        ]
        return np.concatenate(rows), found.converged

    def repeat_together(
        self, resamples: Sequence[Resample], targets: Sequence[Target]
    ) -> tuple[Floats, Flags] | None:
        """What `repeat` gives for each resample, in one batch; None if the method cannot.

        The rows of a resample that the method refuses are NaN.
        """
        batch = Batch.of(self.method, self.panel, self.counterfactual, resamples)
        if batch is None or (means := batch.means([each.estimand for each in targets])) is None:
            return None
        rows = np.hstack([each.report(own) for each, own in zip(targets, means, strict=True)])
        rows[~batch.served], converged = np.nan, batch.converged
        for number in (~batch.served).nonzero()[0].tolist():
            with suppress(PanelweaveError):
                panel = resamples[number].of(self.panel)
                rows[number], converged[number] = self.repeat(panel, targets)
        return rows, converged
