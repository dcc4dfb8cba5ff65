"""Rectangular problems: the cells wanted, and the donors and anchors that identify them."""

import attrs
import numpy as np

from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Pattern
from panelweave.numerics.arrays import Index


@attrs.frozen(eq=False)
class Pools:
    """What a method that pools layers may use for a block.

    Layer k is untreated on `rows` x `anchors[k]` and on `donors[k]` x `columns`.
    """

    rows: Index
    columns: Index
    anchors: tuple[Index, ...]
    donors: tuple[Index, ...]

    @classmethod
    def within(
        cls, pattern: Pattern, rows: Index, columns: Index, anchors: Index, donors: Index
    ) -> Pools:
        """The target layer's anchors and donors, and all that the other layers add."""
        others = len(pattern.labels.outcomes) - 1
        if len(pattern.arms) == 1:
            return cls(rows, columns, (anchors,) * (others + 1), (donors,) * (others + 1))
        clear = [arms[rows][:, columns] == 0 for arms in pattern.arms[1:]]
        return cls(
            rows,
            columns,
            (anchors, *(columns[cells.all(axis=0)] for cells in clear)),
            (donors, *(rows[cells.all(axis=1) & pattern.eligible[rows]] for cells in clear)),
        )


@attrs.frozen(eq=False)
class Block:
    """One rectangular problem: what would `rows` x `columns` have been under `arm`?

    Attributes
    ----------
    rows, columns
        The cells that are wanted. Like every index here, they are sorted.
    donors
        Rows that are under `arm` in `columns`. One that is also in `rows` is not its own donor.
    anchors
        Columns in which the donors and the rows are all untreated.
    arm, received
        The arm asked about; and the rows' own, where a reducer splits a cohort by it.
    pools
        What a method that pools several outcomes may use of each.
    variant
        Tells apart blocks that share their first column and their last anchor.
    """

    rows: Index
    columns: Index
    donors: Index
    anchors: Index
    arm: int = 0
    pools: Pools | None = None
    received: int = 0
    variant: int = 0

    @property
    def key(self) -> tuple[int, ...]:
        """The same for a block and its counterpart in a resampled panel."""
        last = int(self.anchors[-1]) if len(self.anchors) else -1
        return self.arm, last, int(self.columns[0]), self.received, self.variant

    def title(self, pattern: Pattern) -> str:
        """The block, for a message."""
        periods = pattern.labels.periods
        if np.isin(self.donors, self.rows).all() and len(self.donors):
            return f"Arm {pattern.labels.arms[self.arm]!r}"
        return f"{pattern.name(self.rows)} from {label_text(periods[self.columns[0]])}"


@attrs.frozen(eq=False)
class Unidentified:
    """Wanted cells that no block can reach, and why."""

    rows: Index
    columns: Index
    reason: str

    def _place(self, pattern: Pattern) -> str:
        first, last = map(label_text, pattern.labels.periods[self.columns[[0, -1]]])
        span = f"in {first}" if len(self.columns) == 1 else f"from {first} to {last}"
        return f"{pattern.name(self.rows)} {span}"

    def message(self, pattern: Pattern, *alike: Unidentified) -> str:
        """The warning, for these cells and any others that share their reason."""
        places = [cells._place(pattern) for cells in (self, *alike)]
        text = f"Not identified, and left out: {'; '.join(places)}. {self.reason}"
        return Note("not_identified", text)


@attrs.frozen(eq=False)
class Reduction:
    """The blocks to fit, the cells that cannot be, and any warnings.

    With `one_rank` the blocks share their decompositions, so a low-rank method fits them all at
    the rank that the smallest supports.
    """

    blocks: tuple[Block, ...]
    unidentified: tuple[Unidentified, ...] = ()
    notes: tuple[str, ...] = ()
    one_rank: bool = False

    def messages(self, pattern: Pattern) -> tuple[str, ...]:
        """The warnings, with one for each reason that cells are left out."""
        alike: dict[str, list[Unidentified]] = {}
        for cells in self.unidentified:
            alike.setdefault(cells.reason, []).append(cells)
        return (*self.notes, *(first.message(pattern, *rest) for first, *rest in alike.values()))
