"""The staircase of adoption dates, cut into four-block problems."""

import functools

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Index, Pools, cohort_blocks


def _untreated_until(pattern: pw.Pattern, date: int, block_rows: Index) -> Index:
    """The paper's S: a cohort, and every donor that adopts later or never."""
    return np.union1d(block_rows, ((pattern.adoption > date) & pattern.eligible).nonzero()[0])


class Anchored(pw.MaskReducer):
    """Each step of the staircase with every anchor that it has (Algorithms 2 and 3)."""

    name = "anchored"
    offers = frozenset({pw.ReducerTrait.BY_PATH})

    def reduce(self, pattern: pw.Pattern) -> pw.Reduction:
        staircase = cohort_blocks(pattern, later_donors=True)
        units: dict[int, Index] = {}
        blocks = []
        for block in staircase.blocks:
            date = len(block.anchors)
            if date not in units:
                units[date] = _untreated_until(pattern, date, block.rows)
            columns = np.arange(block.columns[-1] + 1)
            pools = Pools.within(pattern, units[date], columns, block.anchors, block.donors)
            blocks.append(attrs.evolve(block, pools=pools))
        return attrs.evolve(staircase, blocks=tuple(blocks))


class ReducedAnchors(pw.MaskReducer):
    """The staircase with smaller anchors that many blocks share (Algorithm 4).

    Other layers lend only the periods before the first adoption and the units that adopt last
    or never, so decompositions grow with the number of adoption dates, not its square.
    """

    name = "reduced_anchors"
    offers = frozenset({pw.ReducerTrait.BY_PATH})

    def reduce(self, pattern: pw.Pattern) -> pw.Reduction:
        staircase = cohort_blocks(pattern, later_donors=True)
        if not staircase.blocks:
            return staircase
        earliest = min((block.anchors for block in staircase.blocks), key=len)
        latest = min((block.donors for block in staircase.blocks), key=len)

        @functools.cache
        def left(date: int) -> Pools:
            rows = _untreated_until(pattern, date, (pattern.adoption == date).nonzero()[0])
            return Pools.within(pattern, rows, earliest, earliest, latest)

        @functools.cache
        def upper(stop: int) -> Pools:
            return Pools.within(pattern, latest, np.arange(stop), earliest, latest)

        blocks = []
        for block in staircase.blocks:
            side, top = left(len(block.anchors)), upper(int(block.columns[-1]) + 1)
            anchors, donors = (block.anchors, *side.anchors[1:]), (block.donors, *top.donors[1:])
            blocks.append(attrs.evolve(block, pools=Pools(side.rows, top.columns, anchors, donors)))
        return attrs.evolve(staircase, blocks=tuple(blocks), one_rank=True)
