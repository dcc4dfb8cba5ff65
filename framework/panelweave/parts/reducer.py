"""The MaskReducer interface: from a treatment pattern to rectangular problems."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from panelweave.core.block import Block, Reduction, Unidentified
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Pattern
from panelweave.parts.component import Capability, Component, offering


class ReducerTrait(Capability):
    """What a reducer can declare in `offers`."""

    ARMS = "arms", "Gives blocks for every unit under every arm"
    REVERSAL = "reversal", "Takes treatments that switch off"
    HOLES = "holes", "Cuts its blocks around missing cells"
    COHORTS = "cohorts", "A cohort's blocks use its date and the never treated alone"
    BY_PATH = "by_path", "Its blocks depend only on which treatment paths occur"


class MaskReducer(Component):
    """Splits the wanted cells into blocks. To offer `ReducerTrait.ARMS`, define `reduce_arms`."""

    kind: ClassVar[str] = "reducer"

    @abstractmethod
    def reduce(self, pattern: Pattern) -> Reduction:
        """Blocks that cover each treated cell at most once, under control."""

    def reduce_arms(self, pattern: Pattern) -> Reduction:
        """One block per arm, whose rows are all the units."""
        raise PanelweaveError(
            f"The reducer {self.name!r} covers treated cells only. For outcomes under every arm "
            f"use: {offering('reducer', ReducerTrait.ARMS)}."
        )

    def __call__(self, pattern: Pattern, every_arm: bool = False) -> Reduction:
        """Reduce, and refuse when nothing can be estimated."""
        if pattern.reverses and ReducerTrait.REVERSAL not in self.traits():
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
            f"on. Use a method that accepts this ({offering('method', ReducerTrait.REVERSAL)}), "
            "or give `adoption` to count a unit as treated from its first exposure."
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
