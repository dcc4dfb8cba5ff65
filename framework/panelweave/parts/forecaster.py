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
    """A forecaster's answer for r series, h steps ahead. Only `mean` is required.

    Parameters
    ----------
    mean
        (h, r) point forecasts.
    covariance
        (h, r, r): that of the future around its conditional mean.
    notes
        Warnings, as clauses that the method puts into a sentence.
    estimation, degrees
        (h, r, r): the covariance of the error from estimated parameters; its degrees of freedom.
    sensitivity
        (h, r, p, r): the forecasts' derivative in the last p rows, the latest first.
    facts
        Single values that describe the fit. A `cycle` of None says that none was used.
    misses
        (T, r): the error of forecasting each row one step ahead without it, or NaN.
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
    """A (T, r) series with straight lines across its rows of NaN."""
    known = ~np.isnan(series).any(axis=1)
    if known.all():
        return series
    steps = np.arange(len(series))
    return np.column_stack([np.interp(steps, steps[known], column[known]) for column in series.T])


class ForecasterTrait(Capability):
    """What a forecaster can declare in `offers`."""

    GAPS = "gaps", "Takes unknown rows as NaN, not interpolated"
    LINEARISED = "linearised", "Gives `covariance`, `estimation` and `sensitivity`"
    TREND = "trend", "Takes the series to move around a smooth trend"
    SEASONAL = "seasonal", "Cannot work without a cycle"
    SEPARATE = "separate", "Forecasts each series from its own past, however many"


class Forecaster(Component):
    """Forecasts a (T, r) series whose rows are one calendar step apart: the slot `forecaster`.

    Define `forecast`. Calling a forecaster checks its answer.

    Examples
    --------
    >>> import numpy as np, panelweave as pw
    >>> class Mean(pw.Forecaster):
    ...     name = "mean"
    ...     def forecast(self, series, horizon, cycle):
    ...         return pw.Forecast(np.tile(series.mean(axis=0), (horizon, 1)))
    >>> Mean()(np.array([[1.0], [3.0]]), 2).mean.tolist()
    [[2.0], [2.0]]
    """

    kind: ClassVar[str] = "forecaster"

    @abstractmethod
    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> Forecast:
        """Steps 1 to `horizon`. `cycle` is the length of the panel's season, if it has one."""

    def __call__(self, series: Floats, horizon: int, cycle: int | None = None) -> Forecast:
        """Forecast and check."""
        given = series if ForecasterTrait.GAPS in self.traits() else interpolated(series)
        forecast = self.forecast(given.copy(), horizon, cycle)
        if not isinstance(forecast, Forecast):
            raise self.fault("something other than a Forecast")
        width = series.shape[1]
        if (shape := np.shape(forecast.mean)) != (horizon, width):
            raise self.fault(f"forecasts of shape {shape} where {(horizon, width)} was due")
        if not np.isfinite(forecast.mean).all():
            raise self.fault("NaN or infinite forecasts")
        matrices = forecast.covariance, forecast.estimation
        if any(matrix is not None and matrix.shape != (*shape, width) for matrix in matrices):
            raise self.fault(f"a covariance whose shape is not {(*shape, width)}")
        if forecast.misses is not None and forecast.misses.shape != series.shape:
            raise self.fault(f"`misses` whose shape is not {series.shape}")
        if ForecasterTrait.LINEARISED in self.traits() and any(
            term is None for term in (*matrices, forecast.sensitivity)
        ):
            raise self.fault('no `covariance`, `estimation` or `sensitivity`, though "linearised"')
        return forecast
