"""The early-stopping solver behind the published SDID numbers."""

import numpy as np

from panelweave.toolkit import Floats, Minimum, duality_gap


def frank_wolfe(points: Floats, ridge: float, least_gain: float, start: Floats | None) -> Minimum:
    """Minimise `|w @ points|^2 + ridge |w|^2`: 100 steps, drop small weights, then 10,000 more."""
    weights = np.full(len(points), 1 / len(points)) if start is None else start / start.sum()
    weights, _ = _descend(points, ridge, least_gain, weights, 100)
    weights[weights <= weights.max() / 4] = 0.0
    weights, settled = _descend(points, ridge, least_gain, weights / weights.sum(), 10_000)
    return Minimum(weights, duality_gap(points, ridge, weights), settled)


def _descend(
    points: Floats, ridge: float, least_gain: float, weights: Floats, steps: int
) -> tuple[Floats, bool]:
    residual, squares = weights @ points, float(weights @ weights)
    for step in range(steps):
        slopes = points @ residual + ridge * weights
        best = slopes.argmin()
        towards = points[best] - residual
        slope = float(slopes[best] - slopes @ weights)
        curvature = float(towards @ towards) + ridge * (squares - 2 * weights[best] + 1)
        length = min(max(-slope / curvature, 0.0), 1.0) if curvature > 0 else 0.0
        weights *= 1 - length
        weights[best] += length
        residual += length * towards
        squares = float(weights @ weights)
        if step and -length * (2 * slope + length * curvature) <= least_gain:
            return weights, True
    return weights, False
