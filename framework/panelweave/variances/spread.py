"""Estimated variances with their degrees of freedom, and the intervals that they give."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from panelweave.core.counterfactual import Patch
from panelweave.estimands.target import Target
from panelweave.numerics.arrays import Floats
from panelweave.variances.inference import Inference


@attrs.frozen(eq=False)
class Spread:
    """Estimated variances, and the degrees of freedom of those estimates."""

    variance: Floats
    degrees: Floats | float = np.inf

    def __add__(self, other: Spread) -> Spread:
        """The sum of independent errors, on Satterthwaite's degrees of freedom."""
        total = self.variance + other.variance
        share = self.variance / np.where(total > 0, total, 1.0)
        inverse_degrees = share**2 / self.degrees + (1 - share) ** 2 / other.degrees
        return Spread(total, 1 / np.maximum(inverse_degrees, 1e-4))


def cell_intervals(
    target: Target, spreads: Mapping[Patch, Spread], level: float, how: str, notes: Sequence[str]
) -> Inference:
    """Student's intervals for rows that are single cells, from each patch's (rows, h) spread."""
    variance, degrees = np.full((2, target.functional.size), [[np.nan], [1.0]])
    for term in target.functional.terms:
        spread, near = spreads[term.patch], slice(len(term.columns))
        variance[term.keys] = spread.variance[:, near]
        degrees[term.keys] = np.broadcast_to(spread.degrees, spread.variance.shape)[:, near]
    se, degrees = np.sqrt(variance[target.keys]), degrees[target.keys]
    return Inference.from_se(target.estimates, se, level, how, degrees=degrees, notes=notes)
