"""Checks of forecasts: backtests against naive forecasts, and forecasts that explode."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import content_order, counted, offering, ratio, thinned, trials

_NAIVE = {"last_seen": "last value", "unit_mean": "mean", "last_cycle": "value a cycle earlier"}
_MOST_ORIGINS_BY_DEFAULT = 30
_BRIEF_ORIGINS = 5
_BRIEF_CELLS = 50_000
_BRIEF_UNITS = 50
_CLEAR_LOSS = 1.05
_FAR = 3.0


class PastForecasts(pw.Diagnostic):
    """The error of past forecasts over the best naive forecast's. A caution if it is larger.

    Each of the last `origins` periods in turn is the first that the method, fitted from scratch,
    does not see. The table has a row for each step ahead and forecast: the method's, the last
    seen value, the unit's mean and, if most cells have one, the same period of the last cycle.
    Where that is missing the last value stands in. A cell is compared with the forecasts for the
    arm it was in, and all are scored on the same `cells`. `skipped` counts observed cells that
    lack a forecast, and `failed` the origins at which the method refused.
    """

    name = "backtest"
    title = "Past forecasts"
    order = 65
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "backtest": pw.Caption("Backtest", "Errors of forecasts made from earlier periods.")
    }

    origins: int | None = pydantic.Field(
        None,
        le=100_000,
        description="How many periods to forecast from; by default a quarter, at most 30.",
    )

    def applies(self, fit: pw.Fit) -> bool:
        return fit.request.horizon > 0

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if pw.MethodTrait.FORECASTS not in fit.method.traits():
            able = pw.MethodTrait.FORECASTS in refits.method.traits()
            why = "here, where treatments end or are anticipated" if able else "as it is"
            raise pw.PanelweaveError(
                f"A backtest needs forecasts, which {fit.method.name!r} does not give {why}. "
                f"Methods that do: {offering('method', pw.MethodTrait.FORECASTS)}. For effects, "
                "use `placebo_in_time`."
            )
        refits.require(batched=False)
        origins = _usual_origins(fit) if self.origins is None else self.origins
        table = refits.cached(("backtest", origins), lambda: _errors(fit, origins))
        times, naive = _against_naive(table)
        detail = (
            f"From the last {counted(origins, 'period')}, the typical error is "
            f"{math.sqrt(times):.2f} times that of the best naive forecast "
            f"({naive.replace('_', ' ')})."
        )
        diagnosis = pw.Diagnosis(
            "caution" if times > 1 else "ok" if times <= 1 else "unclear",
            math.sqrt(times),
            detail,
            {"backtest": table},
            _losses(table),
        )
        if times <= 1 and _recent_losses(refits):
            detail += " But they lost of late: see the warning."
            return attrs.evolve(diagnosis, verdict="unclear", detail=detail)
        return diagnosis


class ForecastWarnings(pw.Diagnostic):
    """Warns of forecasts that explode, or that lose a brief backtest to a naive forecast."""

    name = "forecast_warnings"
    runs = "fit"

    def applies(self, fit: pw.Fit) -> bool:
        return fit.request.horizon > 0

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        return pw.Diagnosis(notes=[*_explosions(fit), *_recent_losses(refits)])


def _usual_origins(fit: pw.Fit) -> int:
    return min(max(fit.panel.pattern.periods // 4, 1), _MOST_ORIGINS_BY_DEFAULT)


def _errors(fit: pw.Fit, origins: int) -> pd.DataFrame:
    """The table of a backtest."""
    periods, horizon = fit.panel.pattern.periods, max(fit.request.horizon, 1)
    if not 0 < origins < periods - 1:
        raise pw.PanelweaveError(
            f"`origins` must be a whole number from 1 to {periods - 2}, to leave some history; "
            f"got {origins!r}."
        )
    runs = trials(fit, range(periods - origins, periods))
    observed, scored = np.zeros((2, horizon), int)
    names, with_cycle = [fit.method.name, *_NAIVE], 0
    squares, sizes = np.zeros((2, horizon, len(names)))
    for run in runs:
        method, last, mean, last_cycle = run.errors
        known = np.isfinite(method + last + mean)
        with_cycle += int(np.count_nonzero(known & np.isfinite(last_cycle)))
        errors = np.array([method, last, mean, np.where(np.isnan(last_cycle), last, last_cycle)])
        observed[run.steps] += run.observed.sum(axis=0)
        scored[run.steps] += known.sum(axis=0)
        squares[run.steps] += (errors**2).sum(axis=1, where=known).T
        sizes[run.steps] += np.abs(errors).sum(axis=1, where=known).T
    refusals = [run.refusal for run in runs if run.refusal]
    if not scored.any():
        reason = refusals[-1] if refusals else "No cell with a forecast was observed; add origins."
        raise pw.PanelweaveError(f"The backtest has nothing to score. {reason}")
    count = len(names) - int(2 * with_cycle < scored.sum())
    steps = scored.nonzero()[0].repeat(count)
    columns = {
        "step": steps + 1,
        "forecast": np.resize(names[:count], len(steps)),
        "mse": squares[scored > 0, :count].ravel() / scored[steps],
        "mae": sizes[scored > 0, :count].ravel() / scored[steps],
        "cells": scored[steps],
        "skipped": (observed - scored)[steps],
    }
    return pd.DataFrame({**columns, "origins": origins, "failed": len(refusals)})


def _against_naive(table: pd.DataFrame) -> tuple[float, str]:
    """The method's squared error over that of the best naive forecast, and which that is."""
    squares = (
        (table["mse"] * table["cells"]).to_numpy().reshape(table["step"].nunique(), -1).sum(axis=0)
    )
    best = 1 + int(squares[1:].argmin())
    times = math.inf if squares[0] > squares[best] == 0 else ratio(squares, squares[best])[0]
    return float(times), list(_NAIVE)[best - 1]


def _losses(table: pd.DataFrame, scope: str = "") -> list[pw.Note]:
    """A warning if a naive forecast clearly did better in a backtest."""
    times, naive = _against_naive(table)
    if not times > _CLEAR_LOSS:
        return []
    margin = f"{times:.3g} times the squared error"
    text = (
        f"The forecasts lost to a naive one, each unit's {_NAIVE[naive]}, in a backtest{scope} "
        f"from the last {counted(int(table['origins'].iloc[0]), 'period')}, with "
        f"{'errors where that had none' if math.isinf(times) else margin}. See `backtest()`, and "
        "try another `forecaster`."
    )
    return [pw.Note("forecasts_lost", text)]


def _recent_losses(refits: pw.Refitter) -> list[pw.Note]:
    """The same from a few origins and, in a large panel, some units, if an estimand asks for it."""

    def brief_backtest() -> list[pw.Note]:
        panel, scope = refits.fit.panel, ""
        if len(panel.y) > (most := max(_BRIEF_CELLS // panel.pattern.periods, _BRIEF_UNITS)):
            panel, scope = panel.take(thinned(content_order(panel), most)), f" of {most} units"
        fit = attrs.evolve(refits.fit, panel=panel, jobs=1, progress=False)
        with suppress(pw.PanelweaveError):
            return _losses(_errors(fit, min(_usual_origins(fit), _BRIEF_ORIGINS)), scope)
        return []

    forecasts = (part for part in refits.estimands if pw.MethodTrait.FORECASTS in part.needs)
    asked = any(getattr(estimand, "check", False) for estimand in forecasts)
    return refits.cached("brief backtest", brief_backtest) if asked else []


def _explosions(fit: pw.Fit) -> Iterator[pw.Note]:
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
            yield pw.Note(
                "forecasts_explode",
                f"The forecasts explode for {panel.pattern.name(block.rows[known][far])} under "
                f"{panel.labels.arms[block.arm]!r}: they leave the range of the past by several "
                "times its width. Shorten `horizon`, or try another `forecaster`.",
            )
