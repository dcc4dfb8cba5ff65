"""The entry points `fit` and `run`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from panelweave.core.panel import Panel
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig
from panelweave.estimands.interface import Estimand
from panelweave.methods.interface import Method
from panelweave.parts.component import refusing
from panelweave.pipeline.analysis import analyse
from panelweave.pipeline.config import Config, read_config
from panelweave.report.headline import headline_targets
from panelweave.resampling.fit import Alternative
from panelweave.result import Result
from panelweave.variances.interface import VarianceEstimator

Spec = str | Mapping[str, Any]


def fit(
    data: Any,
    *,
    method: Spec | Method = "sdid",
    variance: Spec | VarianceEstimator = "auto",
    estimands: Spec | Estimand | Sequence[Spec | Estimand] | None = None,
    diagnostics: Sequence[str] = (),
    seed: int = 0,
    level: float = 0.95,
    alternative: Alternative = "two-sided",
    jobs: int = 1,
    **roles: Any,
) -> Result:
    """Estimate counterfactuals from a frame, an array, a Panel or a path.

    `roles` are the keys of a config's `[data]` table: `unit`, `time`, `outcome`, `treatment`
    and so on. A method, variance or estimand is a name, a table with `name`, or an instance.
    """
    if isinstance(data, str | os.PathLike):
        roles["path"], data = os.fspath(data), None
    config = {
        "data": roles,
        "method": method,
        "variance": variance,
        "estimands": estimands,
        "diagnostics": diagnostics,
        "seed": seed,
        "level": level,
        "alternative": alternative,
        "jobs": jobs,
    }
    return run(config, data)


def run(config: str | Path | Mapping[str, Any], data: Any = None) -> Result:
    """Fit a config: a TOML, YAML or JSON file, or a table. `data` replaces its `data.path`."""
    with refusing():
        parsed = Config.model_validate(read_config(config))
    if isinstance(data, Panel):
        parsed.data.refuse_options("a Panel, which has its roles", *DataConfig.model_fields)
    estimands = parsed.chosen_estimands()
    columns = tuple(dict.fromkeys(name for each in estimands for name in each.unit_columns()))
    analysis = analyse(
        data if isinstance(data, Panel) else read_panel(data, parsed.data, columns),
        parsed.method,
        estimands,
        parsed.variance,
        level=parsed.level,
        alternative=parsed.alternative,
        seed=parsed.seed,
        jobs=parsed.jobs,
        progress=True,
        extra_targets=headline_targets,
    )
    if data is not None:
        parsed = parsed.model_copy(update={"data": parsed.data.model_copy(update={"path": None})})
    return Result.of(parsed, analysis)
