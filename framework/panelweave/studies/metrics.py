"""From runs to tables: the summary with its Monte Carlo errors, timing, and paired tests."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from scipy import stats

from panelweave.core.errors import listing
from panelweave.core.notes import Note
from panelweave.numerics.arrays import Floats
from panelweave.studies.runner import Cell
from panelweave.studies.scoring import NUMBERS

SUMMARY = (
    *("design", "method", "runs", "failed", "bias", "rmse", "coverage"),
    *("bias_se", "rmse_se", "coverage_se", "mse", "mse_se", "mae", "mae_se"),
    *("length", "length_se", "power", "power_se", "intervals", "variance", "reason"),
    *("interval_score", "interval_score_se"),
)
PAIRED = (
    *("design", "method", "against", "pairs", "rmse_ratio"),
    *("difference", "difference_se", "wins", "p_value", "p_holm"),
)
_MOST_WARNINGS_PER_CELL = 5
_DETAILS = re.compile(r"\d[\d.,e+-]*|\(.*?\)|\[.*?\]")


def mean_and_error(values: Floats) -> tuple[float, float]:
    """The mean of the values that are there, and its standard error."""
    known = values[~np.isnan(values)]
    if not len(known):
        return math.nan, math.nan
    with np.errstate(invalid="ignore", over="ignore"):
        spread = known.std(ddof=1) if len(known) > 1 else math.nan
        return float(known.mean()), float(spread / math.sqrt(len(known)))


def _names(cell: Cell) -> dict[str, Any]:
    return {"design": cell.design.heading.label, "method": cell.entry.heading.label}


def summarise(cells: Sequence[Cell]) -> pd.DataFrame:
    """One row per design and method. `runs` includes the `failed`; the metrics do not."""
    rows = []
    for cell in cells:
        reasons = Counter(filter(None, cell.reasons))
        row = {**_names(cell), "runs": len(cell.done), "failed": reasons.total()}
        sources = {
            "bias": cell["error"],
            "mse": cell["squared_error"],
            "mae": cell["absolute_error"],
            "coverage": cell["covered"],
            "length": cell["upper"] - cell["lower"],
            "power": cell["rejected"],
            "interval_score": cell["interval_score"],
        }
        if cell.entry.alternative != "two-sided":
            sources["length"] = sources["interval_score"] = np.empty(0)
        for name, values in sources.items():
            row[name], row[f"{name}_se"] = mean_and_error(values)
        row["rmse"] = math.sqrt(row["mse"])
        # The delta method.
        row["rmse_se"] = row["mse_se"] / (2 * row["rmse"]) if row["rmse"] else row["mse_se"]
        row["intervals"] = int(np.isfinite(cell["covered"]).sum())
        row["variance"] = cell.entry.variance.name
        row["reason"] = reasons.most_common(1)[0][0] if reasons else None
        for side, entry in (("design", cell.design), ("method", cell.entry)):
            row.update({f"{side}.{key}": tag for key, tag in entry.heading.tags.items()})
        rows.append(row)
    frame = pd.DataFrame(rows)
    return frame[[*SUMMARY, *(name for name in frame.columns if name not in SUMMARY)]]


def run_rows(cells: Sequence[Cell]) -> pd.DataFrame:
    """One row per run."""
    sizes = [len(cell.done) for cell in cells]
    labels = pd.DataFrame([_names(cell) for cell in cells])
    frame = labels.loc[labels.index.repeat(sizes)].reset_index(drop=True)
    frame["replication"] = np.concatenate([np.arange(size) for size in sizes])
    frame[list(NUMBERS)] = np.concatenate([cell.numbers for cell in cells])
    frame["reason"] = [reason or None for cell in cells for reason in cell.reasons]
    frame["warnings"] = [" ".join(notes) or None for cell in cells for notes in cell.warnings]
    return frame


def timing(cells: Sequence[Cell]) -> pd.DataFrame:
    """The seconds of a run, its fit included, and how many runs came from the store."""
    rows = []
    for cell in cells:
        mean, error = mean_and_error(cell["seconds"])
        rows.append({**_names(cell), "seconds": mean, "seconds_se": error, "reused": cell.reused})
    return pd.DataFrame(rows)


def paired_tests(cells: Sequence[Cell], reference: str | None = None) -> pd.DataFrame:
    """Wilcoxon's signed-rank test on the squared errors of two methods in the same draws."""
    rows = []
    for _, group in itertools.groupby(cells, lambda cell: cell.design):
        # Entries that differ only in their variance have the same errors, so one stands for all.
        members = sorted(group, key=lambda cell: cell.entry.heading.label != reference)
        chosen: dict[int, Cell] = {}
        for cell in members:
            held = chosen.setdefault(id(cell.entry.method), cell)
            if held.entry.heading.label != reference and _scored(cell) > _scored(held):
                chosen[id(cell.entry.method)] = cell
        pairs = [
            test
            for base, cell in itertools.combinations(chosen.values(), 2)
            if reference in (None, base.entry.heading.label) and (test := paired_test(cell, base))
        ]
        adjusted = holm(np.array([test["p_value"] for test in pairs]))
        rows += [test | {"p_holm": value} for test, value in zip(pairs, adjusted, strict=True)]
    return pd.DataFrame(rows, columns=list(PAIRED))


def holm(p_values: Floats) -> Floats:
    """Holm's adjustment for the number of tests, valid however they depend on each other."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)


def against_best(cells: Sequence[Cell], reference: str | None) -> list[float]:
    """Each cell's p-value against the reference, or else its design's lowest error."""

    def merit(cell: Cell) -> tuple[bool, bool, float]:
        error = np.nan_to_num(mean_and_error(cell["squared_error"])[0], nan=np.inf)
        return cell.entry.heading.label != reference, any(cell.reasons), float(error)

    values = []
    for _, group in itertools.groupby(cells, lambda cell: cell.design):
        members = list(group)
        values += p_values(members, min(members, key=merit))
    return values


def p_values(cells: Sequence[Cell], base: Cell) -> list[float]:
    """Each cell's paired p-value against one of them; NaN for those that share its fits."""
    tests = ({} if c.entry.method is base.entry.method else paired_test(c, base) for c in cells)
    return [test.get("p_value", math.nan) for test in tests]


def _scored(cell: Cell) -> int:
    return int(np.isfinite(cell["error"]).sum())


def paired_errors(cell: Cell, base: Cell) -> Floats:
    """(2, pairs): the squared errors of two methods, in the draws on which both succeeded."""
    count = min(len(cell.done), len(base.done))
    both = np.array([side["squared_error"][:count] for side in (cell, base)])
    return both[:, np.isfinite(both).all(axis=0)]


def paired_test(cell: Cell, base: Cell) -> dict[str, Any]:
    """One pair's row, or nothing if the two have no successful draw in common."""
    own, other = paired_errors(cell, base)
    if not len(own):
        return {}
    # Rounding must not decide between two routes to the same estimate.
    gaps = np.where(np.isclose(own, other, rtol=1e-9, atol=0), 0.0, own - other)
    difference, error = mean_and_error(gaps)
    return {
        **_names(cell),
        "against": base.entry.heading.label,
        "pairs": len(gaps),
        "rmse_ratio": math.sqrt(own.mean() / other.mean()) if other.any() else math.nan,
        "difference": difference,
        "difference_se": error,
        "wins": float((1 - np.sign(gaps)).mean() / 2),
        "p_value": float(stats.wilcoxon(gaps[gaps != 0]).pvalue) if gaps.any() else 1.0,
    }


def run_warnings(cells: Sequence[Cell], *, real: bool = False) -> list[str]:
    """Failures, then the fits' warnings, each said once for all the cells that it concerns."""
    several = len({cell.design.heading.label for cell in cells}) > 1
    groups: dict[tuple[bool, str], list[tuple[Cell, str, int]]] = {}
    for cell in cells:
        failures = Counter((reason,) for reason in cell.reasons if reason)
        for warned, counts in ((False, failures), (True, Counter(cell.warnings))):
            for kind, text, count in _kinds(counts):
                groups.setdefault((warned, kind), []).append((cell, text, count))
    notes: list[str] = []
    for (warned, _), cases in sorted(groups.items(), key=lambda group: group[0][0]):
        names = [_names(cell) for cell, *_ in cases]
        where = listing(dict.fromkeys(name["method"] for name in names))
        if several:
            where += f" on {listing(dict.fromkeys(name['design'] for name in names))}"
        count, total = sum(runs for *_, runs in cases), sum(len(cell.done) for cell, *_ in cases)
        verb = "warned" if warned else "failed"
        who = f"The real fit of {where}" if real else f"{count:,} of {total:,} runs of {where}"
        example = cases[0][1] if warned else Note("runs_failed", cases[0][1])
        notes.append(Note.of(example, f"{who} {verb}: {example}"))
    for note in dict.fromkeys(cell.note for cell in cells if cell.note):
        labels = dict.fromkeys(cell.entry.heading.label for cell in cells if cell.note == note)
        notes.append(Note("earlier_runs", f"For {listing(labels)}: {note}"))
    return notes


def _kinds(counts: Counter[Any]) -> Iterator[tuple[str, str, int]]:
    """The commonest messages with an example of each. Numbers and asides do not count."""
    totals: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for texts, count in counts.items():
        for kind, text in {_DETAILS.sub("", text): text for text in texts}.items():
            examples.setdefault(kind, text)
            totals[kind] += count
    for kind, count in totals.most_common(_MOST_WARNINGS_PER_CELL):
        yield kind, examples[kind], count
