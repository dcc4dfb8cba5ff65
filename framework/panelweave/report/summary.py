"""A result at a glance."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from panelweave.core.errors import counted
from panelweave.fitting.record import Record
from panelweave.report.text import cell_text, number, printable, text_table

_MOST_ROWS = 36


def composition(method: Mapping[str, Any]) -> str:
    """The parts in a method's slots: 'unit_weights pcr (subspace svd), reducer by_arm'."""
    parts = [(key, v) for key, v in method.items() if isinstance(v, Mapping) and "name" in v]
    inner = {key: composition(part) for key, part in parts}
    return ", ".join(
        f"{key} {part['name']}" + (f" ({inner[key]})" if inner[key] else "") for key, part in parts
    )


def summary(result: Record, *, warnings: bool = True) -> str:
    about = result.about
    size = f"{counted(about['units'], 'unit')} ({about['treated']:,} treated)"
    pooled = f", pooled with {', '.join(about['layers'])}" if about["layers"] else ""
    heading = [
        f"{about['method']}: {about['purpose']}",
        f"Outcome {about['outcome']}{pooled}; {size}, {counted(about['periods'], 'period')}",
        f"Parts: {composition(result.config['method']) or 'none'}",
    ]
    sections = ["\n".join(map(printable, heading)), *_estimates(result), *_checks(result)]
    if warnings and result.warnings:
        notes = "\n".join(f"- {printable(note)}" for note in result.warnings)
        sections.append(_titled("Warnings", notes))
    return "\n\n".join(sections)


def _titled(title: str, body: str) -> str:
    return f"{printable(title)}\n{textwrap.indent(body, '  ')}"


def _estimates(result: Record) -> Iterator[str]:
    level = f"{100 * result.about['level']:g}%"
    for name, rows in result.tidy().groupby("estimand", sort=False):
        how, first = result.about["inference"][name], rows.iloc[0]
        if name != "att":
            title = f"{name} ({level} intervals: {how})" if rows["se"].notna().any() else str(name)
            yield _titled(title, text_table(rows.drop(columns="estimand"), _MOST_ROWS))
            continue
        lines = {"Effect on the treated": number(first["estimate"])}
        if not math.isnan(first["se"]):
            lines["Standard error"] = number(first["se"])
            lines[f"{level} interval"] = f"{number(first['lower'])} to {number(first['upper'])}"
            lines["p-value"] = cell_text(first["p_value"], "p_value")
        lines["Inference"] = printable(how)
        yield "\n".join(f"{key:<23}{value}" for key, value in lines.items())


def _checks(result: Record) -> Iterator[str]:
    tables = dict(result.diagnostics)
    if "fit" in tables:
        yield _titled("Fit before treatment", text_table(tables.pop("fit"), 12))
    if not (donors := result.table("donors")).empty and donors["weight"].any():
        main = donors[donors["weight"].abs() > 1e-9]
        yield _titled("Main donors", text_table(main, 6))
    if "spectrum" in tables:
        yield _titled("Spectrum", text_table(_leading(tables.pop("spectrum")), 8))
    for name, table in tables.items():
        yield _titled(name.replace("_", " ").capitalize(), text_table(table, 8))


def _leading(spectrum: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "matrix": matrix,
            "rank": int(rows["kept"].sum()),
            "rule": rows["rule"].iloc[0],
            "leading values": "  ".join(f"{value:.4g}" for value in rows["value"].head(6)),
        }
        for matrix, rows in spectrum.groupby("matrix", sort=False)
    )
