"""The interface for named data sets: a published file, pinned by its hash, and its usual roles."""

import hashlib
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

lazy import pooch

from panelweave.core.errors import PanelweaveError
from panelweave.parts.component import Component

FOLDER_VARIABLE = "PANELWEAVE_DATA"
_WHO_IS_TREATED = {"treatment", "adoption", "treated"}


def _is_blank(role: Any) -> bool:
    return isinstance(role, str) and not role


class Dataset(Component):
    """A public data set that configs can name. Register it with `panelweave_datasets`.

    A subclass sets the attributes below, `name`, and `cite` for its citation. The first line of
    its docstring describes it.

    Attributes
    ----------
    file
        The file's name in the folder `PANELWEAVE_DATA`.
    url, sha256
        Where the file is published, and the hash that it must have.
    roles
        The usual keys of `[data]`, which a config may override.

    Examples
    --------
    >>> Dataset.build("prop99").roles["outcome"]
    'PacksPerCapita'
    """

    kind: ClassVar[str] = "dataset"
    file: ClassVar[str]
    url: ClassVar[str]
    sha256: ClassVar[str]
    roles: ClassVar[Mapping[str, Any]] = {}

    def with_roles(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """A `[data]` table with the usual roles filled in, unless it has its own treatment.

        A role that is None or "", since TOML has no null, is not used.
        """
        table = {
            key: None if key in self.roles and _is_blank(role) else role
            for key, role in table.items()
        }
        replaced: set[str] = set()
        own = any(table.get(key) is not None for key in _WHO_IS_TREATED - self.roles.keys())
        if own or any(table.get(key, True) is None for key in _WHO_IS_TREATED & self.roles.keys()):
            replaced = {*_WHO_IS_TREATED, "control", "never", "start", "end"}
        return {key: role for key, role in self.roles.items() if key not in replaced} | dict(table)

    def fetch(self) -> Path:
        """The file: from the folder `PANELWEAVE_DATA`, else from the cache, else downloaded."""
        folder = os.environ.get(FOLDER_VARIABLE)
        try:
            if not folder or not (local := Path(folder).expanduser() / self.file).is_file():
                return self._download()
            with local.open("rb") as stream:
                if hashlib.file_digest(stream, "sha256").hexdigest() == self.sha256:
                    return local
        except OSError as error:  # which includes every failure of the network
            raise PanelweaveError(
                f"Cannot get the data set {self.name!r} from {self.url} "
                f"({error.strerror or type(error).__name__}). Without a network, save that file "
                f"as {self.file} in a folder, and name the folder in {FOLDER_VARIABLE}."
            ) from None
        raise PanelweaveError(
            f"{local} is not the data set {self.name!r}: its SHA-256 hash differs. Replace it with "
            f"{self.url}, or read it as a `path`."
        )

    def _download(self) -> Path:
        logger = pooch.get_logger()
        level = logger.level
        logger.setLevel(logging.WARNING)
        try:
            cached = pooch.retrieve(
                self.url,
                f"sha256:{self.sha256}",
                fname=f"{self.sha256[:12]}-{self.file}",
                path=pooch.os_cache("panelweave"),
                downloader=pooch.HTTPDownloader(timeout=30),
            )
        except OSError:
            raise
        except ValueError:
            raise PanelweaveError(
                f"The file at {self.url} is not the data set {self.name!r}: its SHA-256 hash "
                f"differs, so it was not kept. Try again, or save a good copy as {self.file} in a "
                f"folder, and name the folder in {FOLDER_VARIABLE}."
            ) from None
        finally:
            logger.setLevel(level)
        return Path(cached)
