"""Outputs: written whole or not at all, never over an input, and safe in a spreadsheet."""

import os
import re
import secrets
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

lazy import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text

type Place = str | os.PathLike[str]

BYTE_ORDER_MARK = "\ufeff"
"""Excel reads a CSV file as UTF-8 only if it starts with this."""
INCOMPLETE = "INCOMPLETE.txt"
_INCOMPLETE_TEXT = (
    "panelweave was stopped while it replaced the files in this folder, so some are missing.\n"
    "Run the command again. The earlier files are kept under hidden names that end in .old.\n"
)
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def write_atomically(
    path: Place, content: str | bytes, inputs: Iterable[Place | None] = ()
) -> None:
    """Replace a file in one step, making its folders. `inputs` are never overwritten."""
    target = _checked_target(path, inputs)
    with _refusing_failure(path), _draft(target, content) as draft:
        draft.replace(target)


def check_folder(folder: Place, names: Iterable[str], inputs: Sequence[Place | None] = ()) -> None:
    """Refuse a folder in which these files cannot be written. Nothing is left behind."""
    place = Path(folder).expanduser().absolute()
    with _refusing_failure(folder):
        nearest = next(path for path in (place, *place.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise PanelweaveError(f"{nearest} is a file. Give a folder for the outputs.")
        tempfile.TemporaryFile(dir=nearest).close()
    for name in names:
        _checked_target(Path(folder) / name, inputs)


def write_folder(
    folder: Place,
    files: Mapping[str, str],
    inputs: Sequence[Place | None] = (),
    *,
    bom: bool = False,
) -> None:
    """Replace several files of a folder together. With `bom`, CSV files get a byte-order mark.

    All are written under hidden names first. Then the old files are moved aside and the new ones
    moved in, so the two never stand side by side. A failure moves everything back; if that fails
    too, or the process is killed, the file `INCOMPLETE` stays to say so.
    """
    check_folder(folder, files, inputs)
    with ExitStack() as cleanup:
        drafts = {}
        for name, text in files.items():
            target = _checked_target(Path(folder) / name, ())
            mark = BYTE_ORDER_MARK if bom and name.endswith(".csv") else ""
            with _refusing_failure(target):
                drafts[target] = cleanup.enter_context(_draft(target, mark + text))
        with _refusing_failure(folder):
            _switch(drafts, Path(folder).expanduser() / INCOMPLETE)


def _switch(drafts: Mapping[Path, Path], notice: Path) -> None:
    """Move each draft to its target, or leave every target as it was."""
    backups = {path: draft.with_suffix(".old") for path, draft in drafts.items() if path.exists()}
    moves = [*backups.items(), *((draft, target) for target, draft in drafts.items())]
    was_whole, begun = not notice.exists(), []
    try:
        write_atomically(notice, _INCOMPLETE_TEXT)
        for source, destination in moves:
            begun.append((source, destination))
            source.replace(destination)
    except BaseException:
        with suppress(OSError):
            for source, destination in reversed(begun):
                if not source.exists():
                    destination.replace(source)
            if was_whole:
                notice.unlink()
        raise
    for leftover in notice, *backups.values():
        leftover.unlink()


def _checked_target(path: Place, inputs: Iterable[Place | None]) -> Path:
    """The file behind any links, refused if it is an input. The input "-" is standard input."""
    with _refusing_failure(path):
        target = Path(os.path.realpath(Path(path).expanduser()))
        if target.exists() and not target.is_file():
            raise PanelweaveError(f"{path} is a folder or a device. Choose another place.")
    for source in filter(None, inputs):
        try:
            file = sys.stdin.fileno() if source == "-" else Path(source).expanduser()
            same = os.path.samefile(file, target)  # noqa: PTH121, as `file` may be a descriptor
        except OSError, ValueError, AttributeError:  # No such file, or no standard input.
            continue
        if same:
            raise PanelweaveError(
                f"Writing {path} would overwrite the input {source}. Choose another place."
            )
    return target


@contextmanager
def _refusing_failure(path: Place) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PanelweaveError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None


@contextmanager
def _draft(target: Path, content: str | bytes) -> Iterator[Path]:
    """A hidden file beside the target, safely on disk. It is deleted unless it has been moved."""
    draft = target.parent / f".{target.name[:100]}.{secrets.token_hex(6)}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            if target.exists():
                _copy_access(target.stat(), draft)
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """The group, owner and mode of the file that is replaced, as far as this user may set them."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, owner, group)
    draft.chmod(old.st_mode)


def _inert(cell: Any) -> str:
    text = label_text(cell) if hasattr(cell, "strftime") else str(cell)
    risky = not isinstance(cell, float) and _FORMULA.match(text) and not _NUMBER.fullmatch(text)
    return f"'{text}" if risky else text


def csv_text(frame: pd.DataFrame) -> str:
    """CSV at full precision. A label that a spreadsheet would run gets a leading apostrophe."""
    safe = frame.copy()
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biuf":
            cells = frame.iloc[:, place].astype(object).map(_inert, na_action="ignore")
            safe.isetitem(place, cells.to_numpy())
    header = [_inert(name) for name in frame.columns]
    # The writer quotes only the line ends it uses itself, and a bare CR also starts a new row.
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    pieces = text.split('"')
    pieces[::2] = [outside.replace("\r\n", "\n") for outside in pieces[::2]]
    return '"'.join(pieces)
