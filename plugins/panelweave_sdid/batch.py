"""The double difference on many resamples at once."""

from collections.abc import Callable

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, Recounts, Refits, rectangle
from panelweave_sdid.cells import Cells, treated_shares
from panelweave_sdid.joint import Objective, search_together

Pose = Callable[[Index, Cells, Floats], tuple[pw.WeightProblem, pw.WeightProblem]]


@attrs.frozen(eq=False)
class Resampled:
    """A block in B resamples: (B, n) `copies` of the `donors`, and the treated (B, r) `shares`.

    In a placebo a donor may stand for a unit that adopts later. If the donors are `pooled`, it is
    counted under its own row, so that the resamples still share one matrix.
    """

    panel: pw.Panel
    patch: pw.Patch
    recounts: Recounts
    pose: Pose
    learners: tuple[pw.WeightLearner, pw.WeightLearner]
    pooled: bool
    donors: Index
    copies: Floats
    shares: Floats

    @classmethod
    def of(
        cls,
        panel: pw.Panel,
        patch: pw.Patch,
        recounts: Recounts,
        pose: Pose,
        learners: tuple[pw.WeightLearner, pw.WeightLearner],
    ) -> "Resampled":
        block, traits = patch.block, learners[0].traits()
        pooled = pw.Trait.BATCHED in traits and pw.Trait.BY_LABEL not in traits
        pooled |= bool(np.isin(block.donors, panel.pattern.controls).all())
        donors, copies = block.donors, recounts.counts[:, block.donors]
        if pooled:
            donors, copies = recounts.pool(donors)
        shares = treated_shares(recounts.counts[:, block.rows] * panel.weights[block.rows])
        return cls(panel, patch, recounts, pose, learners, pooled, donors, copies, shares)

    def refits(self, *, jointly: bool, intercept: bool) -> Refits:
        own = self.recounts.outcomes
        cells, coefficients = self._cells(self.panel.y if own is None else own), None
        omega, lam = np.zeros(self.copies.shape), np.zeros(cells.treated.shape[::2])
        converged = np.ones(len(omega), bool)

        def weigh(cells: Cells, chosen: Index) -> tuple[Floats, Floats]:
            earlier = (omega[chosen], lam[chosen]) if omega.any() else None
            omega[chosen], lam[chosen], converged[chosen] = self._weights(cells, chosen, earlier)
            return omega[chosen], lam[chosen]

        if jointly:
            covariates = [self._cells(np.nan_to_num(layer)) for layer in self.panel.covariates]
            objective = Objective.of(self.patch, covariates, self.shares, self.copies, intercept)
            coefficients, settled = search_together(objective, cells, weigh)
            cells = cells.less(covariates, coefficients)
        else:
            weigh(cells, np.arange(len(omega)))
        left, right = cells.factors(self.patch.block, self.panel.pattern.periods, omega, lam)
        if jointly:
            left[~settled] = np.nan
        return Refits(left, right, converged, coefficients)

    def _cells(self, layer: Floats) -> Cells:
        block = self.patch.block
        before, after = (
            rectangle(layer, self.donors, side)
            if self.pooled
            else self.recounts.cells(layer, self.donors, side)
            for side in (block.anchors, block.columns)
        )
        return Cells(before, after, self.recounts.cells(layer, block.rows, block.anchors))

    def _weights(
        self, cells: Cells, chosen: Index, earlier: tuple[Floats, Floats] | None
    ) -> tuple[Floats, Floats, Flags]:
        """The unit and time weights of some resamples, and which converged."""
        units, periods = self.pose(self.donors, cells, self.shares[chosen])
        if earlier is not None:
            units, periods = (
                attrs.evolve(problem, start=start) if pw.Trait.BATCHED in part.traits() else problem
                for problem, start, part in zip(
                    (units, periods), earlier, self.learners, strict=True
                )
            )
        omega, settled = self.learners[0].relearn(units, donors=self.copies[chosen])
        lam, also = self.learners[1].relearn(periods, observations=self.copies[chosen])
        return omega, lam, settled & also


def lacking_a_path(pattern: pw.Pattern, counts: Floats) -> Flags:
    """(B,): the resamples in which no row has one of the panel's courses of treatment."""
    rows = np.union1d(pattern.treated, pattern.controls)
    dates = pattern.adoption[rows]
    arms = pattern.arms[0, rows, dates % pattern.periods]
    codes = (dates * len(pattern.labels.arms) + arms) * 2 + pattern.eligible[rows]
    lacking: Flags = (counts[:, rows] @ (codes[:, None] == np.unique(codes)) == 0).any(axis=1)
    return lacking
