"""Simulations that hold any estimand to its words, on several kinds of outcome."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelweave.api import fit
from panelweave.core.parallel import stream
from panelweave.estimands.interface import Estimand
from panelweave.numerics.arrays import Floats
from panelweave.report.finding import Finding
from panelweave.result import Result

Promise = Callable[[pd.DataFrame], Any]
SCALES = (
    *(("gaussian", transform) for transform in (None, "log")),
    *(("skewed", transform) for transform in (None, "log", "log1p", "logged")),
    *((outcome, transform) for outcome in ("count", "binary") for transform in (None, "log1p")),
)
_UNITS, _TREATED, _PERIODS, _START = 40, 12, 24, 18
_ROLES: dict[str, Any] = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "arm"}
_LIFT, _CHANCE, _SLACK = 0.4, 1e-4, 0.03


def _cells(
    outcome: str, transform: str | None, lift: float, rng: np.random.Generator
) -> pd.DataFrame:
    """One panel with both potential outcomes. Treatment multiplies the mean by `1 + lift`."""
    unit, time = np.divmod(np.arange(_UNITS * _PERIODS), _PERIODS)
    treated, level = (unit < _TREATED) & (time >= _START), rng.uniform(-0.5, 0.5, _UNITS)[unit]
    chance, factor = rng.uniform(1e-9, 1, len(unit)), 1 + lift * np.array([0 * treated, treated])
    normal: Floats = stats.norm.ppf(chance)
    outcomes: dict[str, Callable[[], Floats]] = {
        "gaussian": lambda: factor * (50 + 10 * level + 3 * normal),
        "skewed": lambda: factor * 100 * np.exp(2 * level + 0.5 * normal),
        "count": lambda: stats.poisson.ppf(chance, factor * 3 * np.exp(level)),
        "binary": lambda: 1.0 * (chance < factor * (0.4 + level / 5)),
    }
    untreated, observed = outcomes[outcome]()
    fitted: Any = {None: np.array, "log1p": np.log1p}.get(transform, np.log)
    return pd.DataFrame(
        {
            "unit": unit,
            "time": time,
            "y": np.log(observed) if transform == "logged" else observed,
            "arm": np.where(treated, np.where(unit % 2, "b", "a"), "control"),
            "treated": treated,
            "group": np.where(unit % 3, "east", "west"),
            "score": np.where(unit % 3, 1, -1),
            "spend": 10.0 * treated,
            "observed": observed,
            "untreated": untreated,
            "effect": fitted(observed) - fitted(untreated),
        }
    )


def disagreements(result: Result) -> Iterator[str]:
    """Where a result's intervals, p-values, signs and leading sentence contradict each other."""
    rows, finding = result.tidy().dropna(subset="p_value"), Finding(result)
    significant = rows.p_value < 1 - result.about["level"]
    for name in rows.estimand[significant != ((rows.lower > 0) | (rows.upper < 0))].unique():
        yield f"{name}: an interval and its p-value disagree"
    if not finding.overall or finding.asked[0].presentation.subject:
        return
    sentence, lines = finding.sentences(), finding.overall
    if len({np.sign(row["estimate"]) for row in lines.values()}) > 1:
        yield "the mean effect, its percent and its total differ in sign"
    leading = lines.get("percent", lines["att"]) if finding.in_logs else lines["att"]
    if (" raised " in sentence) != (leading["estimate"] > 0):
        yield f"the direction is wrong in: {sentence}"
    if ends := re.search(r"from (\S+?)%? to (\S+?)%?, ", sentence):
        lower, upper = (float(end.replace(",", "")) for end in ends.groups())
        excluded = leading["p_value"] < 1 - result.about["level"]
        if len({excluded, lower > 0 or upper < 0, "excludes zero" in sentence}) > 1:
            yield f"the digits, the words and the p-value disagree in: {sentence}"


def _bias(errors: Floats, slack: Any) -> float:
    """The largest mean error of any row, as a multiple of what chance and `slack` allow."""
    score = stats.t.isf(_CHANCE / errors.shape[1], len(errors) - 1)
    allowed = score * errors.std(axis=0, ddof=1) / np.sqrt(len(errors)) + slack + 1e-9
    return float(np.max(np.abs(errors.mean(axis=0)) / allowed))


def check_estimands(
    estimands: Sequence[str | Mapping[str, Any] | Estimand],
    promised: Mapping[str, Promise] | None = None,
    *,
    scales: Sequence[tuple[str, Any]] = SCALES,
    draws: int = 50,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Fit simulated panels, and raise AssertionError for each promise that an estimand breaks.

    With no effect, an estimand of effects must be centred on zero and reject at about its level.
    With the mean raised by 40%, it must be centred on its promised value, unless the result warns
    that it may not be. Every result's signs, intervals, p-values and sentence must agree.

    Parameters
    ----------
    estimands
        Each under a name of its own. Options may use the unit-level columns "group" and "score".
        The panels have 40 units and 24 periods; units 0 to 11 are in arm "a" or "b" from period 18.
    promised
        By name, a function from the panel's cells to the true rows. The cells have `unit`, `time`,
        `arm`, `treated`, `group`, `score` and `spend`; `observed` and `untreated` outcomes; and
        their `effect` on the fitted scale.
    scales
        Pairs of "gaussian", "skewed", "count" or "binary" and a `transform`; by default all.
    draws, seed
        How many panels to fit for each scale, with and without an effect.
    **options
        Passed to `pw.fit`, such as `method` and `variance`.

    Returns
    -------
    DataFrame
        A row for each scale and estimand: `rejected`, the share of rows that reject with no effect,
        and `null_bias` and `bias`, each as a multiple of what is allowed.

    Examples
    --------
    >>> def mean_effect(cells):
    ...     return cells.effect[cells.treated].mean()
    >>> quick = {"scales": [("count", None)], "draws": 3, "method": "did", "variance": "clustered"}
    >>> check_estimands(["att"], {"att": mean_effect}, **quick).estimand.tolist()
    ['att']
    """
    parts, promised = [Estimand.build(estimand) for estimand in estimands], promised or {}
    options = {**_ROLES, "control": "control", "spend": "spend", "estimands": parts, **options}
    records, failures = [], list[str]()
    for outcome, transform in scales:
        runs: list[list[tuple[pd.DataFrame, Result]]] = [[], []]
        for lifted, draw in np.ndindex(2, draws):
            cells = _cells(outcome, transform, _LIFT * lifted, stream(seed, outcome, lifted, draw))
            runs[lifted].append((cells, result := fit(cells, transform=transform, **options)))
            failures += [f"{outcome}, {transform}: {text}" for text in disagreements(result)]
        warned = any(note.code == "log1p_small_values" for note in result.warnings)
        for part in parts:
            excused = warned and part.describe().units not in ("effect", "fitted")
            record = _measure(part, None if excused else promised.get(part.name), *runs)
            records.append({"outcome": outcome, "transform": transform, **record})
            limit = stats.binom.isf(10 * _CHANCE, draws, 1 - result.about["level"]) / draws
            for key, most in ("null_bias", 1), ("bias", 1), ("rejected", limit):
                if record[key] > most:
                    failures.append(
                        f"{outcome}, {transform}: {part.name} has {key} {record[key]:.2f}"
                    )
    if failures:
        raise AssertionError("\n".join(dict.fromkeys(failures)))
    return pd.DataFrame(records)


def _measure(
    part: Estimand,
    promise: Promise | None,
    null: list[tuple[pd.DataFrame, Result]],
    lifted: list[tuple[pd.DataFrame, Result]],
) -> dict[str, Any]:
    def column(runs: list[tuple[pd.DataFrame, Result]], name: str) -> Any:
        tables = (result.tidy() for _, result in runs)
        return np.array([table[name][table.estimand == part.name] for table in tables])

    record = {"estimand": part.name, "rejected": np.nan, "null_bias": np.nan, "bias": np.nan}
    if not part.describe().is_level:
        estimates, p_values = column(null, "estimate"), column(null, "p_value")
        record["null_bias"] = _bias(estimates, _SLACK * estimates.std(axis=0))
        record["rejected"] = np.mean(p_values < 1 - null[0][1].about["level"])
    if promise is not None:
        truth = np.array([np.ravel(promise(cells)) for cells, _ in lifted])
        slack = _SLACK * np.abs(truth.mean(axis=0))
        record["bias"] = _bias(column(lifted, "estimate") - truth, slack)
    return record
