"""The answer that every view leads with: in sentences, and as a small table."""

import math
from contextlib import suppress
from typing import Any

import pandas as pd

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import label_text
from panelweave.core.precision import Writer, end_text, p_text, precision, span
from panelweave.diagnostics.refits import NOT_RUN
from panelweave.estimands.scale_notes import named_as_log
from panelweave.report.estimands import (
    EstimandView,
    amount_name,
    basis,
    in_percent,
    interval_name,
    modelled_outcome,
    outcome_name,
)
from panelweave.report.record import Record
from panelweave.report.table_limits import table_or_empty
from panelweave.report.text import row_precision
from panelweave.tables.estimates import NUMBERS

Row = dict[Any, Any]


class Finding:
    """What a result says overall, and the estimands that are left for `tables` of their own.

    `overall` holds the rows "att", "percent" and "total" that apply, and `arms` a row for each
    treated arm if there are several.
    """

    def __init__(self, result: Record) -> None:
        self.result, self.asked = result, EstimandView.all(result)
        self.in_logs = bool(result.about.get("transform"))
        rows = self._stored() if result.about["att"] is not None else []
        self.arms = [row for row in rows if row["estimand"] == "arm"]
        self.overall = {row["estimand"]: row for row in rows if row["estimand"] != "arm"}
        self.tables, filled = [], set()
        for view in self.asked:
            if (line := view.presentation.headline) and line not in filled:
                inference = {"basis": view.basis(), "how": result.about["inference"][view.name]}
                self.overall[line] = view.tidy.iloc[0].to_dict() | inference
                filled.add(line)
            else:
                self.tables.append(view)

    def _stored(self) -> list[Row]:
        result = self.result
        with suppress(PanelweaveError):
            return result.overall(quick=True).to_dict("records")
        # Files of 0.1 have the mean effect, and its interval only if it was looked up.
        bare = dict.fromkeys(NUMBERS, math.nan) | {"estimate": result.about["att"]}
        return [
            next(iter(table_or_empty(result, "att").to_dict("records")), bare) | {"estimand": "att"}
        ]

    def sentences(self) -> str:
        """The direction, the size and the doubt."""
        first = self.asked[0]
        asked_for_mean = any(view.presentation.headline == "att" for view in self.asked)
        if first.presentation.subject and not asked_for_mean:
            return _means_by_arm(first)
        return self._effect() if self.overall else _range_of_rows(first)

    def _effect(self) -> str:
        result, percent = self.result, self.overall.get("percent")
        if self.in_logs and percent:
            row, write = percent, _writer(percent, "%")
            outcome, size = amount_name(result, outcome_name(result)), _size(row, "%")
        else:
            row, write = self.overall["att"], _writer(self.overall["att"])
            outcome = modelled_outcome(result)
            size = _size(row) + (f" ({_size(percent, '%')})" if percent else "")
        change = f"{'raised' if row['estimate'] > 0 else 'lowered'} {outcome} by {size}"
        change = change if row["estimate"] else f"left {outcome} unchanged"
        text = (
            f"Treatment is estimated to have {change}, on average over the treated units and "
            f"periods. {_doubt(result, row, write)}"
        )
        if len(arms := result.about["arms"][1:]) > 1:
            text += (
                f" This pools {len(arms)} different treatments: {listing(map(label_text, arms))}."
            )
        return text

    def table(self) -> pd.DataFrame:
        """The mean effect, its percent, its total and each arm as text, each to its precision."""
        result = self.result
        titles = {"att": "Effect on the treated", "percent": "As a percent", "total": "In total"}
        if self.in_logs:
            titles = {"percent": titles["att"], "total": titles["total"]}
            titles["att"] = f"In {modelled_outcome(result)}"
        if (amount := amount_name(result, result.about["outcome"])) != outcome_name(result):
            titles["total"] += f", {amount}"
        lines = [
            self._line(title, self.overall[name], "%" * (name == "percent"))
            for name, title in titles.items()
            if name in self.overall
        ]
        arms = in_percent(pd.DataFrame(self.arms)).to_dict("records") if self.in_logs else self.arms
        lines += [
            self._line(f"Under {label_text(row['arm'])}", row, "%" * self.in_logs) for row in arms
        ]
        return pd.DataFrame(lines)

    def _line(self, title: str, row: Row, suffix: str) -> dict[str, str]:
        write = _writer(row, suffix)
        return {
            " ": title,
            "Estimate": write(row["estimate"]),
            interval_name(self.result): span(row["lower"], row["upper"], write),
            "Std. error": write(row["se"]),
            "p-value": p_text(row["p_value"]),
        }

    def basis(self) -> str:
        """How the interval of the leading estimate was obtained."""
        if (row := self.overall.get("att")) is None:
            return self.asked[0].basis()
        if math.isnan(row["lower"]) or "how" not in row:
            return ""
        return basis(self.result, row["basis"], row["how"])

    def grounds(self) -> str:
        """What the answer was compared with and judged against."""
        about, sentences = self.result.about, []
        if self.overall:
            donors = f" from {counted(about['donors'], 'donor')}" if about.get("donors") else ""
            sentences.append(
                "The effect is the gap to what would have happened without treatment, as "
                f"{about['method']} estimates it{donors}."
            )
        sentences.append(self.basis())
        if [*self.overall] == ["att"] and about.get("seems_logged", named_as_log(about["outcome"])):
            sentences.append(
                f"No percent or total is given, as {about['outcome']} seems to be a log. If it is "
                'a natural log, `transform = "logged"` gives both.'
            )
        return " ".join(filter(None, sentences))


def _writer(row: Row, suffix: str = "") -> Writer:
    width = (row["upper"] - row["lower"]) / 4
    write = precision([row["estimate"]], [row["se"] if row["se"] > 0 else width])
    return lambda value: write(value) + suffix * math.isfinite(value)


def _size(row: Row, suffix: str = "") -> str:
    """The estimate without its sign, and never rounded to zero."""
    return end_text(abs(row["estimate"]), math.inf, _writer(row, suffix))


def _doubt(result: Record, row: Row, write: Writer, *, level: bool = False) -> str:
    lower, upper, name = row["lower"], row["upper"], interval_name(result)
    if row.get("how") == NOT_RUN:
        return 'Its interval would take long, and was not run: ask for the estimand "att".'
    if math.isnan(lower) or math.isnan(upper):
        return "There is no interval, so this does not say how sure the estimate is."
    if math.isinf(lower) and math.isinf(upper):
        return f"The data are too few for a finite {name}, so no effect can be ruled out."
    clause = f"The {name} runs from {span(lower, upper, write)}"
    if math.isinf(lower) or math.isinf(upper):
        what = "outcome" if level else "effect"
        clause = f"By its {name}, the {what} is {span(lower, upper, write)}"
    if level:
        return f"{clause}."
    if lower <= 0 <= upper:
        return f"{clause}, so an effect of zero cannot be ruled out."
    return f"{clause}, which excludes zero."


def _range_of_rows(view: EstimandView) -> str:
    rows = view.rows()
    write, values = row_precision(rows), rows["estimate"]
    if len(rows) == 1:
        doubt = _doubt(view.result, rows.iloc[0].to_dict(), write, level=view.is_level)
        return f"{view.title()}: {write(values.iloc[0])}. {doubt}"
    ends = f"{write(values.min())} to {write(values.max())}"
    return f"{view.title()}: the {counted(values.count(), 'estimate')} run from {ends}."


def _means_by_arm(view: EstimandView) -> str:
    """Means by arm over the units that have every arm, so that the arms can be compared."""
    rows = view.rows()
    known = rows.dropna(subset="estimate")
    if (first_time := known["time"].iloc[0]) is not None:
        known = known[known["time"] == first_time]
    subject = view.fill(view.presentation.subject, first_time=label_text(first_time))
    plain = row_precision(known)

    def write(value: float) -> str:
        return plain(value) + "%" * view.is_percent

    arms = known.groupby("group", sort=False)["arm"].transform("size")
    if not (complete := arms == known["arm"].nunique()).any():
        own = known.groupby("arm", sort=False)["estimate"].agg(["mean", "size"])
        parts = [
            f"{write(mean)} under {label_text(arm)} ({counted(size, 'unit')})"
            for arm, mean, size in own.itertuples()
        ]
        return f"On average, {subject} {listing(parts)}. These cover different units."
    known = known[complete]
    means = known.groupby("arm", sort=False)["estimate"].mean()
    parts = [f"{write(mean)} under {label_text(arm)}" for arm, mean in means.items()]
    values = write(means.iloc[0]) if len(view.result.about["arms"]) == 1 else listing(parts)
    units = counted(count := known["group"].nunique(), "unit")
    if count < rows["group"].nunique():
        units = f"the {units} with an estimate under every arm"
    return f"On average over {units}, {subject} {values}."
