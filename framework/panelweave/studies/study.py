"""The entry point `study`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, overload

import attrs

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig
from panelweave.data.writing import Place
from panelweave.parts.component import reading_format, refusing
from panelweave.pipeline.config import Settings, read_config
from panelweave.studies import metrics
from panelweave.studies.check_rates import with_check_rates
from panelweave.studies.config import StudyConfig
from panelweave.studies.dry_run import DryRun, forecast_work
from panelweave.studies.entries import (
    DesignEntry,
    MethodEntry,
    Skipped,
    design_entries,
    method_entries,
)
from panelweave.studies.identity import data_files
from panelweave.studies.result import Study
from panelweave.studies.runner import Cell, run_cells

Source = str | Path | Mapping[str, Any]


class FromFile(dict[str, Any]):
    """A config that was read from `file`, and changed since."""

    def __init__(self, table: Mapping[str, Any], file: Path) -> None:
        super().__init__(table)
        self.file = file


def files_of(*sources: Any) -> list[str]:
    """The paths among some configs and data."""
    paths = (source.file if isinstance(source, FromFile) else source for source in sources)
    return [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]


@overload
def study(config: Source, *, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def study(
    config: Source,
    *,
    out: Place | None = ...,
    scheduler: Any = ...,
    jobs: int | None = ...,
    bom: bool = ...,
    dry_run: Literal[False] = ...,
) -> Study: ...
def study(  # type: ignore[misc]
    config: Source,
    *,
    out: Place | None = None,
    scheduler: Any = None,
    jobs: int | None = None,
    bom: bool = False,
    dry_run: bool = False,
) -> Study | DryRun:
    """Run every method on the same draws of every design, and summarise the errors.

    Parameters
    ----------
    config
        A TOML, YAML or JSON file, or a table, with `designs` and `methods`.
    out
        A folder for the tables and the report. It stores every run, and a study resumes from it.
    scheduler
        The address of a Dask cluster, or a client of one, to do the runs.
    jobs
        Worker processes, in place of the config's.
    bom
        Start the CSV files in `out` with the byte-order mark that Excel needs.
    dry_run
        Only list the entries, with an estimate of their time from a few draws. Nothing is written.

    Returns
    -------
    Study
        Its `summary` has one row per design and method, with bias, error and coverage.

    Examples
    --------
    >>> design = {"name": "sdid_placebo", "data": {"dataset": "cps"}}
    >>> config = {"designs": [design], "methods": ["sdid", "did"], "replications": 2}
    >>> study(config).summary[["method", "runs", "failed"]].to_dict("list")
    {'method': ['sdid', 'did'], 'runs': [2, 2], 'failed': [0, 0]}
    """
    parsed, notes = read_settings(StudyConfig, config, jobs, scheduler)
    own = files_of(config)
    with reading_format(parsed.format):
        designs, skipped = design_entries(parsed.designs, Path(*own).parent)
        diagnostics, variance = parsed.diagnostics, parsed.variance
        if diagnostics is None and any(entry.design.measures_checks for entry in designs):
            diagnostics = ()
        if diagnostics is not None and "variance" not in parsed.model_fields_set:
            variance = "auto"  # Most checks, and the silent misses, need an interval.
        methods, unbuilt = method_entries(parsed.methods, variance)
    methods = [attrs.evolve(entry, intervals=parsed.intervals) for entry in methods]
    labels = [entry.heading.label for entry in methods]
    if parsed.reference is not None and parsed.reference not in labels:
        raise PanelweaveError(
            f"reference: no method is labelled {parsed.reference!r}. "
            + suggest(parsed.reference, labels)
        )
    # The reference stays in the tables even where it is refused, since all else is set against it.
    methods = [
        _kept(entry) if entry.heading.label == parsed.reference else entry for entry in methods
    ]
    reproducing, skipped = resolved(parsed, designs=designs, methods=methods), skipped + unbuilt
    inputs = (*own, *data_files([entry.design for entry in designs]))
    if dry_run:
        store = None if out is None else Path(out).expanduser()
        work, refused = forecast_work(designs, methods, parsed, store, diagnostics)
        _require_some(len(work), refused)
        return DryRun(work, notes, reproducing, (), inputs, skipped + refused)
    folder = Study.open_folder(out, inputs, bom=bom)
    table = run_cells(designs, methods, parsed.replications, parsed, folder, scheduler, diagnostics)
    cells, refused = without_skipped([cell for row in table for cell in row])
    notes += metrics.run_warnings(cells)
    summary = metrics.summarise(cells)
    if diagnostics is not None:
        summary = with_check_rates(summary, cells)
    result = Study(summary, notes, reproducing, cells, inputs, skipped + refused)
    if folder is not None:
        result.save(folder, bom=bom)
    return result


def _kept(entry: MethodEntry) -> MethodEntry:
    return attrs.evolve(entry, heading=entry.heading.model_copy(update={"skip_refused": False}))


def without_skipped(cells: Sequence[Cell]) -> tuple[list[Cell], list[Skipped]]:
    """The cells for the tables, and the wildcards' entries that were refused on every draw."""
    skipped = {cell: reason for cell in cells if (reason := cell.skipped())}
    _require_some(len(cells) - len(skipped), [*skipped.values()])
    return [cell for cell in cells if cell not in skipped], [*skipped.values()]


def _require_some(kept: int, skipped: Sequence[Skipped]) -> None:
    if not kept:
        first = skipped[0]
        raise PanelweaveError(f"No combination can work. For {first.method}: {first.reason}")


def read_settings[S: Settings](
    model: type[S], config: Source, jobs: int | None, scheduler: Any
) -> tuple[S, list[str]]:
    """The checked config, and any warning about where it will run."""
    table = read_config(config)
    with refusing():
        parsed = model.model_validate(table if jobs is None else {**table, "jobs": jobs})
    if scheduler is not None and parsed.jobs != 1:
        text = "`jobs` was not used: with `scheduler`, the cluster's workers do the runs."
        return parsed, [Note("jobs_unused", text)]
    return parsed, []


def panel_of(data: Any, roles: DataConfig, unit_columns: Sequence[str] = ()) -> Panel:
    """The panel to work on. One that was read already takes no options for reading."""
    if isinstance(data, Panel):
        roles.refuse_options("a Panel, which has its roles", *DataConfig.model_fields)
        return data
    return read_panel(data, roles, unit_columns)


def note_inputs(table: dict[str, Any], config: Source, data: Any) -> list[str]:
    """Put the path of `data` in a resolved config, and list the files that must not be replaced."""
    inputs = files_of(config, table["data"]["path"], data)
    if data is not None:
        table["data"]["path"] = str(Path(data).absolute()) if files_of(data) else None
    return inputs


def resolved(config: Settings, **lists: Sequence[DesignEntry | MethodEntry]) -> dict[str, Any]:
    """The config with its lists written out in full, each method with its own variance."""
    table = config.model_copy(update=dict.fromkeys([*lists, "variance"])).to_config()
    del table["variance"]
    return table | {key: [entry.to_config() for entry in entries] for key, entries in lists.items()}
