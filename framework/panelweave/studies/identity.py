"""Everything that a run's numbers depend on, so that a stored run is reused only while valid."""

import dis
import functools
import hashlib
import inspect
import json
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.data.spec import DataConfig
from panelweave.parts.addresses import options_of
from panelweave.parts.component import Component, Options
from panelweave.parts.registry import registry
from panelweave.studies.entries import DesignEntry, MethodEntry
from panelweave.variances.auto import candidates
from panelweave.variances.interface import VarianceEstimator

_STORES = ("STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF")


def digest(value: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@functools.cache
def version(distribution: str) -> str:
    return metadata.version(distribution)


def of_design(design: DesignEntry, seed: int, level: float) -> dict[str, Any]:
    """What the draws depend on."""
    facts = {"seed": seed, "level": level, "label": design.heading.label}
    return facts | {"design": describe(design.design)}


def of_method(entry: MethodEntry) -> dict[str, Any]:
    """What the fits depend on. The label is left out, since no number does."""
    return {
        "method": describe(entry.method),
        "variance": describe(entry.variance),
        "intervals": entry.intervals,
        "alternative": entry.alternative,
        "delegates": describe(delegates(entry.variance)),
        "versions": {name: version(name) for name in ("panelweave", "numpy", "scipy")},
    }


def delegates(variance: VarianceEstimator) -> list[VarianceEstimator]:
    """The variances that one which only chooses may look up in the registry."""
    return [] if type(variance).delegate is VarianceEstimator.delegate else candidates()


def describe(value: Any) -> Any:
    """Options as plain data, with contents in place of paths and the code behind each part."""
    if isinstance(value, Options):
        table = describe(options_of(value))
        if isinstance(value, DataConfig) and value.path is not None:
            table["path"] = [Path(value.path).suffixes, file_digest(value.path)]
        if isinstance(value, DataConfig) and value.dataset is not None:
            table["dataset"] = [value.dataset, registry.find("dataset", value.dataset).sha256]
        if isinstance(value, Component):
            part = type(value)
            return {
                "name": part.name,
                "provider": registry.provider(part),
                "code": _class_digest(part),
                "options": table,
            }
        return table
    if isinstance(value, Panel):
        return digest(describe(_contents_of(value)))
    if isinstance(value, np.ndarray):
        raw = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
        return [str(value.dtype), value.shape, hashlib.sha256(raw).hexdigest()]
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return to_jsonable_python(value, fallback=repr)


def _contents_of(panel: Panel) -> list[Any]:
    """A panel's arrays. Roles that it lacks are left out, so that stored runs keep their names."""
    pattern, labels, calendar = panel.pattern, panel.labels, panel.labels.calendar
    contents: list[Any] = [panel.outcomes, panel.covariates, panel.weights, panel.clusters]
    contents += [panel.complete, panel.notes, pattern.arms, pattern.eligible, pattern.ids]
    contents += [panel.units, calendar.labels, calendar.steps, calendar.cycle]
    if labels.anticipation or labels.transform:
        contents += [labels.anticipation, labels.transform]
    roles = [panel.baseline, panel.predictors, panel.spend, panel.denominator]
    return contents + roles if any(role is not None for role in roles) else contents


def data_files(options: Any) -> Iterator[str]:
    """The paths of the `data` tables at any depth."""
    if isinstance(options, DataConfig) and options.path is not None:
        yield options.path
    elif isinstance(options, Options):
        yield from data_files([*options_of(options).values()])
    elif isinstance(options, list | tuple):
        for item in options:
            yield from data_files(item)


def file_digest(path: str) -> str:
    """The SHA-256 of a file's contents."""
    file = Path(path).expanduser()
    try:
        about = file.stat()
        if not file.is_file():
            raise OSError(0, "it is not a regular file")
        return _contents(file, about.st_size, about.st_mtime_ns, about.st_ctime_ns)
    except (OSError, ValueError) as error:
        raise PanelweaveError(
            f"Cannot read the data {path}: {getattr(error, 'strerror', error)}. A design needs a "
            "file that every worker can read at that path."
        ) from None


@functools.lru_cache(maxsize=256)
def _contents(file: Path, *stamp: int) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _class_digest(part: type) -> str:
    """A class in a script has no version, so its code stands in for one."""
    seen: set[CodeType] = set()
    bases = [base for base in part.__mro__ if issubclass(base, Component) and base is not Component]
    members = {key: item for base in reversed(bases) for key, item in vars(base).items()}

    def function_facts(function: Any) -> list[Any]:
        if function.__code__ in seen:
            return []
        seen.add(function.__code__)
        enclosed = inspect.getclosurevars(function).nonlocals
        return [code_facts(function.__code__, function, enclosed), _constant(function.__defaults__)]

    def code_facts(code: Any, function: Any, enclosed: Mapping[str, Any]) -> Any:
        """The instructions, the constants that they read, and the functions beside them."""
        if not isinstance(code, CodeType):
            return _constant(code)
        read = [
            scope.get(name)
            for name in (*code.co_names, *code.co_freevars)
            for scope in (enclosed, function.__globals__, members)
            if name not in _assigned(code) and name in scope
        ]
        return [
            code.co_code.hex(),
            code.co_names,
            [code_facts(constant, function, enclosed) for constant in code.co_consts],
            [
                function_facts(member)
                if inspect.isfunction(member) and member.__globals__ is function.__globals__
                else _constant(member)
                for member in read
            ],
        ]

    functions = (
        getattr(member, "__func__", None) or getattr(member, "fget", member)
        for base in bases
        for key, member in vars(base).items()
        if key == "__call__" or not key.startswith("__")
    )
    return digest([function_facts(member) for member in functions if inspect.isfunction(member)])


@functools.lru_cache(maxsize=4096)
def _assigned(code: CodeType) -> frozenset[str]:
    """Names that the code changes, which are state and not constants."""
    return frozenset(step.argval for step in dis.get_instructions(code) if step.opname in _STORES)


def _constant(value: Any) -> Any:
    """A number, text or array as plain data. Lists and other objects may be caches: None."""
    if isinstance(value, tuple):
        return [*map(_constant, value)]
    if isinstance(value, frozenset):
        return sorted(repr(_constant(item)) for item in value)
    if isinstance(value, np.ndarray):
        return describe(value)
    return repr(value) if isinstance(value, int | float | str | bytes | np.generic) else None
