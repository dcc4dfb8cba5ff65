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

from panelweave.core.labels import printable
from panelweave.data.writing import write_atomically
from panelweave.report import plots
from panelweave.report.canvas import Canvas
from panelweave.report.checks import TRUST, Verdict, conclusions, evidence, headlines, verdicts
from panelweave.report.columns import plain_value
from panelweave.report.estimands import EstimandView
from panelweave.report.finding import Finding
from panelweave.report.pictures import address, svg, wide_and_narrow
from panelweave.report.plot_interface import Plot
from panelweave.report.record import Record, data_path
from panelweave.report.summary import caption, setup
from panelweave.report.text import cells, readable

_MOST_ROWS = 300
_MOST_UNFOLDED = 16


@attrs.frozen(eq=False)
class Section:
    """A heading over any of a paragraph, a figure, a table and a list of verdicts.

    A figure may be given as its SVG source. Phones get the `narrow` one. A `folded` section
    opens on a click, and the text of an `urgent` one stands out.
    """

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | str | None = None
    narrow: Figure | str | None = None
    verdicts: Sequence[Verdict] = ()
    folded: bool = False
    urgent: bool = False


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


def _for_template(section: Section) -> dict[str, Any]:
    table, figure, narrow = section.table, section.figure, section.narrow
    return {
        "title": printable(section.title),
        "text": printable(section.text),
        "table": None if table is None or table.empty else _grid(table),
        "figure": figure and address(figure),
        "narrow": narrow and narrow != figure and address(narrow),
        "shape": "wide" if not narrow else "slim" if narrow == figure else "",
        "verdicts": [[*map(printable, verdict)] for verdict in section.verdicts],
        "folded": section.folded,
        "urgent": section.urgent,
    }


def _render(finding: str, sections: Sequence[Section], warnings: Sequence[str], **page: Any) -> str:
    # Sections before the first title belong to the finding, and so come before the warnings.
    first_titled = next((place for place, section in enumerate(sections) if section.title), 0)
    shown = [
        _for_template(section) | {"lead": place < first_titled}
        for place, section in enumerate(sections)
    ]
    notes = [printable(warning) for warning in warnings]
    html = _template().render(finding=printable(finding), sections=shown, warnings=notes, **page)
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


def _answer(finding: Finding) -> Iterator[Section]:
    checks, scope = verdicts(finding.result)
    if caution := headlines(finding.result):
        yield Section("", caution, urgent=True)
    yield Section("", table=finding.table())
    yield Section("", finding.grounds())
    yield Section(TRUST, scope, verdicts=checks)


def _tabled(finding: Finding, estimand: EstimandView, section: Section) -> Section:
    """A section with an estimand's table, titled for it."""
    rows, rest = estimand.table(_MOST_ROWS)
    said = " ".join(filter(None, [section.text, caption(estimand, finding.basis()), rest]))
    return attrs.evolve(section, title=estimand.title(), text=said, table=rows)


def _figure_section(part: Plot, result: Record) -> Section:
    rows = plots.checked_rows(part, result)
    wide, narrow = wide_and_narrow(
        lambda width: plots.drawn(part, result, rows, Canvas(width)), slim=part.slim
    )
    return Section(str(part.heading(result)), str(part.caption), figure=wide, narrow=narrow)


def _body(finding: Finding, failures: list[str]) -> list[Section]:
    """The main figure, each estimand with its figure if it has one, and then the other figures."""
    result, asked = finding.result, [estimand.options for estimand in finding.tables]
    with_figure: dict[int, Section] = {}
    main: list[Section] = []
    others: list[Section] = []
    for place, part in enumerate(plots.for_report(result, failures)):
        with plots.recording_failure(part, failures):
            section, shown = _figure_section(part, result), part.shows(result)
            if shown and shown.options in asked and asked.index(shown.options) not in with_figure:
                with_figure[asked.index(shown.options)] = _tabled(finding, shown, section)
            else:
                (others if place else main).append(section)
    tabled = [
        with_figure.get(place) or _tabled(finding, estimand, Section(""))
        for place, estimand in enumerate(finding.tables)
    ]
    return [*main, *tabled, *others]


def _evidence(result: Record) -> list[Section]:
    # A spectrum is shown as a figure.
    tables = sorted(evidence(result), key=lambda shown: shown.minor)
    return [
        Section(shown.title, shown.caption, shown.table, folded=shown.minor)
        for shown in tables
        if shown.name != "spectrum"
    ]


def _setup(result: Record) -> str:
    return " ".join(f"{key}: {fact.removesuffix('.')}." for key, fact in setup(result).items())


def report_text(result: Record, notes: list[str] | None = None) -> str:
    """The report of one result. It shows `notes` as warnings, and adds one for a failed plot."""
    about, finding = result.about, Finding(result)
    parts = [(*part.split(":", 1), provider) for part, provider in about["providers"].items()]
    providers = pd.DataFrame(parts, columns=["kind", "name", "from"])
    notes = [] if notes is None else notes
    # The page is the same whatever style the session has set for its own figures.
    with matplotlib.style.context("default"):
        sections = [
            *_answer(finding),
            Section("", conclusions(result)),
            *_body(finding, notes),
            Section("What was fitted", _setup(result)),
            *_evidence(result),
            Section("Parts used", table=providers, folded=True),
        ]
        return document(
            f"{about['outcome']}: {about['method']}",
            finding.sentences(),
            sections,
            warnings=[*result.warnings, *notes],
            citations=about["citations"],
            config=result.config,
        )


def write_report(result: Record, path: str | os.PathLike[str]) -> Path:
    """Write the report, never over the data."""
    write_atomically(path, report_text(result), [data_path(result)])
    return Path(path).expanduser()


def fragment(result: Record) -> str:
    """The answer, its checks, the main figure and the estimates, for a notebook."""
    finding = Finding(result)
    main, failures = Section(""), list[str]()
    for part in plots.applicable(result, failures):
        with plots.recording_failure(part, failures):
            main = Section("", figure=svg(plots.plot(result, part)))
            break
    tables = (_tabled(finding, estimand, Section("")) for estimand in finding.tables)
    sections = [*_answer(finding), main, *tables, Section("", _setup(result))]
    return _render(finding.sentences(), sections, [*result.warnings, *failures], title=None)
