"""Rolling-origin forecasts of what was later observed, beside two naive forecasts."""

import attrs
import numpy as np
import pandas as pd

from panelweave.core.component import offering
from panelweave.core.errors import PanelweaveError
from panelweave.core.fit import Fit
from panelweave.core.method import Request
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate
from panelweave.core.traits import Trait
from panelweave.fitting.tables import stacked
from panelweave.numerics.arrays import Flags, Floats

_MOST_BY_DEFAULT = 30
_NAIVE = ("last_seen", "unit_mean")


@attrs.frozen(eq=False)
class _Scores:
    """One origin, by step: cells observed and scored, and (3, h) sums of errors by forecast."""

    observed: Floats
    scored: Floats
    squares: Floats
    sizes: Floats
    refusal: str = ""


def backtest(fit: Fit, origins: int | None = None) -> pd.DataFrame:
    """One row per step ahead and forecast: the method's, the last seen value and the unit mean.

    Each of the last `origins` periods in turn is the first that the method, fitted from scratch,
    does not see. A cell is compared with the forecasts for the arm it was in, and all three are
    scored on the same `cells`. `skipped` counts observed cells that lack one of them, and
    `failed` the origins at which the method refused.
    """
    method, periods = fit.method, fit.panel.pattern.periods
    if Trait.FORECASTS not in method.traits():
        raise PanelweaveError(
            f"A backtest needs forecasts, which {method.name!r} does not give. Methods that do: "
            f"{offering('method', Trait.FORECASTS)}. For effects, use `placebo_in_time`."
        )
    count = min(max(periods // 4, 1), _MOST_BY_DEFAULT) if origins is None else origins
    if not isinstance(count, int | np.integer) or not 0 < count < periods - 1:
        raise PanelweaveError(
            f"`origins` must be a whole number from 1 to {periods - 2}, to leave some history; "
            f"got {origins!r}."
        )
    runs = replicate(
        lambda number: _score(fit, periods - count + number),
        count,
        jobs=fit.jobs,
        title="backtest",
        progress=fit.progress,
    )
    observed, scored, squares, sizes = (
        np.sum([getattr(run, field) for run in runs], axis=0)
        for field in ("observed", "scored", "squares", "sizes")
    )
    refusals = [run.refusal for run in runs if run.refusal]
    if not scored.any():
        reason = refusals[-1] if refusals else "No cell with a forecast was observed; add origins."
        raise PanelweaveError(f"The backtest has nothing to score. {reason}")
    return stacked(
        {
            "step": step + 1,
            "forecast": (method.name, *_NAIVE),
            "mse": squares[:, step] / scored[step],
            "mae": sizes[:, step] / scored[step],
            "cells": int(scored[step]),
            "skipped": int(observed[step] - scored[step]),
            "origins": count,
            "failed": len(refusals),
        }
        for step in scored.nonzero()[0]
    )


def _score(fit: Fit, origin: int) -> _Scores:
    panel, horizon = fit.panel, max(fit.request.horizon, 1)
    steps = panel.labels.calendar.steps
    ahead = steps[origin:] - steps[origin - 1] - 1
    ahead = ahead[ahead < horizon]
    columns = origin + np.arange(len(ahead))
    actual, arms = panel.y[:, columns], panel.pattern.arms[0][:, columns]
    guesses, refusal = np.full((3, *actual.shape), np.nan), ""
    past = panel.during(np.arange(origin))
    try:
        found = fit.method(past, Request(effects=False, horizon=horizon, diagnose=False))
        for patch in found.forecasts:
            rows, arm = patch.block.rows, patch.block.arm
            cells = patch.left @ patch.right[origin + ahead].T
            own = np.broadcast_arrays(cells, *(each[rows, None] for each in _naive(past, arm)))
            guesses[:, rows] = np.where(arms[rows] == arm, own, guesses[:, rows])
    except PanelweaveError as error:
        refusal = str(error)
    known: Flags = np.isfinite(guesses - actual).all(axis=0)
    errors, by_step = np.where(known, guesses - actual, 0.0), ahead[:, None] == np.arange(horizon)
    sums = (each.sum(axis=-2) @ by_step for each in (np.isfinite(actual), known))
    sizes = (errors**2).sum(axis=1) @ by_step, np.abs(errors).sum(axis=1) @ by_step
    return _Scores(next(sums), next(sums), *sizes, refusal)


def _naive(past: Panel, arm: int) -> tuple[Floats, Floats]:
    """Each unit's last and mean outcome under an arm, NaN if it has none."""
    seen = (past.pattern.arms[0] == arm) & np.isfinite(past.y)
    counts = np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)
    last = past.y[np.arange(len(seen)), -1 - seen[:, ::-1].argmax(axis=1)]
    return np.where(counts > 0, last, np.nan), past.y.sum(axis=1, where=seen) / counts
