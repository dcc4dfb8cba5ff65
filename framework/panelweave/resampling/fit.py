"""A fit that can be repeated on a resampled panel."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.resample import Resample
from panelweave.estimands.interface import ratio
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags, Floats
from panelweave.resampling.batching import Batch, Composite, takes_batches

Alternative = Literal["two-sided", "less", "greater"]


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
        return able and MethodTrait.BATCHED in self.method.traits()

    def refit(self, panel: Panel) -> Counterfactual:
        """The whole method again on another panel, with this fit's tuning."""
        asked = self.request
        again = Request(asked.effects, asked.arms, asked.horizon, False, self.counterfactual)
        return self.method(panel, again)

    def repeat(self, panel: Panel, targets: Sequence[Target]) -> tuple[Floats, bool]:
        """The targets' rows on another panel, end to end, and whether the refit converged."""
        refitted = self.refit(panel)
        rows = [
            target.report(ratio(*target.estimand.define(panel, refitted).sums(panel)))
            for target in targets
        ]
        return np.concatenate(rows), refitted.converged

    def repeat_together(
        self, resamples: Sequence[Resample], targets: Sequence[Target]
    ) -> tuple[Floats, Flags] | None:
        """What `repeat` gives for each resample, in one batch; None if the method cannot.

        The rows of a resample that the method refuses are NaN.
        """
        batch = Batch.of(self.method, self.panel, self.counterfactual, resamples)
        estimands = [target.estimand for target in targets]
        if batch is None or (means := batch.means(estimands)) is None:
            return None
        rows = np.hstack([target.report(own) for target, own in zip(targets, means, strict=True)])
        rows[~batch.served], converged = np.nan, batch.converged
        for number in (~batch.served).nonzero()[0].tolist():
            with suppress(PanelweaveError):
                panel = resamples[number].of(self.panel)
                rows[number], converged[number] = self.repeat(panel, targets)
        return rows, converged
