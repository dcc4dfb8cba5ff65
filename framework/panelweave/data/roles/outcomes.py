"""The outcome as it is fitted, a rate or a logarithm, and the spend that goes with it."""

import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import Labels, label_text
from panelweave.core.notes import Note
from panelweave.numerics.arrays import Flags, Floats


def _cells_text(layer: Floats, cells: Flags, labels: Labels) -> str:
    """The first values at fault, with their units and periods."""
    places = np.argwhere(cells)
    named = [
        f"{layer[row, column]:.6g} for {label_text(labels.units[row])} in "
        f"{label_text(labels.periods[column])}"
        for row, column in places[:3]
    ]
    more = f" and in {counted(len(places) - 3, 'more cell')}" if len(places) > 3 else ""
    return listing(named) + more


def as_rates(
    outcomes: Floats, denominator: Floats, labels: Labels, notes: list[str]
) -> tuple[Floats, Floats]:
    """The outcomes over the denominator, and the denominator with zero where it is missing."""
    name = labels.denominator
    if (negative := denominator < 0).any():
        raise PanelweaveError(
            f"denominator: {name!r} is {_cells_text(denominator, negative, labels)}. It must be "
            "zero or more."
        )
    if not (usable := denominator > 0).any():
        raise PanelweaveError(f"denominator: {name!r} is never above zero. Name another column.")
    if (lost := ~usable & ~np.isnan(outcomes[0])).any():
        text = (
            f"The denominator {name!r} is zero or missing in {counted(int(lost.sum()), 'cell')}, "
            f"which have no rate and so are holes: {_cells_text(denominator, lost, labels)}."
        )
        notes.append(Note("zero_denominator", text))
    return outcomes / np.where(usable, denominator, np.nan), np.where(usable, denominator, 0.0)


def spend_by_cell(
    spend: Floats | float, treated: Flags, labels: Labels, notes: list[str]
) -> Floats:
    """(N, T): a column with zero for its blanks, or one total spread over the treated cells."""
    if not isinstance(spend, np.ndarray):
        return np.where(treated, spend / max(int(treated.sum()), 1), 0.0)
    blank = np.isnan(spend)
    # A column that is filled in only where there is treatment needs no warning.
    if (doubtful := blank if np.nan_to_num(spend[~treated]).any() else blank & treated).any():
        text = (
            f"The spend {labels.spend!r} is read as zero in {counted(int(doubtful.sum()), 'cell')} "
            f"without a value, of {listing(labels.units[doubtful.any(axis=1)])}."
        )
        notes.append(Note("spend_blank", text))
    return np.where(blank, 0.0, spend)


def transformed(outcomes: Floats, labels: Labels) -> Floats:
    """The outcomes under `labels.transform`, as a new array if there is one."""
    if labels.transform in (None, "logged"):
        return outcomes
    plain = labels.transform == "log"
    for name, layer in zip(labels.outcomes, outcomes, strict=True):
        if not (cells := layer <= (0 if plain else -1)).any():
            continue
        remedy = 'Use "log1p", which allows zeros' if np.nanmin(layer) == 0 else "Correct that"
        raise PanelweaveError(
            f"transform: {labels.transform} needs outcomes above {0 if plain else -1}, but "
            f"{name!r} is {_cells_text(layer, cells, labels)}. {remedy}, or leave out `transform`."
        )
    logged: Floats = np.log(outcomes) if plain else np.log1p(outcomes)
    return logged
