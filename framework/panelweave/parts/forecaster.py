"""The Forecaster interface: carry a multivariate series past its end."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from panelweave.numerics.arrays import Floats
from panelweave.parts.component import Capability, Component


@attrs.frozen(eq=False)
class Forecast:
    """The (h, r) point forecasts. All else is optional.

    `covariance` (h, r, r) is that of the future around its conditional mean. `estimation`
    (h, r, r) is that of the forecasts' error from estimated parameters, on `degrees` of freedom,
    and `sensitivity` (h, r, p, r) is their derivative in the last p rows, the latest first.
    `facts` are single values that describe the fit; a `cycle` of None says that it was not used.
    `misses` (T, r) are the errors of forecasting each row one step ahead without it, or NaN.
    """

    mean: Floats
    covariance: Floats | None = None
    notes: tuple[str, ...] = ()
    estimation: Floats | None = None
    sensitivity: Floats | None = None
    degrees: float = np.inf
    facts: Mapping[str, Any] = attrs.field(factory=dict)
    misses: Floats | None = None


def interpolated(series: Floats) -> Floats:
    """The series with straight lines across its rows of NaN."""
    known = ~np.isnan(series).any(axis=1)
    if known.all():
        return series
    steps = np.arange(len(series))
    return np.column_stack([np.interp(steps, steps[known], each[known]) for each in series.T])


class ForecasterTrait(Capability):
    """What a forecaster can declare in `offers`."""

    GAPS = "gaps", "Takes unknown rows as NaN, not interpolated"
    LINEARISED = "linearised", "Gives `covariance`, `estimation` and `sensitivity`"
    TREND = "trend", "Takes the series to move around a smooth trend"
    SEASONAL = "seasonal", "Cannot work without a cycle"
    SEPARATE = "separate", "Forecasts each series from its own past, however many"


class Forecaster(Component):
    """Forecasts a (T, r) series whose rows are one calendar step apart."""

    kind: ClassVar[str] = "forecaster"

    @abstractmethod
    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> Forecast:
        """Steps 1 to `horizon`. `cycle` is the length of the panel's season, if it has one."""

    def __call__(self, series: Floats, horizon: int, cycle: int | None = None) -> Forecast:
        """Forecast and check."""
        given = series if ForecasterTrait.GAPS in self.traits() else interpolated(series)
        found = self.forecast(given.copy(), horizon, cycle)
        if not isinstance(found, Forecast):
            raise self.fault("something other than a Forecast")
        width = series.shape[1]
        if (shape := np.shape(found.mean)) != (horizon, width):
            raise self.fault(f"forecasts of shape {shape} where {(horizon, width)} was due")
        if not np.isfinite(found.mean).all():
            raise self.fault("NaN or infinite forecasts")
        matrices = found.covariance, found.estimation
        if any(each is not None and each.shape != (*shape, width) for each in matrices):
            raise self.fault(f"a covariance whose shape is not {(*shape, width)}")
        if found.misses is not None and found.misses.shape != series.shape:
            raise self.fault(f"`misses` whose shape is not {series.shape}")
        if ForecasterTrait.LINEARISED in self.traits() and any(
            m is None for m in (*matrices, found.sensitivity)
        ):
            raise self.fault('no `covariance`, `estimation` or `sensitivity`, though "linearised"')
        return found
