"""One replication: draw a panel, fit each method once, and score each variance on that fit."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.parallel import stream
from panelweave.diagnostics.checklist import Checklist
from panelweave.diagnostics.interface import Diagnostic
from panelweave.diagnostics.refits import Refitter
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.pipeline.analysis import analyse, with_refill
from panelweave.pipeline.inference import Analysis, infer
from panelweave.pipeline.screening import screen
from panelweave.pipeline.stages import staged, unstaged
from panelweave.studies.design import Design, Draw
from panelweave.studies.entries import REFUSED, DesignEntry, MethodEntry
from panelweave.variances.auto import NoVariance

NUMBERS = (
    *("estimate", "truth", "error", "squared_error", "absolute_error"),
    *("se", "lower", "upper", "covered", "rejected", "interval_score", "seconds"),
)
"""Each is a mean over the scored rows of the estimand, or over those that have an interval."""

_NONE = NoVariance()


class Checked(NamedTuple):
    """Each check's verdict on one run, and whether a threat had been planted."""

    threatened: bool
    verdicts: dict[str, str]


class Run(NamedTuple):
    """One method on one draw. It failed if it has a `reason`."""

    numbers: tuple[float, ...]
    reason: str = ""
    warnings: tuple[str, ...] = ()
    checked: Checked | None = None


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
    design: DesignEntry,
    methods: Sequence[MethodEntry],
    replication: int,
    seed: int,
    level: float,
    diagnostics: Sequence[Diagnostic] | None = None,
) -> list[Run]:
    """One Run for each method. Entries that differ only in their variance share a fit.

    Unless `diagnostics` is None, those and the usual checks run wherever an interval is wanted.
    """
    try:
        drawn, resampling = draw_of(design, seed, replication)
    except Exception as error:
        return [_failure(f"The draw failed. {explain(error)}", 0.0)] * len(methods)
    runs = []
    fits: dict[int, tuple[Analysis | str, float]] = {}
    for entry in methods:
        draw = drawn.for_method(entry.method) if design.adapts else drawn
        if id(entry.method) not in fits:
            start = time.perf_counter()
            fitted = _fit(draw, entry.method, level, resampling, diagnose=diagnostics is not None)
            fits[id(entry.method)] = fitted, time.perf_counter() - start
        fitted, fitting = fits[id(entry.method)]
        if isinstance(fitted, str):
            runs.append(_failure(fitted, fitting))
            continue
        start = time.perf_counter() - fitting
        try:
            wanted = entry.intervals is None or replication < entry.intervals
            analysis = _with_variance(fitted, draw, entry) if wanted else fitted
            run = _score(analysis, draw, design.design, time.perf_counter() - start)
            if wanted and diagnostics is not None and draw.threatened is not None:
                run = _with_checks(run, analysis, entry, diagnostics, draw.threatened)
            runs.append(run)
        except Exception as error:
            runs.append(_failure(explain(error), time.perf_counter() - start))
    return runs


def explain(error: Exception) -> str:
    """A refusal's own message; for any other error, its type too."""
    if isinstance(error, PanelweaveError) and str(error):
        return Note(REFUSED, str(error))
    return f"{type(error).__name__}: {error}"


def _fit(draw: Draw, method: Method, level: float, seed: int, *, diagnose: bool) -> Analysis | str:
    try:
        return analyse(
            draw.panel, method, [draw.estimand], _NONE, level=level, seed=seed, diagnose=diagnose
        )
    except Exception as error:
        return explain(error)


def _failure(reason: str, seconds: float) -> Run:
    return Run((*[math.nan] * (len(NUMBERS) - 1), seconds), reason)


def _with_variance(fitted: Analysis, draw: Draw, entry: MethodEntry) -> Analysis:
    """The inference that `fit` would give, from the fit that the entries share."""
    if not entry.variance.gives_intervals:
        return fitted
    panel, estimands = fitted.fit.panel, [draw.estimand]
    screen(draw.panel, entry.method, estimands, entry.variance)
    method = staged(
        with_refill(unstaged(fitted.fit.method), panel, entry.variance), panel, estimands
    )
    fit = attrs.evolve(fitted.fit, method=method, alternative=entry.alternative)
    return infer(fit, [Target.of(draw.estimand, panel, fit.counterfactual)], entry.variance)


def _with_checks(
    run: Run, analysis: Analysis, entry: MethodEntry, named: Sequence[Diagnostic], threatened: bool
) -> Run:
    """The run, with the verdicts that its printed summary would show."""
    diagnoses = Checklist.of(Refitter.of(analysis, entry.variance), named).diagnoses("summary")
    verdicts = {name: str(answer.verdict) for name, answer in diagnoses.items() if answer.verdict}
    notes = (note for answer in diagnoses.values() for note in answer.notes)
    return run._replace(warnings=(*run.warnings, *notes), checked=Checked(threatened, verdicts))


def _score(analysis: Analysis, draw: Draw, design: Design, seconds: float) -> Run:
    target, inference = analysis.targets[0], analysis.inferences[0]
    truths = np.asarray(draw.truth, float).reshape(-1)
    if len(truths) != target.functional.size:
        raise design.fault(
            f"{counted(len(truths), 'true value')} for the {target.functional.size} keys of "
            f"{draw.estimand.name!r}"
        )
    truth = truths[target.keys]
    columns = np.array([target.estimates, truth, inference.se, inference.lower, inference.upper])
    scored = np.isfinite(target.estimates - truth)
    count, wanted = np.count_nonzero(scored), np.count_nonzero(np.isfinite(truths))
    if not count:
        raise PanelweaveError("The method gave no estimate for any row whose truth is known.")
    notes = analysis.warnings()
    if count < wanted:
        text = f"Only {count} of {wanted} rows were estimated, and only they were scored."
        notes.append(Note("rows_not_scored", text))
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
        return [float(value) if where else math.nan for value in columns]
    if not np.any(where):
        return [math.nan] * len(columns)
    means: list[float] = np.mean(columns, axis=1, where=where).tolist()
    return means
