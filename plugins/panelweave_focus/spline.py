"""A smooth trend, continued in a straight line, under another forecaster."""

import functools

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats

_MOST_SEGMENTS = 20
_FEWEST_ROWS = 8
_PENALTIES = np.logspace(5, -3, 17)


@functools.lru_cache(maxsize=8)
def _basis(length: int) -> tuple[Floats, Floats, Floats]:
    """Cubic B-splines at each row, their slopes at the last, and their roughness matrix."""
    from scipy.interpolate import BSpline

    segments = min(_MOST_SEGMENTS, length // 2)
    knots = np.arange(-3, segments + 4) * (length - 1) / segments
    splines = BSpline(knots, np.eye(segments + 3), 3)
    bends = np.diff(np.eye(segments + 3), 2, axis=0)
    return splines(np.arange(length)), splines(length - 1, 1), bends.T @ bends * length / segments


class SplineTrend(pw.Forecaster):
    """A penalised spline for each series' trend, and another forecaster for the rest."""

    name = "spline_trend"
    offers = frozenset({pw.ForecasterTrait.TREND})

    forecaster: pw.Forecaster = pw.slot("var", "Forecasts what the trend leaves.")
    penalty: float | None = pydantic.Field(
        None, gt=0, le=1e8, description="The cost of bending; by cross-validation if not given."
    )
    folds: int = pydantic.Field(
        10,
        ge=2,
        le=1000,
        description="How many final blocks are each predicted from the periods before.",
    )

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        trend, ahead = self.trend(series, horizon)
        deviations = self.forecaster(series - trend, horizon, cycle)
        return attrs.evolve(
            deviations, mean=deviations.mean + ahead, estimation=None, sensitivity=None, misses=None
        )

    def trend(self, series: Floats, horizon: int, cap: float = np.inf) -> tuple[Floats, Floats]:
        """The (T, r) trend and its (horizon, r) continuation, with penalties of at most `cap`."""
        if len(series) < _FEWEST_ROWS:
            raise pw.PanelweaveError(
                f"The forecaster {self.name!r} needs {_FEWEST_ROWS} periods, and has "
                f"{len(series)}. Use `var` or `last_value`."
            )
        basis, slopes, roughness = _basis(len(series))
        penalties = np.minimum(self._penalties(series), cap)
        systems = basis.T @ basis + penalties[:, None, None] * roughness
        weights = np.linalg.solve(systems, (series.T @ basis)[:, :, None])[:, :, 0].T
        trend = basis @ weights
        trend += (series - trend).mean(axis=0)
        return trend, trend[-1] + np.arange(1, horizon + 1)[:, None] * (slopes @ weights)

    def _penalties(self, series: Floats) -> Floats:
        """(r,): for each series, the penalty that best predicts blocks of sqrt(T) rows ahead."""
        if self.penalty is not None:
            return np.full(series.shape[1], self.penalty)
        basis, _, roughness = _basis(length := len(series))
        size = int(np.ceil(np.sqrt(length)))
        starts = length - size * np.arange(1, self.folds + 1)
        errors = np.zeros((len(_PENALTIES), series.shape[1]))
        for start in starts[starts >= max(size, length // 4)]:
            past, block = basis[:start], slice(start, start + size)
            systems = past.T @ past + _PENALTIES[:, None, None] * roughness
            predicted = basis[block] @ np.linalg.solve(systems, (past.T @ series[:start])[None])
            errors += ((predicted - series[block]) ** 2).sum(axis=1)
        rounding = 1e-12 * (series**2).sum(axis=0)
        chosen: Floats = _PENALTIES[(errors <= errors.min(axis=0) + rounding).argmax(axis=0)]
        return chosen
