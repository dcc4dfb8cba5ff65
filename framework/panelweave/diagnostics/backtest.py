"""The table of a backtest, and the warnings for forecasts that lose one or that explode."""

import contextlib
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.resample import content_order
from panelweave.estimands.arms import Forecasts
from panelweave.estimands.interface import Estimand
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import thinned
from panelweave.parts.component import offering
from panelweave.pipeline.stages import unstaged
from panelweave.resampling.fit import Fit
from panelweave.resampling.origins import NAIVE, trials

_MOST_BY_DEFAULT = 30
_BRIEF_ORIGINS = 5
_BRIEF_CELLS = 50_000
_BRIEF_UNITS = 50
LOST = "The forecasts lost to a naive one"
_CLEAR_LOSS = 1.05
_FAR = 3.0


def backtest(fit: Fit, origins: int | None = None) -> pd.DataFrame:
    """One row per step ahead and forecast: the method's, the last seen value and the unit mean.

    Each of the last `origins` periods in turn is the first that the method, fitted from scratch,
    does not see. A cell is compared with the forecasts for the arm it was in, and all three are
    scored on the same `cells`. `skipped` counts observed cells that lack one of them, and
    `failed` the origins at which the method refused.
    """
    method, periods = fit.method, fit.panel.pattern.periods
    if MethodTrait.FORECASTS not in method.traits():
        why = "here, where treatments end or are anticipated" * (method is not unstaged(method))
        raise PanelweaveError(
            f"A backtest needs forecasts, which {method.name!r} does not give {why or 'as it is'}. "
            f"Methods that do: {offering('method', MethodTrait.FORECASTS)}. For effects, use "
            "`placebo_in_time`."
        )
    count = _usual_origins(periods) if origins is None else origins
    if not isinstance(count, int | np.integer) or not 0 < count < periods - 1:
        raise PanelweaveError(
            f"`origins` must be a whole number from 1 to {periods - 2}, to leave some history; "
            f"got {origins!r}."
        )
    runs, horizon = trials(fit, range(periods - count, periods)), max(fit.request.horizon, 1)
    observed, scored = np.zeros((2, horizon), int)
    squares, sizes = np.zeros((2, horizon, 3))
    for run in runs:
        known = np.isfinite(run.errors).all(axis=0)
        observed[run.steps] += run.observed.sum(axis=0)
        scored[run.steps] += known.sum(axis=0)
        squares[run.steps] += (run.errors**2).sum(axis=1, where=known).T
        sizes[run.steps] += np.abs(run.errors).sum(axis=1, where=known).T
    refusals = [run.refusal for run in runs if run.refusal]
    if not scored.any():
        reason = refusals[-1] if refusals else "No cell with a forecast was observed; add origins."
        raise PanelweaveError(f"The backtest has nothing to score. {reason}")
    steps = scored.nonzero()[0].repeat(3)
    columns = {
        "step": steps + 1,
        "forecast": np.resize([method.name, *NAIVE], len(steps)),
        "mse": squares[scored > 0].ravel() / scored[steps],
        "mae": sizes[scored > 0].ravel() / scored[steps],
        "cells": scored[steps],
        "skipped": (observed - scored)[steps],
    }
    return pd.DataFrame({**columns, "origins": count, "failed": len(refusals)})


def _usual_origins(periods: int) -> int:
    return min(max(periods // 4, 1), _MOST_BY_DEFAULT)


def losses(table: pd.DataFrame, scope: str = "") -> list[str]:
    """A warning if a naive forecast clearly did better in a backtest."""
    cells = table["cells"].to_numpy()
    own, *naive = (table["mse"].to_numpy() * cells).reshape(-1, 3).sum(axis=0)
    if own <= _CLEAR_LOSS * (best := min(naive)):
        return []
    margin = f"{own / best:.3g} times the squared error" if best else "errors where that had none"
    rival = ("last value", "mean")[naive.index(best)]
    return [
        f"{LOST}, each unit's {rival}, in a backtest{scope} from the "
        f"last {counted(int(table['origins'].iloc[0]), 'period')}, with {margin}. See "
        "`backtest()`, and try another `forecaster`."
    ]


def brief_losses(fit: Fit) -> list[str]:
    """The same from a few origins and, in a large panel, from some of the units."""
    panel, scope = fit.panel, ""
    units, periods = panel.y.shape
    if units > (most := max(_BRIEF_CELLS // periods, _BRIEF_UNITS)):
        panel = panel.take(thinned(content_order(panel), most))
        scope = f" of {most} units"
    with contextlib.suppress(PanelweaveError):
        brief = attrs.evolve(fit, panel=panel, jobs=1, progress=False)
        return losses(backtest(brief, min(_usual_origins(periods), _BRIEF_ORIGINS)), scope)
    return []


def explosions(fit: Fit) -> Iterator[str]:
    """A warning for each arm whose members' forecasts go much further than any trend would."""
    panel = fit.panel
    for patch in fit.counterfactual.forecasts:
        block = patch.block
        seen = (panel.pattern.arms[0] == block.arm) & np.isfinite(panel.y)
        counts = np.count_nonzero(seen, axis=1)[block.rows]
        high = panel.y.max(axis=1, where=seen, initial=-np.inf)[block.rows]
        low = panel.y.min(axis=1, where=seen, initial=np.inf)[block.rows]
        if not (known := counts > 2).any():
            continue
        high, low, cells = high[known], low[known], patch.cells(panel, block.columns)[known]
        ranges = np.maximum(high - low, np.mean(high - low) + 1e-9 * np.abs(high))
        reach = _FAR * ranges * (1 + len(block.columns) / counts[known])
        if (far := np.maximum(cells.max(axis=1) - high, low - cells.min(axis=1)) > reach).any():
            yield (
                f"The forecasts explode for {panel.pattern.name(block.rows[known][far])} under "
                f"{panel.labels.arms[block.arm]!r}: they leave the range of the past by several "
                "times its width. Shorten `horizon`, or try another `forecaster`."
            )


def with_forecasts_checked(fit: Fit, estimands: Sequence[Estimand]) -> Fit:
    asked = any(isinstance(each, Forecasts) and each.check for each in estimands)
    notes = (*fit.counterfactual.notes, *explosions(fit), *(brief_losses(fit) if asked else ()))
    return attrs.evolve(fit, counterfactual=attrs.evolve(fit.counterfactual, notes=notes))
