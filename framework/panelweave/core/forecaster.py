"""The Forecaster interface: carry a multivariate series past its end."""

from abc import abstractmethod
from typing import ClassVar

import attrs
import numpy as np

from panelweave.core.component import Component
from panelweave.numerics.arrays import Floats


@attrs.frozen(eq=False)
class Forecast:
    """The (h, r) point forecasts and, where there is one, their errors' (h, r, r) covariance."""

    mean: Floats
    covariance: Floats | None = None
    notes: tuple[str, ...] = ()


class Forecaster(Component):
    """Forecasts a (T, r) series."""

    kind: ClassVar[str] = "forecaster"

    @abstractmethod
    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> Forecast:
        """Steps 1 to `horizon`. `cycle` is the length of the panel's season, if it has one."""

    def __call__(self, series: Floats, horizon: int, cycle: int | None = None) -> Forecast:
        """Forecast and check."""
        found = self.forecast(series, horizon, cycle)
        if found.mean.shape != (wanted := (horizon, series.shape[1])):
            raise self.fault(f"forecasts of shape {found.mean.shape} where {wanted} was due")
        if not np.isfinite(found.mean).all():
            raise self.fault("NaN or infinite forecasts")
        return found
