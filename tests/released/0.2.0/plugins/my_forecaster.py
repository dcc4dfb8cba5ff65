"""A panelweave plugin."""

import numpy as np
import pydantic

import panelweave as pw


class MyForecaster(pw.Forecaster):
    """The mean of the last few values."""

    name = "my_forecaster"

    window: int = pydantic.Field(3, ge=1, description="How many values to average.")

    def forecast(self, series: np.ndarray, horizon: int, cycle: int | None) -> pw.Forecast:
        return pw.Forecast(np.tile(series[-self.window :].mean(axis=0), (horizon, 1)))


@pw.hookimpl
def panelweave_forecasters() -> list[type]:
    return [MyForecaster]
