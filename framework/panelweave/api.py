"""The entry point `fit`: a config written as keyword arguments."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from panelweave.diagnostics.interface import Diagnostic
from panelweave.estimands.interface import Estimand
from panelweave.methods.interface import Method
from panelweave.resampling.fit import Alternative
from panelweave.result import Result
from panelweave.running import run
from panelweave.variances.interface import VarianceEstimator

Spec = str | Mapping[str, Any]
"""A part's name, or a table with `name` and options."""


def fit(
    data: Any = None,
    *,
    unit: str | None = None,
    time: str | Sequence[str] | None = None,
    outcome: str | Sequence[str] | None = None,
    treatment: str | Sequence[str] | ArrayLike | None = None,
    control: Any = None,
    adoption: str | ArrayLike | None = None,
    treated: Any = None,
    start: Any = None,
    end: Any = None,
    anticipation: int | None = None,
    transform: Literal["log", "log1p", "logged"] | None = None,
    covariates: str | Sequence[str] | ArrayLike | None = None,
    weight: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    method: Spec | Method = "sdid",
    variance: Spec | VarianceEstimator = "auto",
    estimands: Spec | Estimand | Sequence[Spec | Estimand] | None = None,
    diagnostics: Spec | Diagnostic | Sequence[Spec | Diagnostic] = (),
    seed: int = 0,
    level: float = 0.95,
    alternative: Alternative = "two-sided",
    jobs: int = 1,
    **data_options: Any,
) -> Result:
    """Estimate what the treated units would have done untreated, or any unit under another arm.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, the path of a file, a units-by-periods array, or a
        `Panel`. Leave it out to name a public data set with `dataset`.
    unit, time, outcome
        Columns. `time` may be a year column and a week, month or quarter column. Further outcomes
        after the first are layers to pool.
    treatment, control
        A yes/no column; or a column of arm names, with `control` naming the untreated arm.
    adoption
        Instead of `treatment`: a column with each unit's first treated period.
    treated, start, end
        Instead of `treatment`: the treated units, their first treated period and any last one.
    anticipation
        How many periods before their treatment units may already react to it.
    transform
        Fit the log of the outcome, or of one plus it. "logged" says that it is a log already.
    covariates
        Columns that change over time, to adjust for.
    weight, cluster
        Unit-level columns: one that weighs the treated units, and one whose groups are resampled
        together.
    method, variance
        A name, a table with `name` and options, or an instance. `panelweave list` shows the names.
    estimands
        What to estimate, given in the same way; by default the method's own choice.
    diagnostics
        Checks to run with the fit, or to give options to.
    seed
        The source of all random numbers. One seed gives the same numbers for any `jobs`.
    level, alternative
        The intervals' coverage, and whether to test only for effects "less" or "greater" than zero.
    jobs
        Worker processes for refits; -1 for one per core.
    **data_options
        Any other key of `DataConfig`, such as `dataset`, `donors`, `baseline`, `predictors`,
        `spend`, `denominator`, `where` or `periods`.

    Returns
    -------
    Result
        The estimates with their intervals, warnings and checks, and the config that repeats them.

    Raises
    ------
    PanelweaveError
        If the data or the options cannot work. The message names the cause and the way out.

    Examples
    --------
    >>> import panelweave as pw
    >>> stores = pw.demo_data()
    >>> result = pw.fit(stores, unit="store", time="week", outcome="sales", treatment="promo")
    >>> round(result.att, 2)
    11.01
    """
    roles = {
        "unit": unit,
        "time": time,
        "outcome": outcome,
        "treatment": treatment,
        "control": control,
        "adoption": adoption,
        "treated": treated,
        "start": start,
        "end": end,
        "anticipation": anticipation,
        "transform": transform,
        "covariates": covariates,
        "weight": weight,
        "cluster": cluster,
    }
    data_options |= {role: value for role, value in roles.items() if value is not None}
    if isinstance(data, str | os.PathLike):
        data_options["path"], data = os.fspath(data), None
    config = {
        "data": data_options,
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
