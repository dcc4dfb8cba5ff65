"""The donors of some blocks in many resamples, and the work that those blocks share."""

import functools

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, Recounts, rectangle, scatters
from panelweave_sdid.block_data import BlockData, columns_of, periods_read


@attrs.frozen(eq=False)
class DonorPool:
    """(B, n) `copies` of the `donors` that some `blocks` have in common.

    In a placebo, a donor's outcomes may be given to a row that adopts later and is a donor until
    then. With `in_place` they are counted under their original row, so that all the resamples can
    share one matrix.
    """

    recounts: Recounts
    outcomes: Floats
    blocks: list[pw.Block]
    in_place: bool
    donors: Index
    copies: Floats

    @classmethod
    def of(
        cls, panel: pw.Panel, recounts: Recounts, blocks: list[pw.Block], learner: pw.WeightLearner
    ) -> DonorPool:
        """The learner of unit weights must be exact, and blind to labels, to see donors moved."""
        donors, traits = blocks[0].donors, learner.traits()
        in_place = pw.LearnerTrait.BATCHED in traits and pw.LearnerTrait.BY_LABEL not in traits
        in_place |= bool((recounts.sources[:, donors] == donors).all())
        counted = recounts.pool(donors) if in_place else (donors, recounts.counts[:, donors])
        outcomes = panel.y if recounts.outcomes is None else recounts.outcomes
        return cls(recounts, outcomes, blocks, in_place, *counted)

    def cells(self, layer: Floats, block: pw.Block) -> BlockData:
        """What a block reads of the outcomes or of a covariate."""
        donors = self._outcomes if layer is self.outcomes else self._gathered(layer)
        treated = self.recounts.cells(layer, block.rows, block.anchors)
        return BlockData.sharing(donors, treated, block)

    def _gathered(self, layer: Floats) -> Floats:
        """The donors' (n, t) or (B, n, t) cells, up to the last period that a block reads."""
        gather = rectangle if self.in_place else self.recounts.cells
        return gather(layer, self.donors, periods_read(self.blocks))

    @functools.cached_property
    def _outcomes(self) -> Floats:
        return self._gathered(self.outcomes)

    @functools.cached_property
    def _scatter(self) -> Floats | None:
        """Over all periods that the blocks read; None if they are quicker on their own."""
        cells, end = self._outcomes, self._outcomes.shape[-1]
        apart = 2 * sum(len(block.anchors) ** 2 for block in self.blocks)
        if end**2 > apart or end > min(len(self.donors), 150):
            return None
        # The intercepts take out the levels of donors and periods, which would only add rounding.
        sample = cells if cells.ndim == 2 else cells[0]
        levels = sample[:, :1] + (sample - sample[:, :1]).mean(axis=0)
        return scatters(cells - levels, self.copies)

    def scatters(self, block: pw.Block) -> tuple[Floats, Floats] | None:
        """The `scatter` of the block's unit and time problems, if they have intercepts."""
        if self._scatter is None:
            return None
        before = columns_of(columns_of(self._scatter, block.anchors).mT, block.anchors).mT
        later = self._scatter[:, block.columns].mean(axis=1)
        levels = np.full(len(block.anchors), 1 / len(block.anchors)) @ before
        return (
            _shifted_scatter(before, levels, levels.mean(axis=1)),
            _shifted_scatter(before, later[:, block.anchors], later[:, block.columns].mean(axis=1)),
        )


def _shifted_scatter(scatter: Floats, products: Floats, square: Floats) -> Floats:
    """The scatter of columns less another, given its (B, m) products with them and (B,) square."""
    shifts = products - square[:, None] / 2
    shifted = scatter - shifts[:, None]
    shifted -= shifts[:, :, None]
    return shifted


def missing_a_cohort(pattern: pw.Pattern, counts: Floats) -> Flags:
    """(B,): the resamples in which no row has one of the panel's courses of treatment."""
    rows = np.union1d(pattern.treated, pattern.controls)
    dates = pattern.adoption[rows]
    arms = pattern.arms[0, rows, dates % pattern.periods]
    codes = (dates * len(pattern.labels.arms) + arms) * 2 + pattern.eligible[rows]
    lacking: Flags = (counts[:, rows] @ (codes[:, None] == np.unique(codes)) == 0).any(axis=1)
    return lacking
