"""The answer that every view leads with: in sentences, and as a small table."""

import math
from contextlib import suppress
from typing import Any

import pandas as pd

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import label_text
from panelweave.core.precision import Writer, p_text, precision, span
from panelweave.diagnostics.refits import NOT_RUN
from panelweave.report.estimands import (
    Reported,
    basis,
    interval_name,
    modelled_outcome,
    reported,
)
from panelweave.report.headline import named_as_log
from panelweave.report.holdings import held
from panelweave.report.record import Record
from panelweave.report.text import row_precision
from panelweave.tables.estimates import NUMBERS

Row = dict[Any, Any]
_OVERALL = ("att", "percent", "total")
_BY_ARM = ("arm_mean", "arm_effect", "forecast")


class Finding:
    """What a result says overall, and the estimands that are left for `tables` of their own."""

    def __init__(self, result: Record) -> None:
        self.result, self.asked = result, reported(result)
        self.overall: dict[str, Row] = {}
        if result.about["att"] is not None:
            self.overall = self._stored()
        leading = [each for each in self.asked if each.name in _OVERALL and not each.is_level]
        for each in leading:
            said = {"basis": each.basis(), "how": result.about["inference"][each.name]}
            self.overall[each.name] = each.tidy.iloc[0].to_dict() | said
        self.tables = [each for each in self.asked if each not in leading]

    def _stored(self) -> dict[str, Row]:
        result = self.result
        with suppress(PanelweaveError):
            return {row["estimand"]: row for row in result.overall(quick=True).to_dict("records")}
        # Files of 0.1 have the mean effect, and its interval only if it was looked up.
        bare = dict.fromkeys(NUMBERS, math.nan) | {"estimate": result.about["att"]}
        return {"att": next(iter(held(result, "att").to_dict("records")), bare)}

    def sentences(self) -> str:
        """The direction, the size and the doubt."""
        first = self.asked[0]
        if first.name in _BY_ARM and not any(each.name == "att" for each in self.asked):
            return _by_arm(first)
        return self._effect() if self.overall else _spread(first)

    def _effect(self) -> str:
        overall, outcome = self.overall, self.result.about["outcome"]
        name = "percent" if self.result.about.get("transform") and "percent" in overall else "att"
        row, write = overall[name], _writer(name, overall[name])
        outcome = modelled_outcome(self.result) if name == "att" else outcome
        size = write(abs(effect := row["estimate"]))
        if name == "att" and "percent" in overall:
            share = overall["percent"]
            size += f" ({_writer('percent', share)(abs(share['estimate']))})"
        change = f"{'raised' if effect > 0 else 'lowered'} {outcome} by {size}"
        return (
            f"Treatment is estimated to have {change if effect else f'left {outcome} unchanged'}, "
            f"on average over the treated units and periods. {_doubt(self.result, row, write)}"
        )

    def table(self) -> pd.DataFrame:
        """The mean effect, its percent and its total as text, each to its own precision."""
        labels = {"att": "Effect on the treated", "percent": "As a percent", "total": "In total"}
        if self.result.about.get("transform"):
            labels = {"percent": "Effect on the treated", "total": "In total"}
            labels["att"] = f"In {modelled_outcome(self.result)}"
        lines = []
        for name in (name for name in labels if name in self.overall):
            row, write = self.overall[name], _writer(name, self.overall[name])
            lines.append(
                {
                    " ": labels[name],
                    "Estimate": write(row["estimate"]),
                    interval_name(self.result): span(row["lower"], row["upper"], write),
                    "Std. error": write(row["se"]),
                    "p-value": p_text(row["p_value"]),
                }
            )
        return pd.DataFrame(lines)

    def basis(self) -> str:
        """How the interval of the leading estimate was obtained."""
        if (row := self.overall.get("att")) is None:
            return self.asked[0].basis()
        if math.isnan(row["lower"]) or "how" not in row:
            return ""
        return basis(self.result, row["basis"], row["how"])

    def grounds(self) -> str:
        """What the answer was compared with and judged against."""
        about, said = self.result.about, []
        if self.overall:
            donors = f" from {counted(about['donors'], 'donor')}" if about.get("donors") else ""
            said.append(
                "The effect is the gap to what would have happened without treatment, as "
                f"{about['method']} estimates it{donors}."
            )
        said.append(self.basis())
        if [*self.overall] == ["att"] and named_as_log(about["outcome"]):
            said.append(f"No percent or total is given, as {about['outcome']} seems to be a log.")
        return " ".join(filter(None, said))


def _writer(name: str, row: Row) -> Writer:
    width = (row["upper"] - row["lower"]) / 4
    write = precision([row["estimate"]], [row["se"] if row["se"] > 0 else width])
    return lambda value: write(value) + "%" * (name == "percent" and math.isfinite(value))


def _doubt(result: Record, row: Row, write: Writer, *, level: bool = False) -> str:
    lower, upper, name = row["lower"], row["upper"], interval_name(result)
    if row.get("how") == NOT_RUN:
        return 'Its interval would take long, and was not run: ask for the estimand "att".'
    if math.isnan(lower) or math.isnan(upper):
        return "There is no interval, so this does not say how sure the estimate is."
    if math.isinf(lower) and math.isinf(upper):
        return f"The data are too few for a finite {name}, so no effect can be ruled out."
    said = f"The {name} runs from {span(lower, upper, write)}"
    if math.isinf(lower) or math.isinf(upper):
        what = "outcome" if level else "effect"
        said = f"By its {name}, the {what} is {span(lower, upper, write)}"
    if level:
        return f"{said}."
    if lower <= 0 <= upper:
        return f"{said}, so an effect of zero cannot be ruled out."
    return f"{said}, which excludes zero."


def _spread(first: Reported) -> str:
    rows = first.rows()
    write, values = row_precision(rows), rows["estimate"]
    if len(rows) == 1:
        doubt = _doubt(first.result, rows.iloc[0].to_dict(), write, level=first.is_level)
        return f"{first.title()}: {write(values.iloc[0])}. {doubt}"
    ends = f"{write(values.min())} to {write(values.max())}"
    return f"{first.title()}: the {counted(values.count(), 'estimate')} run from {ends}."


def _by_arm(first: Reported) -> str:
    """Means by arm over the units that have every arm, so that the arms can be compared."""
    about, rows = first.result.about, first.rows()
    outcome, known = about["outcome"], rows.dropna(subset="estimate")
    subject = f"the mean of {outcome} after the start would be"
    if first.name == "arm_effect":
        subject = f"{outcome} would differ from control by"
    if first.name == "forecast":
        known = known[known["time"] == (step := known["time"].iloc[0])]
        subject = f"the forecast of {outcome} for {first.headings()['time']} {label_text(step)} is"
    plain = row_precision(known)

    def write(value: float) -> str:
        return plain(value) + "%" * first.is_percent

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
    said = write(means.iloc[0]) if len(about["arms"]) == 1 else listing(parts)
    units = counted(count := known["group"].nunique(), "unit")
    if count < rows["group"].nunique():
        units = f"the {units} with an estimate under every arm"
    return f"On average over {units}, {subject} {said}."
