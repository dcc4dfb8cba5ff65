"""A result's checks for people: the verdicts, and the tables of evidence behind them."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from panelweave.diagnostics.interface import Caption, Occasion
from panelweave.diagnostics.refits import NOT_RUN
from panelweave.report.estimands import modelled_outcome
from panelweave.report.record import Record
from panelweave.report.table_limits import table_or_empty
from panelweave.report.text import heading

TRUST = "Can I trust this?"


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


def headlines(result: Record) -> str:
    """What the checks have to say next to the estimate."""
    answers = result._diagnoses("summary").values()
    return " ".join(answer.headline for answer in answers if answer.verdict and answer.headline)


def conclusions(result: Record) -> str:
    """For the report: the headlines of analyses that give no verdict, such as the sensitivity."""
    answers = result._diagnoses("report").values()
    return " ".join(answer.headline for answer in answers if answer.headline and not answer.verdict)


def verdicts(result: Record) -> tuple[list[Verdict], str]:
    """The checks, and a sentence on how far they go."""
    if (rows := table_or_empty(result, "trust")).empty:
        advice = "The file holds no checks. `pw.run(result.config)` fits again and runs them."
        return [Verdict("All checks", NOT_RUN, advice)], ""
    titled = [
        Verdict(result._headings.titles.get(check) or heading(check), verdict, detail)
        for check, verdict, _, detail in rows.to_numpy()
    ]
    about = result.about
    if about.get("forecasts_only", about["att"] is None) or not about["treated"]:
        return titled, "No check can foresee a change that has no precedent in the data."
    scope = "No check can see something else that hit only the treated at the same time."
    if about["att"] is None:
        scope = f"These test the treated units' outcomes under control, and no other arm. {scope}"
    return titled, scope


def evidence(result: Record, *, minor: bool = True) -> Iterator[Evidence]:
    """The diagnostic tables, with or without the `minor` ones.

    A diagnostic's tables are minor unless the config names it or its verdict is a caution.
    """
    occasion: Occasion = "report" if minor else "summary"
    answers, checks = result._diagnoses(occasion), table_or_empty(result, "trust")
    owners = {table: name for name, answer in answers.items() for table in answer.tables}
    owners = result._headings.owners | owners
    specs = result.config.get("diagnostics", ())
    leading = {spec if isinstance(spec, str) else spec["name"] for spec in specs}
    leading |= {check for check, verdict, *_ in checks.to_numpy() if verdict == "caution"}
    for name in result._diagnostic_names(occasion):
        is_minor = name in owners and owners[name] not in leading and not checks.empty
        caption = result._headings.captions.get(name) or Caption(heading(name))
        if (
            (is_minor and not minor)
            or caption.hidden
            or (table := table_or_empty(result, name)).empty
        ):
            continue
        if caption.rows in table:
            table = table[table[caption.rows]].drop(columns=caption.rows)
        scaled = caption.fitted_scale and result.about.get("transform")
        title = f"{caption.title}, in {modelled_outcome(result)}" if scaled else caption.title
        yield Evidence(name, title, caption.text, table, is_minor)
