"""Columns with one value per unit: clusters, groups for estimands, weights and baselines."""

import re

import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.data.roles.characteristics import UnitColumn
from panelweave.data.roles.grid import Grid, clash
from panelweave.data.spec import DataConfig
from panelweave.data.table import fold
from panelweave.data.values.categories import read_categories
from panelweave.data.values.labels import check_spelling, encode, objects, select
from panelweave.data.values.numbers import MISSING, read_numbers
from panelweave.numerics.arrays import Flags, Index, Names

_PLAIN_NUMBER = re.compile(r"[-+]?(?!0[0-9])[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def _unit_codes(grid: Grid, name: str, role: str, codes: Index, labels: Names) -> Index:
    """Each unit's code in a unit-level column, -1 if it has none."""
    check_spelling(labels, name, role)
    unit_codes: Index = grid.per_unit(codes, codes >= 0, name, role, -1).astype(np.int64)
    return unit_codes


def unit_clusters(grid: Grid, name: str) -> Index:
    """Each unit's cluster, as a code."""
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
    unit_codes = _unit_codes(grid, name, role, codes, labels)
    if unit_codes.min() < 0:
        labels = objects([*labels.tolist(), None])
    return labels[unit_codes]


def unit_column(grid: Grid, name: str, role: str, spec: DataConfig) -> UnitColumn:
    """A `weight` or `baseline` column: by unit if it is constant within units, else by cell."""
    categories = read_categories(grid.table, name, role, spec) if role == "baseline" else None
    values, levels = categories or (read_numbers(grid.table, name, role, spec, grid.where), [])
    by_unit, known = np.full(len(grid.units), np.nan), ~np.isnan(values)
    if not clash(grid.cells // len(grid.periods), values, known, by_unit):
        return UnitColumn(name, by_unit, levels)
    if not levels:
        return UnitColumn(name, grid.means(values))
    by_cell = np.full(grid.shape, np.nan)
    if pair := clash(grid.cells, values, known, by_cell.reshape(-1)):
        raise PanelweaveError(
            f"baseline: {name!r} differs between {grid.table.row(pair[0])} and "
            f"{grid.where(pair[1])}, which are the same unit and period. Give each unit one."
        )
    return UnitColumn(name, by_cell, levels)


def eligible_donors(spec: DataConfig, units: Names) -> Flags:
    """(N,): the units that `donors` and `exclude_donors` allow to be donors."""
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
