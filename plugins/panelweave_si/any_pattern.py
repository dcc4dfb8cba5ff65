"""Blocks around each spell of treatment, for any pattern of treatment and holes."""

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
        blocks, unidentified = [], []
        for rows in _same_paths(pattern.treated, treated, usable):
            for spell in _spells(treated[rows[0]]):
                for columns in _pieces(spell, usable[pattern.eligible]):
                    donors, anchors = _donors_and_anchors(
                        rows[0], columns, usable, pattern.eligible
                    )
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


def _pieces(columns: Index, usable: Flags) -> Iterator[Index]:
    """A spell, halved until each piece keeps most of the donors that its periods have alone."""
    cells = usable[:, columns]
    by_period = cells.sum(axis=0)
    kept = cells.all(axis=1).sum() >= max(_DONORS_KEPT * by_period.min(), 1)
    if kept or len(columns) == 1 or not by_period.any():
        yield columns
    else:
        for half in np.array_split(columns, 2):
            yield from _pieces(half, usable)


def _donors_and_anchors(
    row: int, columns: Index, usable: Flags, eligible: Flags
) -> tuple[Index, Index]:
    """A rectangle of usable cells with many donors and many anchors.

    A regression's error falls with both counts, so this seeks the least 1 / donors + 1 / anchors.
    Anchors join greedily: first the one that costs the fewest donors, and of those the nearest to
    the spell. Neither rule depends on the order of the units.
    """
    donors = (usable[:, columns].all(axis=1) & eligible).nonzero()[0]
    candidates = usable[row].nonzero()[0]
    distances = np.maximum(columns[0] - candidates, candidates - columns[-1])
    candidates = candidates[np.argsort(distances, kind="stable")]
    lacking = ~usable[np.ix_(donors, candidates)]
    costs, kept = lacking.sum(axis=0), np.ones(len(donors), bool)
    best, least_error = (donors[:0], candidates[:0]), np.inf
    while kept.any():
        if (free := costs == 0).any() and (error := 1 / kept.sum() + 1 / free.sum()) < least_error:
            best, least_error = (donors[kept], np.sort(candidates[free])), error
        if free.all():
            break
        dropped = kept & lacking[:, np.where(free, len(donors) + 1, costs).argmin()]
        costs, kept = costs - lacking[dropped].sum(axis=0), kept & ~dropped
    return best


SNN = pw.Preset(
    "snn",
    "si",
    "Synthetic nearest neighbours: regression on donors, for any pattern of treatment and holes.",
    {"reducer": "any_pattern", "missing": "keep"},
    cite="Agarwal, Dahleh, Shah and Shen (2023). Causal Matrix Completion.",
)
