"""Blocks around each spell of treatment, for any pattern of treatment and holes."""

import functools
import operator
import zlib
from collections.abc import Iterator

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Index

# A spell is fitted whole unless that costs more than a fifth of the donors of its worst period.
_DONORS_KEPT = 0.8


class AnyPattern(pw.MaskReducer):
    """Blocks around every spell, where treatment switches on and off or cells are missing.

    A block's donors are untreated and observed throughout its periods. Its anchors are periods,
    earlier or later, in which the donors and the treated units all are.
    """

    name = "any_pattern"
    offers = frozenset({pw.ReducerTrait.REVERSAL, pw.ReducerTrait.HOLES})

    carryover: int = pydantic.Field(
        0,
        ge=0,
        le=10**6,
        description="Periods after a spell in which its effect may linger. They serve neither as "
        "donors nor as anchors.",
    )

    def reduce(self, pattern: pw.Pattern) -> pw.Reduction:
        treated, lingering = ~pattern.untreated(), self._lingering(pattern)
        usable = ~treated & ~lingering
        if pattern.observed is not None:
            usable &= pattern.observed
        # Sets of donors are intersected many times over, which is quickest as bits of an integer.
        packed = np.packbits(usable.T & pattern.eligible, axis=1, bitorder="little")
        by_period = [int.from_bytes(bits.tobytes(), "little") for bits in packed]
        blocks, unidentified = [], []
        for rows in _same_paths(pattern.treated, treated, usable):
            for spell in _spells(treated[rows[0]]):
                for columns in _pieces(spell, by_period):
                    donors, anchors = _donors_and_anchors(rows[0], columns, usable, by_period)
                    if len(donors) and len(anchors):
                        variant = zlib.crc32(anchors.tobytes() + columns.tobytes())
                        blocks.append(pw.Block(rows, columns, donors, anchors, variant=variant))
                    else:
                        reason = "No unit is untreated then and in a period when these are too."
                        unidentified.append(pw.Unidentified(rows, columns, reason))
        return pw.Reduction(tuple(blocks), tuple(unidentified), tuple(self._notes(pattern)))

    def _lingering(self, pattern: pw.Pattern) -> Flags:
        """(N, T): the untreated cells within `carryover` calendar steps of a spell's end."""
        untreated, steps = pattern.untreated(), pattern.labels.calendar.steps
        last_treated = np.maximum.accumulate(np.where(untreated, -np.inf, steps), axis=1)
        lingering: Flags = untreated & (steps - last_treated <= self.carryover)
        return lingering

    def _notes(self, pattern: pw.Pattern) -> Iterator[str]:
        if self.carryover and not pattern.reverses:
            yield pw.Note("option_unused", "`carryover` plays no part, since no treatment ends.")


def _same_paths(rows: Index, treated: Flags, usable: Flags) -> list[Index]:
    """Some rows, in groups that have the same treated cells and the same usable ones."""
    paths = np.packbits(np.hstack([treated[rows], usable[rows]]), axis=1)
    distinct, groups = np.unique(paths, axis=0, return_inverse=True)
    return [rows[groups.ravel() == group] for group in range(len(distinct))]


def _spells(treated: Flags) -> list[Index]:
    """The columns of each unbroken run of treatment in one row."""
    columns = treated.nonzero()[0]
    return np.split(columns, (np.diff(columns) > 1).nonzero()[0] + 1)


def _throughout(columns: Index, donors: list[int]) -> int:
    """The donors that all of some periods have, from those of each period."""
    return int(functools.reduce(operator.and_, (donors[column] for column in columns.tolist())))


def _pieces(columns: Index, donors: list[int]) -> Iterator[Index]:
    """A spell, halved until each piece keeps most of the donors that its periods have alone."""
    counts = [donors[column].bit_count() for column in columns.tolist()]
    kept = _throughout(columns, donors).bit_count() >= max(_DONORS_KEPT * min(counts), 1)
    if kept or len(columns) == 1 or not any(counts):
        yield columns
    else:
        for half in np.array_split(columns, 2):
            yield from _pieces(half, donors)


def _donors_and_anchors(
    row: int, columns: Index, usable: Flags, donors: list[int]
) -> tuple[Index, Index]:
    """A rectangle of usable cells with many donors and many anchors.

    A regression's error falls with both counts, so this seeks the least 1 / donors + 1 / anchors.
    Anchors join greedily: first the one that costs the fewest donors, and of those the nearest to
    the spell. Neither rule depends on the order of the units.

    `donors` has each period's donors as the bits of an integer.
    """
    candidates = usable[row].nonzero()[0]
    distances = np.maximum(columns[0] - candidates, candidates - columns[-1])
    candidates = candidates[np.argsort(distances, kind="stable")]
    kept, costly = _throughout(columns, donors), candidates.tolist()
    best, least_error = (0, costly), np.inf
    while count := kept.bit_count():
        remaining = [(kept & donors[column]).bit_count() for column in costly]
        costly = [column for column, left in zip(costly, remaining, strict=True) if left < count]
        free = len(candidates) - len(costly)
        if free and (error := 1 / count + 1 / free) < least_error:
            best, least_error = (kept, costly), error
        if not costly:
            break
        remaining = [left for left in remaining if left < count]
        kept &= donors[costly[remaining.index(max(remaining))]]
    bits = np.frombuffer(best[0].to_bytes(len(usable) // 8 + 1, "little"), np.uint8)
    return np.unpackbits(bits, bitorder="little").nonzero()[0], np.setdiff1d(candidates, best[1])


SNN = pw.Preset(
    "snn",
    "si",
    "Synthetic nearest neighbours: regression on donors, for any pattern of treatment and holes.",
    {"reducer": "any_pattern", "missing": "keep"},
    cite="Agarwal, Dahleh, Shah and Shen (2023). Causal Matrix Completion.",
)
