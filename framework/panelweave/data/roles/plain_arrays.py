"""Plain arrays as a Panel. Units and periods are their indices."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import Labels
from panelweave.core.panel import Panel
from panelweave.data.calendars.timeline import Timeline
from panelweave.data.roles import adoption, treatment
from panelweave.data.roles.assembly import RoleArrays, assemble
from panelweave.data.roles.characteristics import UnitColumn
from panelweave.data.roles.units import eligible_donors
from panelweave.data.spec import FURTHER_ROLES, DataConfig
from panelweave.data.values.labels import encode
from panelweave.numerics.arrays import Floats, Index, Names


def array_panel(values: Names, spec: DataConfig, unit_columns: Sequence[str]) -> Panel:
    """Read (N, T) or (N, T, K) outcomes. They are copied, since a result reads them later."""
    spec.refuse_options(
        "a plain array",
        *("path", "unit", "time", "simultaneous", "layout", "aggregate", "time_order", "dayfirst"),
        *("decimal", "na_values", "separator", "encoding", "sheet", "header_row", "keep_summaries"),
        *("row_weight", "absent", "where", "periods", "flags", "replace"),
    )
    outcome = spec.columns("outcome") or ["outcome"]
    predictors = [name for name in spec.columns("predictors") if name not in outcome]
    others = spec.columns(*(role for role in FURTHER_ROLES if role != "predictors"))
    if named := [*others, *predictors, *unit_columns]:
        raise PanelweaveError(
            f"A plain array has no column {named[0]!r}. Give the role as an array, or use a frame."
        )
    if values.size > spec.max_cells:
        raise PanelweaveError(
            f"The array has {values.size:,} cells, and the limit is {spec.max_cells:,}. Raise "
            "`max_cells`."
        )
    outcomes = _finite(_layered(values, "outcome", values.shape[:2]), "outcome")
    layers, count, periods = outcomes.shape
    names = spec.columns("outcome") or [f"outcome{layer or ''}" for layer in range(layers)]
    if len(names) != layers:
        raise PanelweaveError(f"`outcome` has {len(names)} names, but the array {layers} outcomes.")
    covariates: Floats = np.empty((0, count, periods))
    if "covariates" in spec.arrays():
        covariates = _finite(_layered(spec.covariates, "covariates", (count, periods)), "covariate")
    units, calendar = np.arange(count), Calendar.counting(periods)
    notes: list[str] = []
    timeline = Timeline(calendar, calendar.steps)
    arms, arm_names, starts = _arms(spec, outcomes.shape, timeline, notes)
    weight = clusters = None
    if spec.weight is not None:
        given: Any = spec.weight
        given = given if given.shape == (count, periods) else _per_unit(given, "weight", count)
        weight = UnitColumn("weight", _floats(given, "weight"))
    if spec.cluster is not None:
        clusters = encode(pd.Series(_per_unit(spec.cluster, "cluster", count)))[0].astype(np.int64)
        if clusters.min() < 0:
            raise PanelweaveError(f"cluster: unit {clusters.argmin()} has none. Give it one.")
    arrays = RoleArrays(
        outcomes=outcomes,
        covariates=covariates,
        arms=arms,
        starts=starts,
        eligible=eligible_donors(spec, units),
        clusters=clusters,
        weight=weight,
        baseline=_baseline(spec.baseline, count) if "baseline" in spec.arrays() else (),
        spend=_by_cell(spec.spend, "spend", (count, periods)),
        denominator=_by_cell(spec.denominator, "denominator", (count, periods)),
    )
    extras = tuple(f"covariate{number}" for number in range(len(covariates)))
    labels = Labels(units, calendar, arm_names, tuple(names), extras)
    return assemble(arrays, labels, timeline, spec, notes)


def _baseline(values: Any, count: int) -> list[UnitColumn]:
    matrix = _floats(values, "baseline")
    if len(matrix) != count or matrix.ndim > 2 or np.isinf(matrix).any():
        raise PanelweaveError(
            f"baseline: give finite numbers with one row per unit, {count}; got {matrix.shape}."
        )
    columns = matrix.reshape(count, -1).T
    return [UnitColumn(f"baseline{at}", column) for at, column in enumerate(columns)]


def _by_cell(values: Any, role: str, shape: tuple[int, int]) -> Any:
    """An (N, T) role, checked. A number or None stays as it is."""
    if not isinstance(values, np.ndarray):
        return values
    if values.shape != shape:
        raise PanelweaveError(f"{role}: give an array of shape {shape}; got {values.shape}.")
    return _finite(values[None], role)[0]


def _layered(values: Any, role: str, shape: tuple[int, ...]) -> Names:
    """(K, N, T) from the user's (N, T) or (N, T, K)."""
    if values.ndim not in (2, 3) or values.shape[:2] != shape or not values.size:
        wanted = shape if values.size and len(shape) == 2 and values.ndim < 4 else "(N, T)"
        raise PanelweaveError(
            f"{role}: the array has shape {values.shape}. It must be units by periods, {wanted}, "
            "with any layers on a last axis."
        )
    values = values if np.ma.isMaskedArray(values) else np.asarray(values)
    layered: Names = values[None] if values.ndim == 2 else np.moveaxis(values, 2, 0)
    return layered


def _floats(values: Names, role: str) -> Floats:
    with suppress(TypeError, ValueError):
        if values.dtype.kind in "biufO":
            floats: Floats = np.ma.filled(values.astype(float, order="C"), np.nan)
            return floats
    raise PanelweaveError(f"{role}: the array must hold real numbers, with NaN for holes.")


def _finite(values: Names, role: str) -> Floats:
    floats = _floats(values, role)
    if (infinite := np.isinf(floats)).any():
        _, unit, period = np.unravel_index(infinite.argmax(), floats.shape)
        raise PanelweaveError(
            f"The {role} is infinite for unit {unit}, period {period}. Correct it, or make it NaN."
        )
    return floats


def _per_unit(values: Any, role: str, count: int) -> Names:
    if values.shape != (count,):
        raise PanelweaveError(f"{role}: give one value per unit, {count}; got {values.shape}.")
    return np.asarray(values)


def _arms(
    spec: DataConfig, shape: tuple[int, ...], timeline: Timeline, notes: list[str]
) -> tuple[Index, tuple[Any, ...], Floats | None]:
    """The arms, their names, and with `adoption` each unit's first treated step."""
    layers, count, periods = shape
    if spec.treatment is not None:
        given = _layered(spec.treatment, "treatment", (count, periods))
        if len(given) not in (1, layers):
            raise PanelweaveError(f"treatment: give one layer, or {layers}; got {len(given)}.")

        def where(cell: int) -> str:
            return f"unit {cell // periods}, period {cell % periods}"

        columns = [pd.Series(layer.ravel(), name="array", copy=False) for layer in given]
        codes, names = treatment.arm_codes(columns, spec, True, where)
        arms = np.stack(codes).reshape(-1, count, periods)
        if arms.min() < 0:
            cell = where(int(arms.argmin()) % (count * periods))
            raise PanelweaveError(f"The treatment is missing for {cell}. Give every cell an arm.")
        treatment.check_treated(arms[0], "array")
        return arms, names, None
    if spec.adoption is not None:
        rows, dates = encode(pd.Series(_per_unit(spec.adoption, "adoption", count)))
        # An index of T or more is the natural way to write "never", and needs no warning.
        horizon = periods + spec.anticipation
        kept = len(dates) if dates.dtype == object else int(np.searchsorted(dates, horizon))
        steps = np.full(len(dates) + 1, np.inf)
        steps[:kept] = adoption.adoption_steps(
            dates[:kept], timeline, spec, notes, lambda place: f"unit {(rows == place).argmax()}"
        )
        return adoption.absorbing(steps[rows], np.arange(periods)), treatment.YES_NO, steps[rows]
    if spec.treated is not None:
        return *adoption.listed_arms(spec, np.arange(count), timeline, notes), None
    return np.zeros((1, count, periods), np.int8), ("control",), None
