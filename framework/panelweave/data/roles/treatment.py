"""The arm of every cell, from a treatment column."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing, suggest
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.roles.grid import Grid, clash
from panelweave.data.spec import DataConfig
from panelweave.data.table import Series, fold
from panelweave.data.values.labels import encode, find, lookup
from panelweave.data.values.numbers import MISSING, TRUTH
from panelweave.numerics.arrays import Index, Names

YES_NO = ("control", "treated")
MOST_ARMS = 127
_WORDS = TRUTH | {"treated": 1, "treatment": 1, "control": 0, "untreated": 0}


def _number(label: Any) -> float | None:
    with suppress(ValueError):
        return float(label_text(label).replace(",", "."))
    return None


def truth(label: Any) -> int | None:
    """1 or 0 for a label that means yes or no; None for any other."""
    number = _number(label)
    return int(number) if number is not None and number in (0, 1) else _WORDS.get(fold(label))


def arm_codes(
    columns: Sequence[Series], spec: DataConfig, typed: bool, where: Callable[[int], str]
) -> tuple[list[Index], tuple[Any, ...]]:
    """Each row's arm in each column, -1 for a blank, and the arms' names, control first."""
    if spec.control is None and all(map(_is_binary, columns)):
        return [column.to_numpy().astype(np.int8) for column in columns], YES_NO
    coded = [encode(column, typed) for column in columns]
    blank = MISSING - {"none", "nil", "" if spec.control is None else fold(spec.control)}
    every = dict.fromkeys(label for _, labels in coded for label in labels.tolist())
    values = [label for label in every if fold(label) not in blank]
    truths = {label: truth(label) for label in values}
    arms: tuple[Any, ...] = YES_NO
    code: dict[Any, int | None] = truths
    if None in truths.values() or (spec.control is not None and truth(spec.control) != 0):
        if spec.control is None:
            odd = next(label for label in values if truths[label] is None)
            at = next(at for at, (_, labels) in enumerate(coded) if odd in labels.tolist())
            row = int((coded[at][0] == coded[at][1].tolist().index(odd)).argmax())
            raise _not_yes_no(str(columns[at].name), odd, values, where(row))
        arms = _named_arms(values, spec.control)
        places = {fold(arm): place for place, arm in enumerate(arms)}
        code = {label: places[fold(label)] for label in values}
    maps = [[*(code.get(label, -1) for label in labels.tolist()), -1] for _, labels in coded]
    return [np.array(to, np.int8)[rows] for to, (rows, _) in zip(maps, coded, strict=True)], arms


def _is_binary(column: Series) -> bool:
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return False
    values = column.to_numpy()
    return values.dtype.kind == "b" or np.count_nonzero(values) == np.count_nonzero(values == 1)


def _not_yes_no(name: str, odd: Any, values: list[Any], where: str) -> PanelweaveError:
    start, number = f"The treatment {name!r} is {label_text(odd)!r} in {where}", _number(odd)
    if number is not None and 0 < number < 1:
        return PanelweaveError(
            f"{start}. A dose between 0 and 1 is not rounded: these methods need a cell to be "
            "treated or not. Recode the column as 0 and 1."
        )
    return PanelweaveError(
        f"{start}, which is not 0/1, true/false or yes/no. If its values "
        f"({listing(map(label_text, values))}) are arms, name the untreated one with `control`. If "
        "they are first treated periods, give the column as `adoption`."
    )


def _named_arms(values: list[Any], control: Any) -> tuple[Any, ...]:
    distinct = list({fold(label): label for label in reversed(values)}.values())
    if len(distinct) > MOST_ARMS:
        raise PanelweaveError(
            f"The treatment has {len(distinct):,} different values, and at most {MOST_ARMS} arms "
            "are read. Group a dose into a few arms."
        )
    place = find(control, lookup(distinct))
    if place is None:
        raise PanelweaveError(f"control: {control!r} is not an arm. {suggest(control, values)}")
    first = distinct.pop(place)
    text = any(isinstance(label, str) for label in distinct)
    return first, *sorted(distinct, key=lambda label: fold(label) if text else label)


def spread_arms(grid: Grid, codes: Index, name: str, out: Index, spec: DataConfig) -> None:
    """Write one treatment column into `out`, (N, T), filling cells that have no value."""
    notes, known = grid.table.notes, codes >= 0
    if not known.all() and known.any() and not (codes == 0).any():
        text = f"The treatment {name!r} marks only treated rows; blanks are read as control."
        notes.append(Note("treatment_blank_as_control", text))
        codes, known = np.maximum(codes, 0), np.ones_like(known)
    elif not known.all():
        text = (
            f"The treatment {name!r} is blank in {counted(int((~known).sum()), 'row')}, first in "
            f"{grid.where(int(known.argmin()))}; each takes the arm of the unit's period before."
        )
        notes.append(Note("treatment_carried", text))
    grid.spread(codes, out, -1)
    if grid.repeats and (pair := clash(grid.cells, codes, known, out.reshape(-1))):
        raise grid.refuse_clash(
            pair,
            spec,
            f"The treatment {name!r} differs between {grid.table.row(pair[0])} and "
            f"{grid.where(pair[1])}, which are the same unit and period.",
            "Correct one, or set `simultaneous` if the unit was measured under both arms.",
        )
    if out.min() < 0:
        _carry_forward(out, grid.units, name, notes, sparse=spec.absent == "zero")


def _carry_forward(arms: Index, units: Names, name: str, notes: list[str], sparse: bool) -> None:
    """Give each cell without an arm the unit's last one.

    In a `sparse` table rows are absent as a matter of course, also on the day of a change.
    """
    rows = np.flatnonzero((arms < 0).any(axis=1))
    before, after = arms[rows], arms[rows]
    if (empty := (before < 0).all(axis=1)).any():
        raise PanelweaveError(
            f"The treatment {name!r} is blank in every row of {listing(units[rows[empty]])}. "
            "Fill it in, with 0 for untreated, or remove those units."
        )
    for filled in before.T, after.T[::-1]:
        for period in range(1, len(filled)):
            np.copyto(filled[period], filled[period - 1], where=filled[period] < 0)
    unsure = ((np.maximum(before, 0) != after) & (after >= 0)).any(axis=1)
    rule = "They keep the last arm seen, or at the start take the first"
    if sparse and unsure.any():
        rule = "Each changes when other units do, if just one such date fits, or else when seen to"
        _follow_others(arms, before, after, np.flatnonzero(unsure))
    arms[rows] = np.where(before < 0, after, before)
    if unsure.any():
        text = (
            f"The date when {name!r} changes is uncertain for {listing(units[rows[unsure]])}, "
            f"because the periods just before it are missing. {rule}; give `adoption`, or "
            "`treated` and `start`, to set the dates."
        )
        notes.append(Note("treatment_date_uncertain", text))


def _follow_others(arms: Index, before: Index, after: Index, unsure: Index) -> None:
    """In `before`, date each change that falls in a gap, if other units leave just one date.

    `before` and `after` hold the arms last and next seen. The dates are those at which a unit is
    seen to make the same change, or failing that, those that lie in every unit's gap.
    """
    gaps: dict[tuple[int, int], list[tuple[Any, Any, Any]]] = {}
    for row in unsure:
        moved = (before[row] != after[row]) & (before[row] >= 0) & (after[row] >= 0)
        for low, high in np.flatnonzero(np.diff(moved, prepend=False, append=False)).reshape(-1, 2):
            gaps.setdefault((before[row, low], after[row, low]), []).append((row, low, high))
    for (old, new), spans in gaps.items():
        dates = 1 + np.flatnonzero(((arms[:, :-1] == old) & (arms[:, 1:] == new)).any(axis=0))
        if not len(dates):
            dates = np.arange(max(gap[1] for gap in spans), min(gap[2] for gap in spans) + 1)
        for row, low, high in spans:
            if len(fitting := dates[(low <= dates) & (dates <= high)]) == 1:
                before[row, fitting[0] : high] = new


def check_treated(arms: Index, name: str) -> None:
    """Refuse a target layer, (N, T), with no treated cell or no change over time."""
    if not arms.any():
        raise PanelweaveError(
            f"No unit is treated: {name!r} marks no cell. Check the column, or give `treated` "
            "and `start` instead."
        )
    if arms.shape[1] > 1 and (arms[:, 0] == arms[:, -1]).all() and (arms == arms[:, :1]).all():
        raise PanelweaveError(
            f"The treatment {name!r} marks the treated group in all periods, so it does not say "
            "when treatment began. Instead of `treatment`, list the units in `treated` and give "
            "their first treated period as `start`; or make the column 1 only from then on."
        )
