"""Runs on disk: one append-only JSON Lines file for each design and method."""

import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import UNCODED, Note
from panelweave.data.writing import write_atomically
from panelweave.studies.identity import digest
from panelweave.studies.scoring import NUMBERS, Checked, Run, interval_score

FORMAT = 1


@attrs.frozen
class RunFile:
    """The first line says what was run. Each later line is one run, and counts only if whole."""

    path: Path
    header: str
    level: float

    @classmethod
    def of(cls, folder: Path, identity: dict[str, Any]) -> RunFile:
        header = {"format": FORMAT, **identity}
        path = folder / "runs" / f"{digest(header)}.jsonl"
        return cls(path, json.dumps(header) + "\n", identity["level"])

    def recover(self) -> Iterator[tuple[int, Run]]:
        """The stored runs that succeeded. Failed runs and torn lines are removed, to be redone."""
        with self._touching():
            if not self.path.exists():
                write_atomically(self.path, self.header)
                return
            with self.path.open("rb") as lines:
                sound = _is_header(lines.readline(), self.header)
                tidy = sound
                for line in lines if sound else ():
                    if parsed := _parse(line, self.level):
                        yield parsed
                    else:
                        tidy = False
            if not tidy:
                with self.path.open("rb") as lines:
                    kept = b"".join(line for line in lines if sound and _parse(line, self.level))
                write_atomically(self.path, self.header.encode() + kept)

    def append(self, runs: Iterable[tuple[int, Run]]) -> None:
        text = "".join(_line(replication, run) for replication, run in runs)
        with self._touching(), self.path.open("ab") as stream:
            stream.write(text.encode())

    @contextmanager
    def _touching(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise PanelweaveError(
                f"Cannot keep runs in {self.path.parent}: {error.strerror or error}. Make room or "
                "choose another `out`; the runs stored so far are safe."
            ) from None


def read_runs(path: Path, level: float) -> dict[int, Run]:
    """The runs of a file that succeeded. The file is left as it is."""
    with path.open("rb") as lines:
        return dict(parsed for line in lines if (parsed := _parse(line, level)))


def open_folder(out: str | os.PathLike[str]) -> Path:
    """Mark a folder as a store, or check that this version can read the one that is there."""
    folder = Path(out).expanduser()
    mark = folder / "runs" / "store.json"
    try:
        version = json.loads(mark.read_bytes())["format"]
    except OSError, ValueError, KeyError, TypeError:
        write_atomically(mark, json.dumps({"format": FORMAT}) + "\n")
        return folder
    if version != FORMAT:
        raise PanelweaveError(
            f"{folder} holds runs in format {version!r}, and this version of panelweave reads "
            f"format {FORMAT}. Upgrade panelweave, or choose another `out`."
        )
    return folder


def _is_header(line: bytes, header: str) -> bool:
    try:
        return line.endswith(b"\n") and bool(json.loads(line) == json.loads(header))
    except ValueError:
        return False


def _line(replication: int, run: Run) -> str:
    # JSON has no NaN or infinity: the first is left out, and the second is written as text.
    row: dict[str, Any] = {"replication": replication}
    for name, value in zip(NUMBERS, run.numbers, strict=True):
        if value == value:
            row[name] = value if math.isfinite(value) else str(value)
    if run.reason:
        row["reason"] = run.reason
    if run.warnings:
        row["warnings"] = run.warnings
        row["codes"] = [Note.of(warning).code for warning in run.warnings]
    if run.checked:
        row |= run.checked._asdict()
    return json.dumps(row) + "\n"


def _parse(line: bytes, level: float) -> tuple[int, Run] | None:
    try:
        row = json.loads(line)
        replication = row["replication"]
        whole = line.endswith(b"\n") and type(replication) is int and replication >= 0
        if not whole or "reason" in row or "error" not in row:
            return None
        if "covered" in row and "interval_score" not in row:
            # Stored without a score. The means give it, unless one of several rows missed.
            if row["covered"] < 1 and row["squared_error"] != row["error"] * row["error"]:
                return None
            lower, upper, truth = (float(row[name]) for name in ("lower", "upper", "truth"))
            row["interval_score"] = interval_score(lower, upper, truth, level)
        numbers = tuple(float(row.get(name, math.nan)) for name in NUMBERS)
        warnings = tuple(
            map(
                Note,
                row.get("codes", itertools.repeat(UNCODED)),
                row.get("warnings", ()),
                strict=False,
            )
        )
        checked = Checked(row["threatened"], dict(row["verdicts"])) if "verdicts" in row else None
        return replication, Run(numbers, "", warnings, checked)
    except ValueError, KeyError, TypeError:
        return None
