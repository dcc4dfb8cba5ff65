"""The chance that a test finds an effect, from how the same test behaved in backtests."""

import attrs
import numpy as np
from scipy import special
lazy from scipy import optimize

from panelweave.numerics.arrays import Floats
from panelweave.resampling.fit import Alternative


@attrs.frozen(eq=False)
class Power:
    """A test whose margin will be one of `margins`, with errors of `spread` margins.

    The spread was measured on few backtests, so errors follow Student's law with `degrees`.
    """

    margins: Floats
    spread: float
    degrees: float
    alternative: Alternative

    def at(self, effects: Floats) -> Floats:
        """The chance of rejecting at effects of these sizes, in the direction that is tested."""
        reach = effects[:, None] / self.margins.clip(1e-300)
        signs = (1, -1) if self.alternative == "two-sided" else (1,)
        with np.errstate(over="ignore"):
            scores = [(sign * reach - 1) / max(self.spread, 1e-9) for sign in signs]
        chances = special.stdtr(self.degrees, scores).sum(axis=0) * np.isfinite(self.margins)
        return np.asarray(chances.mean(axis=1))

    def detectable(self, power: float) -> float:
        """The smallest effect with this power; infinite if unbounded intervals rule it out."""

        def excess(effect: float) -> float:
            return float(self.at(np.array([effect]))[0]) - power

        if (bounded := np.isfinite(self.margins)).mean() <= power:
            return np.inf
        if excess(0.0) >= 0 or not (high := float(self.margins[bounded].max())):
            return 0.0
        while excess(high) < 0:
            high *= 2
        return float(optimize.brentq(excess, 0.0, high, xtol=1e-13 * high))
