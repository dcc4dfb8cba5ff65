"""What every kind of config shares: its settings, and how it is read."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.parts.component import CONFIG_FORMAT, Options, reading_format
lazy from panelweave.data.config_file import load_config


class Settings(Options):
    """The keys that every kind of config has."""

    format: Literal[1, 2, 3] = pydantic.Field(
        3, description="The config's version. Format 1 has the defaults of 0.1, and 2 those of 0.2."
    )
    seed: int = pydantic.Field(0, ge=0, description="The source of all random numbers.")
    level: float = pydantic.Field(0.95, gt=0, lt=1, description="The intervals' coverage.")
    jobs: int = pydantic.Field(
        1, ge=-1, le=1024, description="Worker processes; -1 for one per core."
    )

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _in_own_format(cls, table: Any, read: Callable[[Any], Self]) -> Self:
        with reading_format(table.get("format") if isinstance(table, Mapping) else None):
            return read(table)

    @pydantic.field_validator("jobs")
    @classmethod
    def _some_workers(cls, jobs: int) -> int:
        if jobs == 0:
            raise ValueError("give a positive number of workers, or -1 for one per core.")
        return jobs

    def to_config(self) -> dict[str, Any]:
        """The resolved config. `jobs` is left out, since it changes no number."""
        table = {**super().to_config(), "format": CONFIG_FORMAT}
        return {key: value for key, value in table.items() if key != "jobs"}


def anchored(table: Any, folder: Path) -> Any:
    """A config whose data paths, at any depth, are absolute, taking them from `folder`."""
    if isinstance(table, list):
        return [anchored(item, folder) for item in table]
    if not isinstance(table, Mapping):
        return table
    copy = {key: anchored(value, folder) for key, value in table.items()}
    data = copy.get("data")
    if isinstance(data, dict) and isinstance(path := data.get("path"), str | Path):
        local = str(path) != "-" and "://" not in str(path)
        data["path"] = str((folder / Path(path).expanduser()).absolute()) if local else path
    return copy


def read_config(source: str | Path | Mapping[str, Any]) -> dict[str, Any]:
    """A config as a table. Data paths count from its file, or from the working folder."""
    if not isinstance(source, str | os.PathLike | Mapping):
        raise PanelweaveError(f"A config is a path or a table; got {repr(source)[:80]}.")
    if isinstance(source, Mapping):
        table: dict[str, Any] = anchored(source, Path())
    else:
        table = anchored(load_config(Path(source)), Path(source).parent)
    return table
