"""A result's checks for people: the verdicts, and the tables of evidence behind them."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.diagnostics.refits import NOT_RUN
from panelweave.report.estimands import modelled_outcome
from panelweave.report.record import Record
from panelweave.report.text import heading

TRUST = "Can I trust this?"
_NAMES = {
    "fit_before": "Fit before treatment",
    "earlier_start": "Earlier fake start",
    "one_donor": "Reliance on one donor",
    "resemblance": "Treated resemble donors",
    "backtest": "Past forecasts",
    "filled": "Missing data",
}
_TABLES = {
    "fit": (
        "Fit by cohort",
        "How closely each cohort is matched before it is treated. An error as large as the "
        "effect calls the estimate into doubt.",
    ),
    "placebos": (
        "The treated beside the placebos",
        "Measured before treatment. The interval is least sure where the treated lie outside the "
        "placebos' range.",
    ),
    "solver": ("Solver", "How precisely the weights were found."),
    "placebo_time": (
        "Placebo in time",
        "The effect had treatment begun some periods earlier. It should be near zero.",
    ),
    "placebo_space": (
        "Placebo ratios",
        "Each treated unit's error after treatment over its error before, ranked among the "
        "untreated units that it was compared with.",
    ),
    "leave_one_out": ("Leaving out a donor", "The overall effect without each main donor."),
    "backtest": ("Backtest", "Errors of forecasts made from earlier periods."),
}
_IN_FITTED_UNITS = ("fit", "placebos", "placebo_time", "placebo_space", "leave_one_out")


class Verdict(NamedTuple):
    check: str
    verdict: str
    detail: str


class Evidence(NamedTuple):
    """A diagnostic table. A `minor` one is shown only on request."""

    name: str
    title: str
    caption: str
    table: pd.DataFrame
    minor: bool


def verdicts(result: Record) -> tuple[list[Verdict], str]:
    """The checks, and a sentence on how far they go."""
    try:
        rows = result.trust(quick=True)
    except PanelweaveError:
        said = "The file holds no checks. `pw.run(result.config)` fits again and runs them."
        return [Verdict("All checks", NOT_RUN, said)], ""
    found = [
        Verdict(_NAMES.get(check) or heading(check), verdict, detail)
        for check, verdict, detail in rows[["check", "verdict", "detail"]].to_numpy()
    ]
    if "fit_before" not in set(rows["check"]):
        return found, "No check can foresee a change that has no precedent in the data."
    scope = "No check can see something else that hit only the treated at the same time."
    if result.about["att"] is None:
        scope = f"These test the treated units' outcomes under control, and no other arm. {scope}"
    return found, scope


def evidence(result: Record) -> Iterator[Evidence]:
    """The diagnostic tables. Minor are those that a verdict sums up, and a converged solver's."""
    about, asked = result.about, result.config.get("diagnostics", ())
    for name, table in result.diagnostics.items():
        title, caption = _TABLES.get(name, (heading(name), ""))
        minor = name in _TABLES and name not in asked and "trust" in result.table_names()
        if name == "solver":
            minor = about.get("converged", not any("converge" in note for note in result.warnings))
        if name == "placebo_space":
            table = table[table["treated"]].drop(columns="treated")
        if name == "placebos":
            table = table.assign(measure=table["measure"].map(heading))
        if name in _IN_FITTED_UNITS and about.get("transform"):
            title += f", in {modelled_outcome(result)}"
        yield Evidence(name, title, caption, table, minor)
