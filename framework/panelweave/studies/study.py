"""The entry point `study`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig
from panelweave.parts.component import reading_format, refusing
from panelweave.pipeline.config import Settings, read_config
from panelweave.studies import metrics
from panelweave.studies.check_rates import with_check_rates
from panelweave.studies.config import StudyConfig
from panelweave.studies.entries import DesignEntry, MethodEntry, design_entries, method_entries
from panelweave.studies.identity import data_files
from panelweave.studies.result import Study
from panelweave.studies.runner import run_cells

Source = str | Path | Mapping[str, Any]


class FromFile(dict[str, Any]):
    """A config that was read from `file`, and changed since."""

    def __init__(self, table: Mapping[str, Any], file: Path) -> None:
        super().__init__(table)
        self.file = file


def _files(*sources: Any) -> list[str]:
    paths = (source.file if isinstance(source, FromFile) else source for source in sources)
    return [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]


def study(
    config: Source,
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    jobs: int | None = None,
    bom: bool = False,
) -> Study:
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

    Returns
    -------
    Study
        Its `summary` has one row per design and method, with bias, error and coverage.

    Examples
    --------
    >>> config = {"designs": ["bilinear_forms"], "methods": ["bilinear"], "replications": 2}
    >>> study(config).summary[["runs", "failed"]].to_dict("list")
    {'runs': [2], 'failed': [0]}
    """
    parsed, notes = read_settings(StudyConfig, config, jobs, scheduler)
    own = _files(config)
    with reading_format(parsed.format):
        designs = design_entries(parsed.designs, Path(*own).parent)
        diagnostics, variance = parsed.diagnostics, parsed.variance
        if diagnostics is None and any(entry.design.measures_checks for entry in designs):
            diagnostics = ()
        if diagnostics is not None and "variance" not in parsed.model_fields_set:
            variance = "auto"  # Most checks, and the silent misses, need an interval.
        methods = method_entries(parsed.methods, variance)
    methods = [attrs.evolve(entry, intervals=parsed.intervals) for entry in methods]
    labels = [entry.heading.label for entry in methods]
    if parsed.reference is not None and parsed.reference not in labels:
        raise PanelweaveError(
            f"reference: no method is labelled {parsed.reference!r}. "
            + suggest(parsed.reference, labels)
        )
    inputs = (*own, *data_files([entry.design for entry in designs]))
    folder = Study.open_folder(out, inputs, bom=bom)
    table = run_cells(designs, methods, parsed.replications, parsed, folder, scheduler, diagnostics)
    cells = [cell for row in table for cell in row]
    notes += metrics.run_warnings(cells)
    reproducing = resolved(parsed, designs=designs, methods=methods)
    summary = metrics.summarise(cells)
    if diagnostics is not None:
        summary = with_check_rates(summary, cells)
    result = Study(summary, notes, reproducing, cells, inputs)
    if folder is not None:
        result.save(folder, bom=bom)
    return result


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
    inputs = _files(config, table["data"]["path"], data)
    if data is not None:
        table["data"]["path"] = str(Path(data).absolute()) if _files(data) else None
    return inputs


def resolved(config: Settings, **lists: Sequence[DesignEntry | MethodEntry]) -> dict[str, Any]:
    """The config with its lists written out in full, each method with its own variance."""
    table = config.model_copy(update=dict.fromkeys([*lists, "variance"])).to_config()
    del table["variance"]
    return table | {key: [entry.to_config() for entry in entries] for key, entries in lists.items()}
