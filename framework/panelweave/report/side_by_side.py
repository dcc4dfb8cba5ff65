"""Several results in one table, a column each."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, overload

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.core.precision import Writer, p_text, precision
from panelweave.parts.component import Options
from panelweave.report.estimands import modelled_outcome, percent
from panelweave.report.markup import html, latex, markdown
from panelweave.report.record import Record
from panelweave.report.table_limits import table_or_empty
from panelweave.report.text import row_precision
from panelweave.tables.estimates import LABELS

Results = Mapping[Any, Record] | Sequence[Record]
Row = Mapping[Any, Any]

_FORMATS = {"markdown": markdown, "latex": latex, "html": html, "frame": None}
_USUAL_STARS = (0.1, 0.05, 0.01)
_BELOW: dict[str, Callable[[Row, Writer], str]] = {
    "se": lambda row, write: f"({write(row['se'])})",
    "interval": lambda row, write: f"[{write(row['lower'])}, {write(row['upper'])}]",
    "p_value": lambda row, _: f"p = {p_text(row['p_value'])}".replace("= <", "< "),
}
_STATISTICS = {
    "outcome": "Outcome",
    "method": "Method",
    "inference": "Inference",
    "level": "Level",
    "observations": "Observations",
    "units": "Units",
    "treated": "Treated units",
    "periods": "Periods",
    "rmse_before": "Error before treatment",
    "pretrend": "Pre-trend p-value",
    "warnings": "Warnings",
}
_ON_REQUEST = ("observations", "rmse_before", "pretrend")
_ONE_OR_MORE = BeforeValidator(lambda names: [names] if isinstance(names, str) else names or ())


class _TableOptions(Options):
    stars: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(max_length=5)
    digits: int | None = Field(ge=0, le=15, strict=True)
    labels: dict[Any, str]
    below: Annotated[tuple[str, ...], _ONE_OR_MORE]
    statistics: Annotated[tuple[str, ...], _ONE_OR_MORE]
    notes: Annotated[tuple[str, ...], _ONE_OR_MORE]


@overload
def side_by_side(results: Results, format: Literal["frame"], **options: Any) -> pd.DataFrame: ...
@overload
def side_by_side(
    results: Results,
    format: Literal["markdown", "latex", "html"] = ...,
    *,
    stars: bool | Sequence[float] = ...,
    digits: int | None = ...,
    labels: Mapping[Any, str] | None = ...,
    below: str | Sequence[str] | None = ...,
    statistics: str | Sequence[str] | None = ...,
    notes: str | Sequence[str] | None = ...,
) -> str: ...
def side_by_side(  # type: ignore[misc]
    results: Results,
    format: str = "markdown",
    *,
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
    labels: Mapping[Any, str] | None = None,
    below: str | Sequence[str] | None = ("se", "interval"),
    statistics: str | Sequence[str] | None = None,
    notes: str | Sequence[str] | None = None,
) -> str | pd.DataFrame:
    """A table for a paper: each result's estimates in a column, over how they were obtained.

    Parameters
    ----------
    results
        A mapping of column titles to results, or a list of results to be titled by their methods.
    format
        "markdown", "latex" (for the booktabs package), "html", or "frame" for a DataFrame of
        text, which has the notes in `attrs["notes"]`.
    stars
        True for a star for each of 0.1, 0.05 and 0.01 that the p-value is under, or other
        thresholds. A note explains them.
    digits
        The number of decimals. By default at least three, and more for small errors.
    labels
        New names for estimands ("att"), for the labels of their rows (2005), and for whole rows
        as they would be printed ("event 0", "Treated units").
    below
        What goes under each estimate: any of "se", "interval" and "p_value", or None.
    statistics
        The rows at the foot, from "outcome", "method", "inference", "level", "observations",
        "units", "treated", "periods", "rmse_before", "pretrend" and "warnings". By default all
        but "observations", "rmse_before" and "pretrend", which refits.
    notes
        Lines of plain text for under the table.

    Returns
    -------
    str or pandas.DataFrame

    Examples
    --------
    >>> import panelweave as pw
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> fit = pw.fit(pw.demo_data(), **roles, variance="none")
    >>> print(side_by_side([fit], digits=1, labels={"att": "Lift"}, statistics="observations"))
    |              |  sdid |
    | :----------- | ----: |
    | Lift         |  11.0 |
    | Observations | 1,440 |
    """
    usual = [name for name in _STATISTICS if name not in _ON_REQUEST]
    given: dict[str, Any] = {
        "stars": _USUAL_STARS if stars is True else stars or (),
        "digits": digits,
        "labels": labels or {},
        "below": below,
        "statistics": usual if statistics is None else statistics,
        "notes": notes,
    }
    options = _TableOptions(**given)
    _require_known("table format", [format], _FORMATS)
    _require_known("choice for `below`", options.below, _BELOW)
    _require_known("statistic", options.statistics, _STATISTICS)
    titled = titled_results(results, "A side-by-side table")
    columns = list(titled.values())
    rows = _estimate_rows(columns, options)
    rule = len(rows)
    for name in options.statistics:
        texts = [_statistic(result, name, options.digits) for result in columns]
        rows.append(((_STATISTICS[name],), texts))
    names = _row_names([words for words, _ in rows], options.labels)
    lines = [(name, *texts) for name, (_, texts) in zip(names, rows, strict=True)]
    table = pd.DataFrame(lines, columns=["", *titled])
    if options.statistics:
        table.attrs["rule"] = rule
    thresholds = enumerate(sorted(set(options.stars), reverse=True), 1)
    key = ", ".join(f"{'*' * count} p < {threshold:g}" for count, threshold in thresholds)
    table.attrs["notes"] = [*filter(None, [key, *options.notes])]
    return table if (write := _FORMATS[format]) is None else write(table)


def _require_known(what: str, names: Sequence[str], known: Mapping[str, Any]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise PanelweaveError(f"There is no {what} {name!r}. {suggest(name, known)}")


def titled_results(results: Results, purpose: str) -> dict[str, Record]:
    """Results by title: the mapping's keys or else their methods, numbered if any repeat."""
    fits = [*results.values()] if isinstance(results, Mapping) else results
    if not (isinstance(fits, Sequence) and fits and all(isinstance(fit, Record) for fit in fits)):
        raise PanelweaveError(
            f"{purpose} needs a list of results, or a mapping of titles to results."
        )
    keys = results if isinstance(results, Mapping) else [fit.about["method"] for fit in fits]
    titles = [label_text(key) for key in keys]
    if len(set(titles)) < len(titles):
        titles = [f"({place}) {title}" for place, title in enumerate(titles, 1)]
    return dict(zip(titles, fits, strict=True))


def _fixed(digits: int) -> Writer:
    return lambda value: "" if math.isnan(value) else f"{value:z,.{digits}f}"


def _estimate_rows(
    results: Sequence[Record], options: _TableOptions
) -> list[tuple[tuple[str, ...], list[str]]]:
    """Each line's name, as the estimand and its labels, and its text in each column."""
    # One precision for each estimand of an outcome, so that its columns can be compared.
    stacked = pd.concat([fit.tidy().assign(scale=modelled_outcome(fit)) for fit in results])
    writers = {
        key: row_precision(rows, 3) if options.digits is None else _fixed(options.digits)
        for key, rows in stacked.groupby(["scale", "estimand"])
    }
    # The count in a key tells apart a result's rows that are labelled alike.
    entries: dict[tuple[tuple[str, ...], int], dict[int, list[str]]] = {}
    for column, result in enumerate(results):
        seen = Counter[tuple[str, ...]]()
        for row in result.tidy().to_dict("records"):
            words = tuple(label_text(row[k]) for k in ("estimand", *LABELS) if row[k] is not None)
            seen[words] += 1
            write = writers[modelled_outcome(result), row["estimand"]]
            entries.setdefault((words, seen[words]), {})[column] = _entry(row, write, options)
    rows = []
    for (words, _), entry in entries.items():
        for line in range(1 + len(options.below)):
            texts = [entry[at][line] if at in entry else "" for at in range(len(results))]
            if not line or any(texts):
                rows.append((() if line else words, texts))
    return rows


def _entry(row: Row, write: Writer, options: _TableOptions) -> list[str]:
    """An estimate with its stars, and the lines under it."""
    stars = "*" * sum(row["p_value"] < threshold for threshold in set(options.stars))
    return [write(row["estimate"]) + stars] + [
        "" if math.isnan(row.get(name, row["lower"])) else _BELOW[name](row, write)
        for name in options.below
    ]


def _row_names(rows: Sequence[tuple[str, ...]], labels: Mapping[Any, str]) -> list[str]:
    renamed = {label_text(old): new for old, new in labels.items()}
    known = dict.fromkeys(name for words in rows if words for name in (" ".join(words), *words))
    _require_known("estimand or row for `labels` named", list(renamed), known)
    return [
        renamed.get(" ".join(words), " ".join(renamed.get(word, word) for word in words)).strip()
        for words in rows
    ]


def _statistic(result: Any, name: str, digits: int | None) -> str:
    """One of the rows at the foot; blank where the result cannot give it."""
    about = result.about
    try:
        match name:
            case "outcome":
                return modelled_outcome(result)
            case "inference":
                return "; ".join(dict.fromkeys(about["inference"].values()))
            case "level":
                return percent(result)
            case "observations":
                return f"{result.table('data')['outcome'].count():,}"
            case "rmse_before" if len(fit := table_or_empty(result, "fit")):
                error = math.sqrt(np.average(fit["rmse_before"] ** 2, weights=fit["units"]))
                return (precision([error], decimals=3) if digits is None else _fixed(digits))(error)
            case "pretrend":
                return p_text(result.diagnose("pretrend").value)
            case "warnings":
                return str(len(result.warnings))
            case "units" | "treated" | "periods":
                return f"{about[name]:,}"
    except PanelweaveError:
        return ""
    return str(about.get(name, ""))
