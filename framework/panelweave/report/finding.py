"""A result's finding in a plain sentence."""

import math

import pandas as pd

from panelweave.core.errors import counted, listing
from panelweave.core.panel import label_text
from panelweave.fitting.record import Record
from panelweave.report.holdings import estimates
from panelweave.report.text import number


def percent(result: Record) -> str:
    """The intervals' level: '95%'."""
    return f"{100 * result.about['level']:g}%"


def finding(result: Record) -> str:
    """The overall effect if it was asked for, or else what the first estimand says."""
    asked, outcome = list(result.about["inference"]), result.about["outcome"]
    name = "att" if "att" in asked else asked[0]
    rows = estimates(result, name)
    if name == "att":
        return f"{_overall(outcome, rows['estimate'].iloc[0])} {_interval(result, rows)}"
    if name in ("arm_mean", "arm_effect", "forecast"):
        return _by_arm(result, name, rows)
    if len(rows) == 1:
        value = number(rows["estimate"].iloc[0])
        return f"The estimate of {name} for {outcome} is {value}. {_interval(result, rows)}"
    ends = f"{number(rows['estimate'].min())} to {number(rows['estimate'].max())}"
    spread = f"The {counted(rows['estimate'].count(), 'estimate')} of {name} run from {ends}."
    overall = result.about["att"]
    return spread if overall is None else f"{_overall(outcome, overall)} {spread}"


def _overall(outcome: str, effect: float) -> str:
    change = f"{'raised' if effect > 0 else 'lowered'} {outcome} by {number(abs(effect))}"
    return (
        f"Treatment is estimated to have {change if effect else f'left {outcome} unchanged'}, "
        "on average over the treated units and periods."
    )


def _interval(result: Record, rows: pd.DataFrame) -> str:
    lower, upper = rows["lower"].iloc[0], rows["upper"].iloc[0]
    if math.isnan(lower) or math.isnan(upper):
        return "There is no interval, so this does not say how sure the estimate is."
    span = f"The {percent(result)} interval runs from {number(lower)} to {number(upper)}"
    if lower <= 0 <= upper:
        return f"{span}, so an effect of zero cannot be ruled out."
    return f"{span}, which excludes zero."


def _by_arm(result: Record, name: str, rows: pd.DataFrame) -> str:
    """Means by arm over the units that have every arm, so that the arms can be compared."""
    outcome, known = result.about["outcome"], rows.dropna(subset="estimate")
    subject = f"the mean of {outcome} after the start would be"
    if name == "arm_effect":
        subject = f"{outcome} would differ from control by"
    if name == "forecast":
        known = known[known["time"] == (first := known["time"].iloc[0])]
        subject = f"the forecast of {outcome} for period {label_text(first)} is"
    arms = known.groupby("group", sort=False)["arm"].transform("size")
    if not (complete := arms == known["arm"].nunique()).any():
        own = known.groupby("arm", sort=False)["estimate"].agg(["mean", "size"])
        parts = [
            f"{number(mean)} under {label_text(arm)} ({counted(size, 'unit')})"
            for arm, mean, size in own.itertuples()
        ]
        return f"On average, {subject} {listing(parts)}. These cover different units."
    known = known[complete]
    means = known.groupby("arm", sort=False)["estimate"].mean()
    parts = [f"{number(mean)} under {label_text(arm)}" for arm, mean in means.items()]
    said = number(means.iloc[0]) if len(result.about["arms"]) == 1 else listing(parts)
    units = counted(count := known["group"].nunique(), "unit")
    if count < rows["group"].nunique():
        units = f"the {units} with an estimate under every arm"
    return f"On average over {units}, {subject} {said}."
