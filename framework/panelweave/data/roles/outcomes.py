"""Outcomes and covariates as layers: rows combined, absent rows filled, logarithms taken."""

import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import Labels, label_text
from panelweave.data.roles.grid import Grid
from panelweave.data.spec import DataConfig
from panelweave.data.values.numbers import read_numbers
from panelweave.numerics.arrays import Floats


def read_layers(grid: Grid, spec: DataConfig) -> tuple[Floats, Floats]:
    """The outcomes, (K, N, T), and the covariates, (P, N, T)."""
    notes = grid.table.notes
    weights = None if spec.row_weight is None else _row_weights(grid, spec.row_weight, spec)
    outcomes = _layers(grid, spec, "outcome", spec.aggregate, weights)
    covariates = _layers(grid, spec, "covariates", spec.aggregate and "mean", weights)
    if grid.repeats:
        how = f"combined by {spec.aggregate}" if spec.aggregate else "counted once, as they agree"
        how += f", weighted by {spec.row_weight!r}" * (weights is not None)
        notes.append(
            f"{counted(grid.repeats, 'row')} repeated a unit and period; the rows were {how}."
        )
    if not (count := outcomes[0].size - grid.filled):
        return outcomes, covariates
    cells = f"{counted(count, 'cell')} ({count / outcomes[0].size:.0%})"
    if spec.absent == "zero":
        outcomes[:, grid.absent()] = 0
        blank = " The covariates are missing there." * bool(len(covariates))
        notes.append(f"The outcome is read as zero in {cells} with no row.{blank}")
    elif spec.absent is None and count >= max(5, 0.02 * outcomes[0].size) and _tally(outcomes[0]):
        notes.append(
            f"{cells} have no row, and the outcome is never zero. If rows were left out where it "
            'was zero, set `absent` to "zero": treating them as holes can give a false effect. '
            'If they are unknown, set `absent` to "missing".'
        )
    return outcomes, covariates


def _tally(layer: Floats) -> bool:
    """Whether the values are positive counts, or amounts of money that come close to zero."""
    values = layer[~np.isnan(layer)]
    if not len(values) or values.min() <= 0:
        return False
    if (values == values.round()).all():
        return True
    return bool(values.min() < np.median(values) / 5 and np.allclose(values, values.round(2), 0))


def _row_weights(grid: Grid, name: str, spec: DataConfig) -> Floats:
    weights = read_numbers(grid.table, name, "row_weight", spec, grid.where)
    if (negative := weights < 0).any():
        raise PanelweaveError(
            f"row_weight: {name!r} is negative in {grid.where(int(negative.argmax()))}. Give "
            "every row a weight of zero or more."
        )
    return weights


def _weighted(grid: Grid, values: Floats, name: str, weights: Floats) -> Floats:
    if (blank := np.isnan(weights) & ~np.isnan(values)).any():
        raise PanelweaveError(
            f"row_weight: it is blank in {grid.where(int(blank.argmax()))}, which has a value of "
            f"{name!r}. Give every row a weight, with 0 to leave it out."
        )
    means = grid.means(values, weights)
    if np.isnan(means).all():
        raise PanelweaveError(f"row_weight: it is zero in every row with a value of {name!r}.")
    if (lost := np.isnan(means.reshape(-1)[grid.cells]) & ~np.isnan(values)).any():
        grid.table.notes.append(
            f"{name!r} is missing in {counted(len(np.unique(grid.cells[lost])), 'cell')} whose "
            f"rows all have a `row_weight` of zero, first {grid.where(int(lost.argmax()))}."
        )
    return means


def _layers(
    grid: Grid, spec: DataConfig, role: str, combine: str | None, weights: Floats | None
) -> Floats:
    names, noun = spec.columns(role), role.removesuffix("s")
    layers = np.empty((len(names), *grid.shape))
    for name, layer in zip(names, layers, strict=True):
        values = read_numbers(grid.table, name, noun, spec, grid.where)
        if np.isnan(values[0]) and np.isnan(values).all():
            listed = ", or one of `na_values`," * bool(spec.na_values)
            raise PanelweaveError(
                f"The {noun} {name!r} is empty{listed} in every row. Name another."
            )
        if (sizes := max(np.nanmax(values), -np.nanmin(values))) > 1e150:
            raise PanelweaveError(
                f"The {noun} {name!r} reaches {sizes:.3g} in "
                f"{grid.where(int(np.nanargmax(abs(values))))}, too large to compute with. "
                "Rescale the column, or list the value in `na_values` if it means missing."
            )
        if weights is not None:
            layer[:] = _weighted(grid, values, name, weights)
        elif len(names) == 1 and grid.in_order and not grid.table.typed:
            return values.reshape(layers.shape)  # parsed just now, so nobody else holds it
        else:
            grid.numbers(values, name, combine, layer)
    return layers


def transformed(outcomes: Floats, labels: Labels) -> Floats:
    """The outcomes under `labels.transform`, as a new array if there is one."""
    if labels.transform in (None, "logged"):
        return outcomes
    plain = labels.transform == "log"
    for name, layer in zip(labels.outcomes, outcomes, strict=True):
        if not len(cells := np.argwhere(layer <= (0 if plain else -1))):
            continue
        named = [
            f"{layer[row, column]:.6g} for {label_text(labels.units[row])} in "
            f"{label_text(labels.periods[column])}"
            for row, column in cells[:3]
        ]
        more = f" and in {counted(len(cells) - 3, 'more cell')}" * (len(cells) > 3)
        remedy = 'Use "log1p", which allows zeros' if np.nanmin(layer) == 0 else "Correct that"
        raise PanelweaveError(
            f"transform: {labels.transform} needs outcomes above {0 if plain else -1}, but "
            f"{name!r} is {listing(named)}{more}. {remedy}, or leave out `transform`."
        )
    logged: Floats = np.log(outcomes) if plain else np.log1p(outcomes)
    return logged
