"""`panelweave check`: what was read, who is treated when, the holes, and the methods that apply."""

import textwrap
from collections.abc import Iterable

import numpy as np

from panelweave.cli.suggestions import describe_columns, suggested_roles
from panelweave.core.errors import counted, listing
from panelweave.core.labels import label_text
from panelweave.core.panel import Panel
from panelweave.data.layouts.detection import detect_layout
from panelweave.data.layouts.wide import selected_rows
from panelweave.data.reading import read_panel
from panelweave.data.sources.formats import read_table
from panelweave.data.spec import DataConfig
from panelweave.pipeline.screening import applicable


def check_text(panel: Panel, spec: DataConfig) -> str:
    """A description of the panel as it was read."""
    methods = [
        (name, "applies" if reason is None else f"no: {reason}")
        for name, reason in applicable(panel).items()
    ]
    return _sections(
        Read=_read(panel, spec),
        Treatment=_treatment(panel),
        Holes=_holes(panel),
        Warnings=[(str(number), note) for number, note in enumerate(panel.notes, 1)],
        Methods=methods,
    )


def preview_text(spec: DataConfig) -> str:
    """The columns of the file at `spec.path`, and the roles they seem to have."""
    whole = read_table(None, spec)
    table = selected_rows(whole, spec)
    wide = len(table.frame) and table.names and detect_layout(table, spec) != "long"
    # Row numbers and numbered columns can make a long table look wide.
    doubtful = spec.layout == "auto" and len(table.names) <= 100
    columns = describe_columns(table) if doubtful or not wide else []
    roles, candidates = suggested_roles(table, columns, spec)
    if wide and not (columns and {"unit", "time"} <= roles.keys()):
        return check_text(read_panel(whole, spec), spec)
    roles |= {role: names[0] for role in ("outcome", "treatment") if (names := spec.columns(role))}
    flags = " ".join(f"--{role} {_quoted(name)}" for role, name in roles.items())
    if "time" not in roles and not candidates:
        candidates = {"unit, time": ["no two columns give one row for each unit and period"]}
    size = f"{counted(len(table.frame), 'row')}, {counted(len(columns), 'column')}"
    return _sections(
        Read=[("source", _source(spec)), ("table", size)],
        Columns=[
            (
                column.name or "(no name)",
                f"{column.kind}, {len(column.texts):,} distinct, "
                f"{(column.codes < 0).sum():,} blank: "
                + listing(label_text(text)[:24] for text in column.texts[:3]),
            )
            for column in columns
        ],
        Warnings=[(str(number), note) for number, note in enumerate(table.notes, 1)],
        Candidates=[
            (role, listing(names, 12)) for role, names in candidates.items() if role not in roles
        ],
    ) + _printable(
        "\nName --unit, --time and --outcome to check the panel.\n"
        + (f"Likely: {flags}\n" if flags else "")
    )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f'"{name}"'


def _source(spec: DataConfig) -> str:
    if spec.dataset is not None:
        return f"the data set {spec.dataset}"
    return "standard input" if spec.path == "-" else spec.path or "a table in memory"


def _sections(**sections: Iterable[tuple[str, str]]) -> str:
    blocks = []
    for title, entries in sections.items():
        rows = list(entries)
        width = max((len(key) for key, _ in rows), default=0) + 4
        lines = [
            textwrap.fill(
                text,
                max(100, width + 40),
                initial_indent=f"  {key}".ljust(width),
                subsequent_indent=" " * width,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for key, text in rows
        ]
        blocks += ["\n".join([title, *lines, ""])] if rows else []
    return _printable("\n".join(blocks))


def _printable(text: str) -> str:
    """Labels come from the file, and must not be able to steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def _read(panel: Panel, spec: DataConfig) -> Iterable[tuple[str, str]]:
    labels, calendar = panel.labels, panel.labels.calendar
    count = len(calendar.labels) // (2 if labels.simultaneous else 1)
    names = [label_text(label) for label in calendar.labels[:count]]
    yield "source", _source(spec)
    yield "panel", f"{counted(len(panel.units), 'unit')} by {counted(count, 'period')}"
    yield (
        "units",
        listing(map(label_text, panel.units[:6])) + (", ..." if len(panel.units) > 6 else ""),
    )
    season = f", {calendar.cycle} to a season" if calendar.cycle else ""
    yield "periods", f"{names[0]} to {names[-1]}{season}"
    if len(gaps := np.flatnonzero(np.diff(calendar.steps[:count]) > 1)):
        yield "gaps", listing(f"{names[at]} to {names[at + 1]}" for at in gaps)
    fitted = f"{labels.transform} of {{}}" if labels.transformed else "{}"
    fitted += f" per {labels.denominator}" if labels.denominator else ""
    for role, titles, layers in (
        ("outcome", labels.outcomes, panel.outcomes),
        ("covariate", labels.covariates, panel.covariates),
    ):
        for title, layer in zip(titles, layers, strict=True):
            low, mean, high = np.nanmin(layer), np.nanmean(layer), np.nanmax(layer)
            form = fitted if role == "outcome" else "{}"
            yield role, f"{form.replace('{}', title, 1)}: {low:.6g} to {high:.6g}, mean {mean:.6g}"
    for role, titles in ("baseline", labels.baseline), ("predictors", labels.predictors):
        if titles:
            yield role, listing(titles, 20)
    if panel.spend is not None:
        yield "spend", f"{panel.spend.sum():,.2f} in all"
    if spec.weight is not None:
        yield "weights", f"{panel.weights.min():.6g} to {panel.weights.max():.6g}"
    if panel.clusters is not None:
        yield "clusters", f"{len(np.unique(panel.clusters)):,}"


def _treatment(panel: Panel) -> Iterable[tuple[str, str]]:
    pattern, labels = panel.pattern, panel.labels
    treated, arms = pattern.treated, pattern.arms[0]
    if not len(treated):
        yield "pattern", "none given; name --treatment, --adoption, or --treated and --start"
        return
    starts = np.unique(pattern.adoption[treated])
    kind = "one start" if len(starts) == 1 else f"staggered, {len(starts)} starts"
    if labels.simultaneous:
        kind = "measured under control and one other arm in the same periods"
    yield "pattern", f"{kind}, and switches off" if pattern.reverses else kind
    yield "treated", f"{counted(len(treated), 'unit')}, {counted(int((arms > 0).sum()), 'cell')}"
    never = len(arms) - len(treated)
    yield "controls", f"{never:,} never treated, {len(pattern.controls):,} of them donors"
    if labels.anticipation:
        yield "anticipation", counted(labels.anticipation, "period")
    if len(labels.arms) > 2:
        for code, arm in enumerate(labels.arms[1:], 1):
            yield f"arm {arm}", pattern.name((arms == code).any(axis=1)) or "no unit"
    for start in () if labels.simultaneous else starts[:20]:
        cohort = pattern.adoption == start
        before = counted(int(start), "period")
        period = label_text(labels.periods[start])
        yield f"from {period}", f"{pattern.name(cohort)} ({before} before)"
    if len(starts) > 20:
        yield "later", counted(len(starts) - 20, "more start")
    if pattern.reverses:
        yield "switch off", pattern.name(((arms[:, :-1] > 0) & (arms[:, 1:] == 0)).any(axis=1))


def _holes(panel: Panel) -> Iterable[tuple[str, str]]:
    if panel.complete:
        yield "none", "every unit has every period"
    titles, treated = (*panel.labels.outcomes, *panel.labels.covariates), ~panel.pattern.untreated()
    for title, layer in zip(titles, (*panel.outcomes, *panel.covariates), strict=True):
        if (holes := np.isnan(layer)).any():
            missing = f"{counted(int(holes.sum()), 'cell')} missing ({holes.mean():.1%})"
            units = panel.pattern.name(holes.any(axis=1))
            yield title, f"{missing}, {int((holes & treated).sum()):,} of them treated, in {units}"
