"""Forecasts of each unit from its own path, which a forecaster may set beside the factors'."""

from typing import Protocol, Self, runtime_checkable

import attrs
import numpy as np

from panelweave.core.counterfactual import Patch
from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.parts.forecaster import Forecaster, interpolated


@attrs.frozen(eq=False)
class UnitForecast:
    """A second forecast of n units, h steps ahead, for a pattern that a few factors would miss.

    Parameters
    ----------
    weight
        Its share of the final forecast. The factors' forecast has the rest.
    mean
        (n, h) point forecasts.
    estimation, shocks, degrees
        (n, h) variances of the error in the conditional mean, and of the outcome around that
        mean; and their degrees of freedom.
    gap
        Set by `of`: `mean` less the factors' forecast.
    """

    weight: float
    mean: Floats
    estimation: Floats
    shocks: Floats
    degrees: float
    gap: Floats = attrs.Factory(lambda self: np.zeros(self.mean.shape), takes_self=True)

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        paths: Floats,
        pool: Flags,
        ages: Index,
        by_factors: Floats,
        cycle: int | None,
    ) -> UnitForecast | None:
        """What a forecaster makes of (n, m) complete paths, if it forecasts units at all.

        The rows in the `pool` may inform the others. `ages` (m,) count the steps to the panel's
        end, and `by_factors` (n, h) is the forecast that this one will be mixed with.
        """
        if not isinstance(forecaster, ForecastsUnits):
            return None
        history, lead = np.full((ages[0] - ages[-1] + 1, len(paths)), np.nan), int(ages[-1])
        history[ages[0] - ages] = paths.T
        horizon = lead + by_factors.shape[1]
        own = forecaster.forecast_units(interpolated(history).T, pool, horizon, cycle)
        if own is None:
            return None
        own = own.take((slice(None), slice(lead, None)))
        return attrs.evolve(own, gap=own.mean - by_factors)

    def take(self, cells: Flags | tuple[slice, slice]) -> Self:
        """The forecast of some rows, or of some rows and steps."""
        names = "mean", "estimation", "shocks", "gap"
        return attrs.evolve(self, **{name: getattr(self, name)[cells] for name in names})

    def mixed_into(self, patch: Patch) -> Patch:
        """The patch of the factors' forecast, moved by this one's share of the gap."""
        horizon, shocks = self.gap.shape[1], patch.shock_variance
        steps = np.eye(len(patch.right), horizon, horizon - len(patch.right))
        return attrs.evolve(
            patch,
            left=np.hstack([patch.left, self.weight * self.gap]),
            right=np.hstack([patch.right, steps]),
            # What the factors take for shocks is the pattern that this forecast holds.
            shock_variance=None if shocks is None else (1 - self.weight) * shocks,
        )

    def mixed_variance(self, by_factors: Floats, *, outcome: bool) -> Floats:
        """(n, h): the variance of the mixed forecast. The gap between the two counts as error."""
        own = self.estimation + outcome * self.shocks
        return self.weight * own + (1 - self.weight) * (by_factors + self.weight * self.gap**2)


@runtime_checkable
class ForecastsUnits(Protocol):
    """A forecaster that also looks at the units themselves."""

    def forecast_units(
        self, paths: Floats, pool: Flags, horizon: int, cycle: int | None
    ) -> UnitForecast | None:
        """From (n, T) paths whose columns are a step apart; None if it has nothing to add."""
