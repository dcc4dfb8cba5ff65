"""Takes over runs that another release stored, once a sample of them has come out the same."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from panelweave.core.parallel import single_threaded
from panelweave.parts.component import CONFIG_FORMAT, Component, Options, earlier_defaults
from panelweave.studies import identity
from panelweave.studies.entries import DesignEntry, MethodEntry
from panelweave.studies.scoring import NUMBERS, Run, run_replication
from panelweave.studies.store import read_runs

_SAMPLE = 5
_CHECKED = [NUMBERS.index(name) for name in ("estimate", "truth", "error", "se", "lower", "upper")]


@attrs.frozen
class OtherReleases:
    """The first line of each file in a store that another release of panelweave wrote."""

    headers: dict[Path, dict[str, Any]]

    @classmethod
    def of(cls, folder: Path) -> OtherReleases:
        headers = {}
        for path in sorted((folder / "runs").glob("*.jsonl")):
            with suppress(OSError, ValueError, KeyError, TypeError), path.open("rb") as lines:
                header = json.loads(lines.readline())
                if header["versions"]["panelweave"] != identity.version("panelweave"):
                    headers[path] = {"alternative": "two-sided", **header}
        return cls(headers)

    def runs(
        self, design: DesignEntry, entry: MethodEntry, seed: int, level: float
    ) -> tuple[dict[int, Run], str]:
        """The runs that can be taken over, and a warning if any were stored for this cell."""
        facts = {"seed": seed, "level": level, "label": design.heading.label}
        facts |= {"intervals": entry.intervals, "alternative": entry.alternative}
        parts = {"design": design.design, "method": entry.method, "variance": entry.variance}
        note = ""
        for path, header in self.headers.items():
            try:
                same = all(header[key] == value for key, value in facts.items())
                same = same and all(_same(header[key], part) for key, part in parts.items())
            except KeyError, TypeError:
                continue
            if same and (runs := read_runs(path, level)):
                by = f"Runs stored by panelweave {header['versions']['panelweave']}"
                if _repeat(runs, design, entry, seed, level):
                    return runs, f"{by} were reused, after a sample of them came out the same."
                note = (
                    f"{by} were made again, as this release gives other numbers. If a default "
                    "changed, `format = 2` in the config restores that of 0.2, and 1 that of 0.1."
                )
        return {}, note


def _repeat(
    runs: dict[int, Run], design: DesignEntry, entry: MethodEntry, seed: int, level: float
) -> bool:
    for replication in sorted(runs)[:_SAMPLE]:
        with single_threaded():
            (again,) = run_replication(design, [entry], replication, seed, level)
        old, new = (np.take(run.numbers, _CHECKED) for run in (runs[replication], again))
        slack = 1e-6 * np.abs(old[np.isfinite(old)]).max()
        if not np.allclose(old, new, rtol=0, atol=slack, equal_nan=True):
            return False
    return True


def _same(stored: Any, value: Any) -> bool:
    """Whether a description fits. An option that it lacks must be at a default, old or new."""
    if isinstance(value, Component):
        return stored["name"] == value.name and _same_options(stored["options"], value)
    if isinstance(value, Options):
        return _same_options(stored, value)
    if isinstance(value, list | tuple) and any(isinstance(item, Options) for item in value):
        return len(stored) == len(value) and all(map(_same, stored, value, strict=True))
    return bool(stored == json.loads(json.dumps(identity.describe(value))))


def _same_options(stored: Mapping[str, Any], options: Options) -> bool:
    implied = [earlier_defaults(type(options), version) for version in range(1, CONFIG_FORMAT)]
    for key, field in type(options).model_fields.items():
        value = getattr(options, key)
        if key in ("path", "dataset") and key in stored:
            same = stored[key] == identity.describe(options)[key]
        elif key in stored:
            same = _same(stored[key], value)
        else:
            same = isinstance(value, Options) or value in (
                field.default,
                *(defaults[key] for defaults in implied if key in defaults),
            )
        if not same:
            return False
    return True
