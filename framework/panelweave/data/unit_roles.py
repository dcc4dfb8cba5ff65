"""What belongs to a whole unit: its weight, its cluster and its standing as a donor."""

import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.data.grid import Grid
from panelweave.data.labels import encode, lookalikes, select
from panelweave.data.spec import DataConfig
from panelweave.numerics.arrays import Flags, Floats, Index, Names


def unit_labels(grid: Grid, name: str, role: str) -> tuple[Index, Names]:
    """Each unit's code in a unit-level column, and the column's labels."""
    codes, labels = encode(grid.table.column(name, role), grid.table.typed)
    if pair := lookalikes(labels):
        raise PanelweaveError(
            f"{role}: {labels[pair[0]]!r} and {labels[pair[1]]!r} in {name!r} differ only in case "
            "or spaces. Spell them one way."
        )
    each: Index = grid.per_unit(codes, codes >= 0, name, role, -1)
    if (each < 0).any():
        raise PanelweaveError(
            f"{role}: {name!r} is blank for {listing(grid.units[each < 0])}. Give every unit a "
            "value."
        )
    return each.astype(np.int64), labels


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
