"""Several results in one table, a column each."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import pandas as pd

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.core.precision import Writer
from panelweave.report.estimands import modelled_outcome, percent
from panelweave.report.markup import latex, markdown
from panelweave.report.record import Record
from panelweave.report.text import row_precision
from panelweave.tables.estimates import LABELS

Results = Mapping[Any, Record] | Sequence[Record]


@overload
def side_by_side(results: Results, format: Literal["markdown", "latex"] = "markdown") -> str: ...
@overload
def side_by_side(results: Results, format: Literal["frame"]) -> pd.DataFrame: ...
def side_by_side(results: Results, format: str = "markdown") -> str | pd.DataFrame:
    """Estimates over their (standard errors) and [intervals], then how each was obtained.

    `results` maps column titles to results, or lists results to be titled by their methods.
    """
    formats = {"markdown": markdown, "latex": latex, "frame": None}
    if format not in formats:
        raise PanelweaveError(f"There is no table format {format!r}. {suggest(format, formats)}")
    titles, each = _titled(results)
    # One precision for each estimand of an outcome, so that its columns can be compared.
    every = pd.concat([result.tidy().assign(scale=modelled_outcome(result)) for result in each])
    writers = {key: row_precision(rows, 3) for key, rows in every.groupby(["scale", "estimand"])}
    found = [_estimates(result, writers) for result in each]
    rows = []
    for key in dict.fromkeys(key for own in found for key in own):
        columns = [own.get(key, ("", "", "")) for own in found]
        name = " ".join(filter(None, key[:-1]))
        lines = zip((name, "", ""), *columns, strict=True)
        rows += [line for line in lines if any(line)]
    facts = [_facts(result) for result in each]
    rows += [(name, *(own[name] for own in facts)) for name in facts[0]]
    table = pd.DataFrame(rows, columns=["", *titles])
    return table if (write := formats[format]) is None else write(table)


def _titled(results: Results) -> tuple[list[str], list[Record]]:
    each = [*results.values()] if isinstance(results, Mapping) else results
    if not isinstance(each, Sequence) or not each or not all(isinstance(r, Record) for r in each):
        raise PanelweaveError(
            "A side-by-side table needs a list of results, or a mapping of titles to results."
        )
    named = results if isinstance(results, Mapping) else [r.about["method"] for r in each]
    titles = [label_text(title) for title in named]
    if len(set(titles)) < len(titles):
        titles = [f"({place}) {title}" for place, title in enumerate(titles, 1)]
    return titles, list(each)


def _estimates(
    result: Record, writers: Mapping[Any, Writer]
) -> dict[tuple[Any, ...], tuple[str, str, str]]:
    """Cells by estimand and labels. The key ends with a count, for rows that are labelled alike."""
    found, seen = {}, Counter[tuple[str, ...]]()
    for row in result.tidy().to_dict("records"):
        key = tuple("" if row[c] is None else label_text(row[c]) for c in ("estimand", *LABELS))
        seen[key] += 1
        number = writers[modelled_outcome(result), row["estimand"]]
        found[*key, seen[key]] = (
            number(row["estimate"]),
            "" if math.isnan(row["se"]) else f"({number(row['se'])})",
            "" if math.isnan(row["lower"]) else f"[{number(row['lower'])}, {number(row['upper'])}]",
        )
    return found


def _facts(result: Record) -> dict[str, str]:
    about = result.about
    return {
        "Outcome": modelled_outcome(result),
        "Method": about["method"],
        "Inference": "; ".join(dict.fromkeys(about["inference"].values())),
        "Level": percent(result),
        "Units": f"{about['units']:,}",
        "Treated units": f"{about['treated']:,}",
        "Periods": f"{about['periods']:,}",
        "Warnings": str(len(result.warnings)),
    }
