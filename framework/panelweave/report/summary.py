"""A result at a glance: the answer, whether to trust it, and then the tables."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from panelweave.core.errors import counted
from panelweave.report.checks import TRUST, evidence, headlines, verdicts
from panelweave.report.estimands import EstimandView, interval_name, modelled_outcome
from panelweave.report.finding import Finding
from panelweave.report.record import Record
from panelweave.report.text import printable, text_table

_MOST_ROWS = 36
_WIDTH = 96


def composition(method: Mapping[str, Any]) -> str:
    """The parts in a method's slots: 'unit_weights pcr (subspace svd), reducer by_arm'."""
    parts = [(key, v) for key, v in method.items() if isinstance(v, Mapping) and "name" in v]
    inner = {key: composition(part) for key, part in parts}
    return ", ".join(
        f"{key} {part['name']}" + (f" ({inner[key]})" if inner[key] else "") for key, part in parts
    )


def setup(result: Record) -> dict[str, str]:
    """What was fitted, and how."""
    about = result.about
    pooled = f", pooled with {', '.join(about['layers'])}" if about["layers"] else ""
    served: dict[str, list[str]] = {}
    for name, how in about["inference"].items():
        served.setdefault(how, []).append(name)
    hows = [how + f" ({', '.join(names)})" * (len(served) > 1) for how, names in served.items()]
    return {
        "Data": f"{modelled_outcome(result)}{pooled}; {counted(about['units'], 'unit')} "
        f"({about['treated']:,} treated), {counted(about['periods'], 'period')}",
        "Method": f"{about['method']}: {about['purpose']}",
        "Parts": composition(result.config["method"]) or "none",
        "Inference": "; ".join(hows),
    }


def caption(estimand: EstimandView, said: str) -> str:
    """How to read a table, and what its intervals are unless the answer has `said` it."""
    if not (basis := estimand.basis()):
        return estimand.note
    intervals = f"With {interval_name(estimand.result)}s. {basis * (basis != said)}"
    return f"{estimand.note} {intervals}".strip()


def summary(result: Record, *, warnings: bool = True, verbose: bool = False) -> str:
    finding = Finding(result)
    sections = [_wrapped(finding.sentences()), _wrapped(headlines(result))]
    if finding.overall:
        sections.append(textwrap.indent(text_table(finding.table()), "  "))
    sections += [_wrapped(finding.grounds()), _trust(result)]
    if warnings and result.warnings:
        notes = "\n".join(f"- {printable(note)}" for note in result.warnings)
        sections.append(_titled("Warnings", notes))
    for estimand in finding.tables:
        rows, rest = estimand.table(_MOST_ROWS)
        said = _wrapped(caption(estimand, finding.basis()), _WIDTH - 2)
        sections.append(_titled(estimand.title(), said, text_table(rows), rest))
    facts = "\n".join(f"{key:<11}{printable(fact)}" for key, fact in setup(result).items())
    sections += [*_tables(result, verbose), _titled("What was fitted", facts)]
    return "\n\n".join(filter(None, sections))


def _wrapped(text: str, width: int = _WIDTH, first: str = "") -> str:
    """A paragraph that hangs after `first`. A label or number is never split."""
    wrapper = textwrap.TextWrapper(
        width, first, " " * len(first), break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(printable(text))


def _titled(title: str, *parts: str) -> str:
    return "\n".join([printable(title), *(textwrap.indent(part, "  ") for part in parts if part)])


def _trust(result: Record) -> str:
    checks, scope = verdicts(result)
    room = max(len(check.verdict) for check in checks) + 2
    lines = [
        _wrapped(f"{check}. {detail}", _WIDTH - 2, verdict.ljust(room))
        for check, verdict, detail in checks
    ]
    return _titled(TRUST, *lines, _wrapped(scope, _WIDTH - 2))


def _tables(result: Record, verbose: bool) -> Iterator[str]:
    if not (donors := result.table("donors")).empty and donors["weight"].any():
        yield _titled("Main donors", text_table(donors[donors["weight"].abs() > 1e-9], 6))
    for shown in evidence(result, minor=verbose):
        table = _leading(shown.table) if shown.name == "spectrum" else shown.table
        yield _titled(shown.title, text_table(table, _MOST_ROWS if verbose else 20))


def _leading(spectrum: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "matrix": matrix,
            "rank": int(rows["kept"].sum()),
            "rule": rows["rule"].iloc[0],
            "leading_values": "  ".join(f"{value:.4g}" for value in rows["value"].head(6)),
        }
        for matrix, rows in spectrum.groupby("matrix", sort=False)
    )
