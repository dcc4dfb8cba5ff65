"""Results as versioned JSON. Loading one never runs code."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd
import pydantic

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.notes import UNCODED, Note
from panelweave.data.writing import write_atomically
from panelweave.diagnostics.checklist import in_order
from panelweave.diagnostics.headings import Headings
from panelweave.diagnostics.interface import Diagnosis
from panelweave.report.columns import floats, pack, plain_value, unpack
from panelweave.report.record import Record, Table, built, data_path
from panelweave.report.table_limits import require_storable, storable_table
from panelweave.tables.estimates import COLUMNS, NUMBERS

FORMAT = 1
HEADERS = {
    "estimates": COLUMNS,
    "paths": ("cohort", "units", "time", "treated", "observed", "counterfactual", "time_weight"),
    "donors": ("donor", "weight"),
    "weights": ("kind", "label", "weight", "target", "arm", "cohort", "start"),
    "counterfactual": ("unit", "time", "arm", "treated", "observed", "counterfactual", "effect"),
    "data": ("unit", "time", "arm", "outcome"),
}
_ANSWER = ("verdict", "value", "detail", "headline")
_BARE = Note(
    "estimates_only",
    "The file held only the estimates. `save` and `--out` store the other tables too.",
)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for strict JSON: null for NaN, "Infinity" or "-Infinity", and ISO dates."""
    names = [str(name) for name in frame.columns]
    columns = [map(plain_value, column.tolist()) for _, column in frame.items()]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def to_json(result: Record) -> dict[str, Any]:
    """The object that `--format json` prints."""
    return {
        "format": FORMAT,
        "estimates": records(result.tidy()),
        **_coded(result.warnings),
        "config": plain_value(result.config),
        "about": plain_value(result.about),
    }


def _coded(warnings: Sequence[Note]) -> dict[str, list[str]]:
    return {"warnings": [*map(str, warnings)], "warning_codes": [note.code for note in warnings]}


def saved_text(result: Record) -> str:
    """`to_json` with every table and what the checks found, one top-level key to a line."""
    foreign: set[str] = set()
    notes = result.warnings

    def packed(name: str, read: Callable[[], pd.DataFrame]) -> list[dict[str, Any]] | None:
        try:
            return pack(read(), foreign)
        except PanelweaveError as error:
            # A loaded result has this warning already.
            if result.can_refit:
                text = f"The table {name!r} was left out of the saved result. {error}"
                notes.append(Note("not_saved", text))
            return None

    tables = {
        name: packed(
            name, result.tidy if name == "estimates" else partial(storable_table, result, name)
        )
        for name in result.table_names()
    }
    draws = {
        name: packed(name, partial(_storable_draws, table)) for name, table in result._draws.items()
    }
    if foreign:
        types = listing(sorted(foreign))
        notes.append(Note("labels_as_text", f"Labels of type {types} were saved as text."))
    diagnoses = {
        name: {key: plain_value(getattr(answer, key)) for key in _ANSWER}
        | {"tables": list(answer.tables), **_coded(answer.notes)}
        for name, answer in result._diagnoses("report").items()
    }
    whole = to_json(result) | _coded(notes) | {"tables": tables, "draws": draws}
    whole |= {"diagnoses": diagnoses, "headings": result._headings.stored([*tables, *diagnoses])}
    compact = partial(json.dumps, allow_nan=False, separators=(",", ":"))
    return "{\n" + ",\n".join(f'"{key}": {compact(item)}' for key, item in whole.items()) + "\n}\n"


def _storable_draws(table: Table) -> pd.DataFrame:
    require_storable(len(draws := built(table)))
    return draws


def save(result: Record, path: str | os.PathLike[str]) -> Path:
    """Write the result with its tables."""
    write_atomically(path, saved_text(result), [data_path(result)])
    return Path(path).expanduser()


class _About(pydantic.BaseModel, strict=True):
    method: str
    purpose: str
    outcome: str
    layers: list[str]
    arms: list[Any]
    units: int
    treated: int
    periods: int
    level: float
    att: float | None
    inference: dict[str, str]
    checks: list[str]
    providers: dict[str, str]
    citations: list[str]


class _Config(pydantic.BaseModel, strict=True):
    data: dict[str, Any]
    method: dict[str, Any]


class _Saved(pydantic.BaseModel, strict=True):
    """What every view of a result relies on. Keys that a later version adds are let through."""

    estimates: list[dict[str, Any]] = pydantic.Field(min_length=1)
    warnings: list[str]
    config: _Config
    about: _About
    tables: dict[str, list[dict[str, Any]] | None] | None = None
    draws: dict[str, list[dict[str, Any]] | None] = {}
    diagnoses: dict[str, dict[str, Any]] = {}
    headings: dict[str, dict[str, Any]] | None = None


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        whole = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise PanelweaveError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise PanelweaveError(
            f"{path} is not a saved result, or it is damaged: it is not whole JSON ({error}). "
            "Give a file that `save` or `--out` wrote."
        ) from None
    version = whole.get("format") if isinstance(whole, dict) else None
    if type(version) is int and version > FORMAT:
        raise PanelweaveError(
            f"{path} is in format {version}, and this panelweave reads format {FORMAT}. "
            "Upgrade panelweave to open it."
        )
    if type(version) is not int or version < 1 or "estimates" not in whole:
        raise PanelweaveError(
            f"{path} is not a saved result: it needs the keys `format` and `estimates`. Give a "
            "file that `save` or `--out` wrote, or run a config with `pw.run`."
        )
    return dict(whole)


def _absent(name: str) -> NoReturn:
    raise PanelweaveError(
        f"The file did not hold the table {name!r}. Run `pw.run(result.config)` and ask that "
        "result."
    )


def _bare_tables(rows: list[dict[str, Any]]) -> dict[str, Table]:
    cells = {name: [row[name] for row in rows] for name in COLUMNS}
    columns = {
        name: floats(values) if name in NUMBERS else pd.Series(values, dtype=object)
        for name, values in cells.items()
    }
    absent = ("bands", "paths", "weights", "counterfactual", "data")
    lazy = {name: partial(_absent, name) for name in absent}
    return {"estimates": pd.DataFrame(columns), "donors": pd.DataFrame(), **lazy}


def _unpacked(stored: Mapping[str, Any]) -> dict[str, Table]:
    return {
        name: partial(_absent, name) if columns is None else unpack(columns)
        for name, columns in stored.items()
    }


def _notes(stored: Mapping[str, Any]) -> list[Note]:
    """What `_coded` wrote. Files of 0.2 and earlier have no codes."""
    texts = stored["warnings"]
    codes = stored.get("warning_codes", [UNCODED] * len(texts))
    return [Note(str(code), text) for code, text in zip(codes, texts, strict=True)]


def _diagnosis(stored: Mapping[str, Any], tables: Mapping[str, Table]) -> Diagnosis:
    own = {name: tables[name] for name in stored["tables"] if not callable(tables[name])}
    value = floats([stored["value"]])[0]
    return Diagnosis(
        stored["verdict"], value, stored["detail"], own, _notes(stored), stored["headline"]
    )


def restore[Restored: Record](path: str | os.PathLike[str], kind: type[Restored]) -> Restored:
    """What a file holds, as a record of the given class."""
    whole = _read(path)
    try:
        saved = _Saved.model_validate(whole)
        warnings = _notes(whole) + [_BARE] * (saved.tables is None)
        tables = _bare_tables(saved.estimates) if saved.tables is None else _unpacked(saved.tables)
        for name, header in HEADERS.items():
            if isinstance(table := tables[name], pd.DataFrame) and len(table):
                for column in set(header) - set(table):
                    raise ValueError(f"the table {name!r} lacks the column {column!r}")
        headings = Headings.restored(saved.headings) if saved.headings else Headings.of(in_order())
        stored = {name: _diagnosis(answer, tables) for name, answer in saved.diagnoses.items()}
        facts = whole["config"], warnings, whole["about"]
        result = kind(*facts, tables, headings, _unpacked(saved.draws), stored=stored)
        if set(result.tidy()["estimand"]) != set(saved.about.inference):
            raise ValueError("the estimates and `about` name different estimands")
        return result
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        cause = f"`{'.'.join(map(str, first['loc']))}`: {first['msg'].lower()}"
    except KeyError as error:
        cause = f"{error} is missing or unknown"
    except (ArithmeticError, IndexError, RecursionError, TypeError, ValueError) as error:
        cause = str(error).rstrip(".")
    raise PanelweaveError(f"{path} is damaged: {cause}. Fit again and save a new copy.")
