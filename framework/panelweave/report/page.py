"""Self-contained HTML: a document of sections, a result's report, and its notebook display."""

import functools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import attrs
import jinja2
import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from panelweave.core.errors import counted
from panelweave.data.writing import write_atomically
from panelweave.fitting.record import Record
from panelweave.report import plots
from panelweave.report.columns import plain_value
from panelweave.report.finding import finding, percent
from panelweave.report.holdings import add_cheap_placebos, data_path, estimates
from panelweave.report.style import WIDTH, svg_address
from panelweave.report.summary import composition
from panelweave.report.text import cells, printable, readable

_MOST_ROWS = 300
_MOST_UNFOLDED = 16
_PHONE_WIDTH = 4.0
_CHECKS = {
    "fit": (
        "Fit before treatment",
        "How closely each cohort is matched before it is treated. An error as large as the "
        "effect calls the estimate into doubt.",
    ),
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


@attrs.frozen(eq=False)
class Section:
    """A heading over any of a paragraph, a figure and a table. Phones get the `narrow` figure."""

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | None = None
    narrow: Figure | None = None


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    source = resources.files("panelweave.report").joinpath("page.html").read_text("utf-8")
    return environment.from_string(source)


def _grid(table: pd.DataFrame) -> dict[str, Any]:
    columns = cells(readable(table.head(_MOST_ROWS)))
    part = f"the first {_MOST_ROWS} of" if len(table) > _MOST_ROWS else "all"
    return {
        "header": [(name, right) for name, _, right in columns],
        "rows": list(zip(*(texts for _, texts, _ in columns), strict=True)),
        "folded": f"Show {part} {len(table):,} rows" if len(table) > _MOST_UNFOLDED else "",
    }


def _render(said: str, sections: Sequence[Section], warnings: Sequence[str], **page: Any) -> str:
    shown = [
        {
            "title": printable(each.title),
            "text": printable(each.text),
            "table": None if each.table is None or each.table.empty else _grid(each.table),
            "figure": each.figure and svg_address(each.figure),
            "narrow": each.narrow and svg_address(each.narrow),
        }
        for each in sections
    ]
    notes = [printable(warning) for warning in warnings]
    html = _template().render(finding=printable(said), sections=shown, warnings=notes, **page)
    return html.lstrip()


def document(
    title: str,
    finding: str,
    sections: Sequence[Section],
    *,
    warnings: Sequence[str] = (),
    citations: Sequence[str] = (),
    config: Mapping[str, Any] | None = None,
) -> str:
    """One HTML page with no script and no outside resource. All text is escaped."""
    source = json.dumps(plain_value(config), indent=2, ensure_ascii=False) if config else ""
    # JSON's own escapes keep invisible characters harmless and the config runnable.
    source = "".join(c if c.isprintable() or c == "\n" else json.dumps(c)[1:-1] for c in source)
    page = {"title": printable(title), "citations": [*map(printable, citations)], "config": source}
    return _render(finding, sections, warnings, **page)


def _overview(result: Record) -> str:
    about, parts = result.about, composition(result.config["method"])
    pooled = f", pooled with {', '.join(about['layers'])}" if about["layers"] else ""
    return (
        f"Outcome {about['outcome']}{pooled}: {counted(about['units'], 'unit')} "
        f"({about['treated']:,} treated) over {counted(about['periods'], 'period')}. "
        f"Method {about['method']}{f' ({parts})' if parts else ''}: {about['purpose']}"
    )


def _figures(result: Record) -> Iterator[Section]:
    for chart in plots.for_report(result):
        rows = chart.rows(result)
        wide, narrow = (chart.figure(result, rows, w, headed=False) for w in (WIDTH, _PHONE_WIDTH))
        yield Section(chart.heading(), chart.caption, figure=wide, narrow=narrow)


def _estimate_tables(result: Record) -> Iterator[Section]:
    for name, how in result.about["inference"].items():
        rows = estimates(result, name).drop(columns="estimand")
        said = f"{percent(result)} intervals: {how}." if rows["lower"].notna().any() else ""
        yield Section(f"Estimates: {name}", said or f"No intervals: {how}.", rows)


def _checks(result: Record) -> Iterator[Section]:
    for name, table in result.diagnostics.items():
        title, text = _CHECKS.get(name, (name.replace("_", " ").capitalize(), ""))
        if name == "placebo_space":
            table = table[table["treated"]].drop(columns="treated")
        if name != "spectrum":
            yield Section(title, text, table)


def report_text(result: Record) -> str:
    """The report of one result."""
    add_cheap_placebos(result)
    about = result.about
    parts = [(*part.split(":", 1), provider) for part, provider in about["providers"].items()]
    # The page is the same whatever style the session has set for its own figures.
    with matplotlib.style.context("default"):
        figures = list(_figures(result))
        sections = [
            Section("", _overview(result)),
            *figures[:1],
            *_estimate_tables(result),
            *figures[1:],
            *_checks(result),
            Section("Parts used", table=pd.DataFrame(parts, columns=["kind", "name", "from"])),
        ]
        return document(
            f"{about['outcome']}: {about['method']}",
            finding(result),
            sections,
            warnings=result.warnings,
            citations=about["citations"],
            config=result.config,
        )


def write_report(result: Record, path: str | os.PathLike[str]) -> Path:
    """Write the report, never over the data."""
    write_atomically(path, report_text(result), [data_path(result)])
    return Path(path).expanduser()


def fragment(result: Record) -> str:
    """The finding, the main figure and the estimates, for a notebook. It refits nothing."""
    tables = _estimate_tables(result)
    sections = [
        Section("", _overview(result), figure=plots.plot(result)),
        *(attrs.evolve(each, title="", text=f"{each.title}. {each.text}") for each in tables),
    ]
    return _render(finding(result), sections, result.warnings, title=None)
