"""The entry point `study`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.parts.component import reading_format, refusing
from panelweave.pipeline.config import Settings, read_config
from panelweave.studies import metrics
from panelweave.studies.config import StudyConfig
from panelweave.studies.entries import DesignEntry, MethodEntry, design_entries, method_entries
from panelweave.studies.identity import data_files
from panelweave.studies.result import Study
from panelweave.studies.runner import run_cells

Source = str | Path | Mapping[str, Any]
S = TypeVar("S", bound=Settings)


class FromFile(dict[str, Any]):
    """A config that was read from `file`, and changed since."""

    def __init__(self, table: Mapping[str, Any], file: Path) -> None:
        super().__init__(table)
        self.file = file


def _files(*sources: Any) -> list[str]:
    paths = (each.file if isinstance(each, FromFile) else each for each in sources)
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

    `config` is a TOML, YAML or JSON file, or a table. `out` is a folder that stores every run,
    to resume from, and the tables and report. `scheduler` is the address of a Dask cluster, or a
    client of one. `jobs` replaces the config's. With `bom`, the CSV files start with the
    byte-order mark that Excel needs.
    """
    parsed, notes = read_settings(StudyConfig, config, jobs, scheduler)
    own = _files(config)
    with reading_format(parsed.format):
        designs = design_entries(parsed.designs, Path(*own).parent)
        methods = method_entries(parsed.methods, parsed.variance)
    methods = [attrs.evolve(each, intervals=parsed.intervals) for each in methods]
    labels = [entry.heading.label for entry in methods]
    if parsed.reference is not None and parsed.reference not in labels:
        raise PanelweaveError(
            f"reference: no method is labelled {parsed.reference!r}. "
            + suggest(parsed.reference, labels)
        )
    inputs = (*own, *data_files([entry.design for entry in designs]))
    folder = Study.open_folder(out, inputs, bom=bom)
    table = run_cells(designs, methods, parsed.replications, parsed, folder, scheduler)
    cells = [cell for row in table for cell in row]
    notes += metrics.run_warnings(cells)
    again = resolved(parsed, designs=designs, methods=methods)
    result = Study(metrics.summarise(cells), notes, again, cells, inputs)
    if folder is not None:
        result.save(folder, bom=bom)
    return result


def read_settings(
    model: type[S], config: Source, jobs: int | None, scheduler: Any
) -> tuple[S, list[str]]:
    """The checked config, and any warning about where it will run."""
    table = read_config(config)
    with refusing():
        parsed = model.model_validate(table if jobs is None else {**table, "jobs": jobs})
    if scheduler is not None and parsed.jobs != 1:
        return parsed, ["`jobs` was not used: with `scheduler`, the cluster's workers do the runs."]
    return parsed, []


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
    return table | {key: [entry.to_config() for entry in each] for key, each in lists.items()}
