"""The MaskReducer interface: from a treatment pattern to rectangular problems."""

from abc import abstractmethod
from typing import ClassVar

import attrs
import numpy as np

from panelweave.core.component import Component, offering
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Pattern, label_text
from panelweave.core.traits import Trait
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
    ) -> "Pools":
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

    `donors` are under that arm in `columns`; donors and rows are all untreated in `anchors`.
    Every index is sorted. A row that is also a donor must be left out of its own pool.
    `received` is the rows' own arm, where a reducer splits a cohort by it.
    """

    rows: Index
    columns: Index
    donors: Index
    anchors: Index
    arm: int = 0
    pools: Pools | None = None
    received: int = 0

    @property
    def key(self) -> tuple[int, ...]:
        """The same for a block and its counterpart in a resampled panel."""
        last = int(self.anchors[-1]) if len(self.anchors) else -1
        return self.arm, last, int(self.columns[0]), self.received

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

    def message(self, pattern: Pattern, *alike: "Unidentified") -> str:
        """The warning, for these cells and any others that share their reason."""
        places = [cells._place(pattern) for cells in (self, *alike)]
        return f"Not identified, and left out: {'; '.join(places)}. {self.reason}"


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


class MaskReducer(Component):
    """Splits the wanted cells into blocks. To offer `Trait.ARMS`, define `reduce_arms`."""

    kind: ClassVar[str] = "reducer"

    @abstractmethod
    def reduce(self, pattern: Pattern) -> Reduction:
        """Blocks that cover each treated cell at most once, under control."""

    def reduce_arms(self, pattern: Pattern) -> Reduction:
        """One block per arm, whose rows are all the units."""
        raise PanelweaveError(
            f"The reducer {self.name!r} covers treated cells only. For outcomes under every arm "
            f"use: {offering('reducer', Trait.ARMS)}."
        )

    def __call__(self, pattern: Pattern, every_arm: bool = False) -> Reduction:
        """Reduce, and refuse when nothing can be estimated."""
        if pattern.reverses and Trait.REVERSAL not in self.traits():
            refuse_reversal(pattern, f"the reducer {self.name!r}")
        reduction = self.reduce_arms(pattern) if every_arm else self.reduce(pattern)
        if not isinstance(reduction, Reduction):
            raise self.fault("something other than a Reduction")
        for block in reduction.blocks:
            if not all(map(len, (block.rows, block.columns, block.donors, block.anchors))):
                raise self.fault("a block with no rows, columns, donors or anchors")
        if not reduction.blocks:
            raise PanelweaveError(f"Nothing can be estimated. {_causes(reduction, pattern)}")
        return reduction


def _causes(reduction: Reduction, pattern: Pattern) -> str:
    """Why a reduction has no block: each reason once, with its units if there are several."""
    rows: dict[str, list[int]] = {}
    for cells in reduction.unidentified:
        rows.setdefault(cells.reason, []).extend(cells.rows)
    causes = [f"For {pattern.name(np.array(own))}: {reason}" for reason, own in rows.items()]
    return " ".join((causes if len(rows) > 1 else rows) or reduction.notes) or "No unit is treated."


def refuse_reversal(pattern: Pattern, who: str) -> None:
    """Refuse if any unit's treatment switches off."""
    exposure = (pattern.arms[0] != 0).sum(axis=1)
    if (back := exposure != pattern.periods - pattern.adoption).any():
        raise PanelweaveError(
            f"Treatment switches off again for {pattern.name(back)}, but {who} needs it to stay "
            f"on. Use a method that accepts this ({offering('method', Trait.REVERSAL)}), or give "
            "`adoption` to count a unit as treated from its first exposure."
        )


def cohort_blocks(pattern: Pattern, *, later_donors: bool) -> Reduction:
    """One block per adoption date, against the never treated.

    With `later_donors`, each cohort is cut at every later adoption date, and each piece also
    draws on the units that are still untreated at its end: the staircase.
    """
    end, adoption = pattern.periods, pattern.adoption
    dates = [date for date in np.bincount(adoption).nonzero()[0].tolist() if date < end]
    stops = [*dates[1:], end] if later_donors else [end]
    pools = {stop: ((adoption >= stop) & pattern.eligible).nonzero()[0] for stop in stops}
    blocks, lost = [], []
    for date in dates:
        rows = (adoption == date).nonzero()[0]
        if date == 0:
            reason = "The history is too short: there is no period before treatment."
            lost.append(Unidentified(rows, np.arange(end), reason))
            continue
        start = date
        for stop in (stop for stop in stops if stop > date):
            if not len(pools[stop]):
                reason = "No control unit is left untreated" + (
                    " in those periods."
                    if later_donors
                    else '; with staggered adoption, try `reducer = "not_yet_treated"`.'
                )
                if (barred := adoption >= stop).any():
                    reason = (
                        f"No untreated unit may be a donor ({pattern.name(barred)}). Check "
                        "`donors` and `exclude_donors`."
                    )
                lost.append(Unidentified(rows, np.arange(start, end), reason))
                break
            blocks.append(Block(rows, np.arange(start, stop), pools[stop], np.arange(date)))
            start = stop
    return Reduction(tuple(blocks), tuple(lost))
