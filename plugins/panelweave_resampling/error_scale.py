"""The size of error to expect of a fit, learnt from how the placebos' errors grew."""

import attrs
import numpy as np

from panelweave.toolkit import Floats, known_mean


@attrs.frozen(eq=False)
class ErrorPredictors:
    """What is known of some fits before treatment, each (fits, rows of an estimand).

    Three things foretell how far off a fit will be. `noise` is how much its units and its gap to
    the counterfactual move. `size` is how far its units lie above the controls, where noise goes
    with level, and zero elsewhere. `lean` is the error if its recent gap simply lasted.
    The plain `level` above the controls and the root mean square gap, `misfit`, are for the reader.
    """

    noise: Floats
    size: Floats
    lean: Floats
    level: Floats
    misfit: Floats

    def __getitem__(self, fits: slice) -> ErrorPredictors:
        return ErrorPredictors(*(values[fits] for values in attrs.astuple(self, recurse=False)))


@attrs.frozen(eq=False)
class ErrorScale:
    """How the placebos' errors grew with each predictor, for each row of an estimand."""

    per_noise: Floats
    per_size: Floats
    per_lean: Floats

    @classmethod
    def of(cls, errors: Floats, predictors: ErrorPredictors, degrees: float) -> ErrorScale:
        """From (placebos, rows) errors. Over their expected sizes, they have mean square one."""
        ratios, sizes = errors / predictors.noise, predictors.size / predictors.noise
        leverage = known_mean(sizes**2 + 0 * ratios, 0)
        leverage = np.where(leverage > 1e-12, leverage, np.inf)
        slope = known_mean(sizes * ratios, 0) / leverage
        # The slope is itself uncertain, which matters for a fit far from the placebos' levels.
        slope_variance = known_mean((ratios - slope * sizes) ** 2, 0) / leverage / degrees
        slope = np.sqrt(slope**2 + slope_variance)
        unscaled = cls(np.sqrt(known_mean(ratios**2, 0)), slope, np.ones(len(slope)))
        expected = unscaled.expected(predictors)
        factor = np.sqrt(known_mean((errors / np.where(expected > 0, expected, 1.0)) ** 2, 0))
        return cls(unscaled.per_noise * factor, slope * factor, factor)

    def expected(self, predictors: ErrorPredictors) -> Floats:
        """(fits, rows): the size of error to expect."""
        drift = np.hypot(self.per_size * predictors.size, self.per_lean * predictors.lean)
        return np.hypot(self.per_noise * predictors.noise, drift)
