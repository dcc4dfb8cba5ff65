"""Outputs: written whole or not at all, never over an input, and safe in a spreadsheet."""

import os
import re
import secrets
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def write_atomically(
    path: str | os.PathLike[str],
    content: str | bytes,
    inputs: Iterable[str | os.PathLike[str] | None] = (),
) -> None:
    """Replace a file in one step, making its folders. `inputs` are never overwritten."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    for source in filter(None, inputs):
        with suppress(OSError):
            if target.samefile(Path(source).expanduser()):
                raise PanelweaveError(
                    f"Writing {path} would overwrite the input {source}. Choose another place."
                )
    draft = target.parent / f".{target.name[:100]}.{secrets.token_hex(6)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise PanelweaveError(f"{path} is a folder or a device. Give the path of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            if target.exists():
                _copy_access(target.stat(), draft)
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise PanelweaveError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None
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


def csv_text(frame: "pd.DataFrame") -> str:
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
