"""What a reducer must do, and what each of its traits promises."""

from typing import Any

import attrs
import numpy as np

from panelweave.core.panel import Pattern
from panelweave.numerics.arrays import Flags
from panelweave.parts.reducer import ReducerTrait
from panelweave.testing.contract import clause, require
from panelweave.testing.samples import ORDER, sample_panel, with_holes, with_spells


def _covered(part: Any, pattern: Pattern, usable: Flags, complaint: str) -> Flags:
    """The cells in its blocks, once their donors and anchors are seen to be `usable`."""
    times_covered = np.zeros(usable.shape, int)
    for block in part(pattern).blocks:
        before = usable[np.ix_(np.append(block.rows, block.donors), block.anchors)]
        require(before.all() and usable[np.ix_(block.donors, block.columns)].all(), complaint)
        times_covered[np.ix_(block.rows, block.columns)] += 1
    once = (times_covered <= ~pattern.untreated()).all()
    require(once, "A cell is in two blocks, or is not treated.")
    return times_covered > 0


def _outlines(part: Any, pattern: Pattern) -> set[tuple[frozenset[int], ...]]:
    """Each block's units, columns, donors and anchors, by unit id."""
    sides = (
        (pattern.ids[block.rows], block.columns, pattern.ids[block.donors], block.anchors)
        for block in part(pattern).blocks
    )
    return {tuple(frozenset(side.tolist()) for side in block) for block in sides}


@clause("reducer")
def keeps_treated_cells_out_of_its_anchors(part: Any) -> None:
    pattern = sample_panel().pattern
    _covered(part, pattern, pattern.untreated(), "It uses treated cells.")


@clause("reducer", ReducerTrait.REVERSAL)
def cuts_blocks_for_later_spells(part: Any) -> None:
    pattern = with_spells(sample_panel(()), (15, 18), (24, 27)).pattern
    covered = _covered(part, pattern, pattern.untreated(), "It uses treated cells.")
    require(covered[:, 24:].any(), "It left out the second spell.")


@clause("reducer", ReducerTrait.HOLES)
def cuts_blocks_around_holes(part: Any) -> None:
    panel = with_holes(sample_panel())
    pattern = attrs.evolve(panel.pattern, observed=(observed := np.isfinite(panel.y)))
    _covered(part, pattern, pattern.untreated() & observed, "It uses missing or treated cells.")


@clause("reducer", ReducerTrait.ARMS)
def cuts_a_block_for_every_arm(part: Any) -> None:
    pattern = sample_panel((26, 26, 26)).pattern
    blocks = part(pattern, every_arm=True).blocks
    require({block.arm for block in blocks} == {0, 1}, "An arm has no block.")
    for block in blocks:
        arms = pattern.arms[0][np.ix_(block.donors, block.columns)]
        require((arms == block.arm).all(), "A donor is not in its block's arm.")


@clause("reducer", ReducerTrait.COHORTS)
def treats_each_cohort_on_its_own(part: Any) -> None:
    pattern = sample_panel().pattern
    without_later = pattern.take((pattern.adoption != 26).nonzero()[0])
    same = _outlines(part, without_later) <= _outlines(part, pattern)
    require(same, "Removing one cohort changed another's blocks.")


@clause("reducer", ReducerTrait.BY_PATH)
def ignores_how_many_units_share_a_path(part: Any) -> None:
    pattern = sample_panel().pattern
    repeated = pattern.take(np.sort(np.append(ORDER, ORDER[3:].repeat(2))))
    require(_outlines(part, repeated) == _outlines(part, pattern), "Copies of units changed it.")
