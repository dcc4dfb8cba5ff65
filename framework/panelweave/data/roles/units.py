"""What belongs to a whole unit: its weight, its cluster and its standing as a donor."""

import re

import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import Labels, label_text
from panelweave.data.roles.grid import Grid, clash
from panelweave.data.spec import DataConfig
from panelweave.data.table import fold
from panelweave.data.values.labels import encode, lookalikes, objects, select
from panelweave.data.values.numbers import MISSING, read_numbers
from panelweave.numerics.arrays import Flags, Floats, Index, Names

_PLAIN_NUMBER = re.compile(r"[-+]?(?!0[0-9])[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def _unit_codes(grid: Grid, name: str, role: str, codes: Index, labels: Names) -> Index:
    """Each unit's code in a unit-level column, -1 if it has none."""
    if pair := lookalikes(labels):
        raise PanelweaveError(
            f"{role}: {labels[pair[0]]!r} and {labels[pair[1]]!r} in {name!r} differ only in case "
            "or spaces. Spell them one way."
        )
    each: Index = grid.per_unit(codes, codes >= 0, name, role, -1).astype(np.int64)
    return each


def unit_clusters(grid: Grid, name: str) -> Index:
    coded = encode(grid.table.column(name, "cluster"), grid.table.typed)
    clusters = _unit_codes(grid, name, "cluster", *coded)
    if (clusters < 0).any():
        raise PanelweaveError(
            f"cluster: {name!r} is blank for {listing(grid.units[clusters < 0])}. Give every unit "
            "a value."
        )
    return clusters


def unit_attribute(grid: Grid, name: str, spec: DataConfig) -> Names:
    """For an estimand or a cost: numbers if all are plainly so. A blank is None or NaN."""
    role = "unit-level column"
    codes, labels = encode(grid.table.column(name, role), grid.table.typed)
    if not grid.table.typed and labels.dtype == object:
        given = [str(label) for label in labels if fold(label) not in MISSING]
        if given and all(map(_PLAIN_NUMBER.fullmatch, given)):
            numbers = read_numbers(grid.table, name, role, spec, grid.where)
            return np.asarray(grid.per_unit(numbers, ~np.isnan(numbers), name, role, np.nan))
    each = _unit_codes(grid, name, role, codes, labels)
    values: Names = labels[each] if each.min() >= 0 else objects([*labels.tolist(), None])[each]
    return values


def column_weights(grid: Grid, name: str, spec: DataConfig) -> Floats:
    """The `weight` column: (N,) if it is constant within units, else (N, T)."""
    values = read_numbers(grid.table, name, "weight", spec, grid.where)
    each = np.full(len(grid.units), np.nan)
    changes = clash(grid.cells // len(grid.periods), values, ~np.isnan(values), each)
    return grid.means(values) if changes else each


def _before_treatment(cells: Floats, labels: Labels, arms: Index, notes: list[str]) -> Floats:
    """Each unit's mean over the periods that no treatment has touched, as it may move a weight."""
    steps, treated = labels.calendar.steps, arms.any(axis=0)
    starts = treated.argmax(axis=1)  # 0 for units that are treated never, or from the outset
    first = steps[starts[starts > 0].min()] - labels.anticipation if starts.any() else np.inf
    early = pd.DataFrame(cells[:, steps < first])
    low, high = np.fmin.reduce(cells, axis=1), np.fmax.reduce(cells, axis=1)
    weights = np.where((low == high) | (low < 0), low, early.mean(axis=1).to_numpy(float))
    if (lacking := np.isnan(weights) & ~np.isnan(low)).any():
        raise PanelweaveError(
            "weight: it changes over time, and has no value before the first treatment for "
            f"{listing(labels.units[lacking])}. Give each unit one weight, from a base period."
        )
    if early.size:
        span = " to ".join(map(label_text, labels.periods[[0, early.shape[1] - 1]]))
        notes.append(
            f"The `weight` changes within units. Each unit's is its mean from {span}"
            + (", before any treatment starts." if starts.any() else ".")
        )
    return weights


def checked_weights(weights: Floats, labels: Labels, arms: Index, notes: list[str]) -> Floats:
    """One weight for each unit, from (N,) or (N, T)."""
    weights = weights if weights.ndim == 1 else _before_treatment(weights, labels, arms, notes)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise PanelweaveError(
            f"weight: it is missing, negative or infinite for {listing(labels.units[bad])}. "
            "Give every unit a weight of zero or more."
        )
    treated = arms[0].any(axis=1)
    if not weights[treated if treated.any() else slice(None)].any():
        raise PanelweaveError("weight: it is zero for every treated unit. Give one a weight.")
    return weights


def eligible_donors(spec: DataConfig, units: Names) -> Flags:
    eligible = np.ones(len(units), bool)
    if spec.donors:
        eligible = select(spec.donors, units, "donors")
    if spec.exclude_donors:
        excluded = select(spec.exclude_donors, units, "exclude_donors")
        if spec.donors and (both := eligible & excluded).any():
            raise PanelweaveError(
                f"`donors` and `exclude_donors` both name {listing(units[both])}. Keep one."
            )
        eligible &= ~excluded
    return eligible
