"""What belongs to a whole unit: its weight, its cluster and its standing as a donor."""

import re

import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.data.roles.grid import Grid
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


def unit_numbers(grid: Grid, name: str, role: str, spec: DataConfig) -> Floats:
    """Each unit's number in a unit-level column, NaN if it has none."""
    values = read_numbers(grid.table, name, role, spec, grid.where)
    each: Floats = grid.per_unit(values, ~np.isnan(values), name, role, np.nan)
    return each


def unit_attribute(grid: Grid, name: str, spec: DataConfig) -> Names:
    """A column for an estimand: numbers if all are plainly so. A blank is None or NaN."""
    role = "estimand column"
    codes, labels = encode(grid.table.column(name, role), grid.table.typed)
    if not grid.table.typed and labels.dtype == object:
        given = [str(label) for label in labels if fold(label) not in MISSING]
        if given and all(map(_PLAIN_NUMBER.fullmatch, given)):
            return unit_numbers(grid, name, role, spec)
    each = _unit_codes(grid, name, role, codes, labels)
    values: Names = labels[each] if each.min() >= 0 else objects([*labels.tolist(), None])[each]
    return values


def checked_weights(weights: Floats, units: Names, arms: Index) -> Floats:
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise PanelweaveError(
            f"weight: it is missing, negative or infinite for {listing(units[bad])}. Give every "
            "unit a weight of zero or more."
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
