"""One replication: draw a panel, fit each method once, and score each variance on that fit."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.parallel import stream
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.pipeline.analysis import Analysis, analyse, infer
from panelweave.pipeline.screening import screen
from panelweave.studies.design import Design, Draw
from panelweave.studies.entries import DesignEntry, MethodEntry
from panelweave.variances.auto import NoVariance

NUMBERS = (
    *("estimate", "truth", "error", "squared_error", "absolute_error"),
    *("se", "lower", "upper", "covered", "rejected", "interval_score", "seconds"),
)
"""Each is a mean over the scored rows of the estimand, or over those that have an interval."""

_NONE = NoVariance()


class Run(NamedTuple):
    """One method on one draw. It failed if it has a `reason`."""

    numbers: tuple[float, ...]
    reason: str = ""
    warnings: tuple[str, ...] = ()


def draw_of(entry: DesignEntry, seed: int, replication: int) -> tuple[Draw, int]:
    """A replication's draw, and the seed of its resampling. Neither depends on the methods."""
    rng = stream(seed, entry.heading.label, replication)
    resampling = int(rng.integers(2**63))
    design: Design = entry.design
    draw = design.draw_numbered(rng, replication)
    if not isinstance(draw, Draw):
        raise design.fault("something other than a Draw")
    return draw, resampling if entry.own_seed is None else entry.own_seed


def run_replication(
    design: DesignEntry, methods: Sequence[MethodEntry], replication: int, seed: int, level: float
) -> list[Run]:
    """One Run for each method. Entries that differ only in their variance share a fit."""
    try:
        draw, resampling = draw_of(design, seed, replication)
    except Exception as error:
        return [_failure(f"The draw failed. {explain(error)}", 0.0)] * len(methods)
    runs = []
    fits: dict[int, tuple[Analysis | str, float]] = {}
    for entry in methods:
        if id(entry.method) not in fits:
            start = time.perf_counter()
            fitted = _fit(draw, entry.method, level, resampling)
            fits[id(entry.method)] = fitted, time.perf_counter() - start
        fitted, fitting = fits[id(entry.method)]
        if isinstance(fitted, str):
            runs.append(_failure(fitted, fitting))
            continue
        start = time.perf_counter() - fitting
        try:
            wanted = entry.intervals is None or replication < entry.intervals
            found = _with_variance(fitted, draw, entry) if wanted else fitted
            runs.append(_score(found, draw, design.design, time.perf_counter() - start))
        except Exception as error:
            runs.append(_failure(explain(error), time.perf_counter() - start))
    return runs


def explain(error: Exception) -> str:
    """A refusal's own message; for any other error, its type too."""
    if isinstance(error, PanelweaveError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _fit(draw: Draw, method: Method, level: float, seed: int) -> Analysis | str:
    try:
        return analyse(
            draw.panel, method, [draw.estimand], _NONE, level=level, seed=seed, diagnose=False
        )
    except Exception as error:
        return explain(error)


def _failure(reason: str, seconds: float) -> Run:
    return Run((*[math.nan] * (len(NUMBERS) - 1), seconds), reason)


def _with_variance(fitted: Analysis, draw: Draw, entry: MethodEntry) -> Analysis:
    if type(entry.variance) is NoVariance:
        return fitted
    screen(draw.panel, entry.method, [draw.estimand], entry.variance)
    fit = attrs.evolve(fitted.fit, alternative=entry.alternative)
    return infer(fit, [Target.of(draw.estimand, fit.panel, fit.counterfactual)], entry.variance)


def _score(analysis: Analysis, draw: Draw, design: Design, seconds: float) -> Run:
    target, found = analysis.targets[0], analysis.inferences[0]
    every = np.asarray(draw.truth, float).reshape(-1)
    if len(every) != target.functional.size:
        raise design.fault(
            f"{counted(len(every), 'true value')} for the {target.functional.size} keys of "
            f"{draw.estimand.name!r}"
        )
    truth = every[target.keys]
    columns = np.array([target.estimates, truth, found.se, found.lower, found.upper])
    scored = np.isfinite(target.estimates - truth)
    count, wanted = np.count_nonzero(scored), np.count_nonzero(np.isfinite(every))
    if not count:
        raise PanelweaveError("The method gave no estimate for any row whose truth is known.")
    notes = analysis.warnings()
    if count < wanted:
        notes.append(f"Only {count} of {wanted} rows were estimated, and only they were scored.")
    # One row is the usual case, and there NumPy's overhead would rival a cheap method's fit.
    rows = columns[:, 0].tolist() if len(truth) == 1 else columns[:, scored]
    estimate, truth, se, lower, upper = rows
    error = estimate - truth
    point = _means([estimate, truth, error, error * error, abs(error)], True)
    hits = (lower <= truth) & (truth <= upper), (lower > 0) | (upper < 0)
    score = interval_score(lower, upper, truth, analysis.fit.level)
    interval = _means([se, lower, upper, *hits, score], lower <= upper)
    return Run((*point, *interval, seconds), "", tuple(notes))


def interval_score(lower: Any, upper: Any, truth: Any, level: float) -> Any:
    """The width, plus 2 / (1 - level) times any miss (Gneiting and Raftery 2007, equation 43)."""
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return upper - lower + 2 / (1 - level) * miss


def _means(columns: list[Any], where: Any) -> list[float]:
    if isinstance(columns[0], float):
        return [float(each) if where else math.nan for each in columns]
    if not np.any(where):
        return [math.nan] * len(columns)
    means: list[float] = np.mean(columns, axis=1, where=where).tolist()
    return means
