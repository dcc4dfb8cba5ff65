"""The double difference on many resamples at once."""

from collections.abc import Callable

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, Refits
from panelweave_sdid.block_data import BlockData, treated_shares
from panelweave_sdid.donor_pool import DonorPool
from panelweave_sdid.joint import JointObjective, search_together

Problems = tuple[pw.WeightProblem, pw.WeightProblem]


@attrs.frozen(eq=False)
class BatchedRefits:
    """Refits one block in B resamples, solving all their weights together.

    `pose` builds the unit and the time weights' problems from the donors' rows, the block's data
    and the treated units' (B, r) shares. `learners` solve them.
    """

    panel: pw.Panel
    patch: pw.Patch
    pool: DonorPool
    pose: Callable[[Index, BlockData, Floats], Problems]
    learners: tuple[pw.WeightLearner, pw.WeightLearner]

    def projected(self) -> Refits:
        """The refits from outcomes that need no further adjustment."""
        cells = self._cells(self.pool.outcomes)
        units, periods = self.pose(self.pool.donors, cells, self._shares())
        use_scatter = [
            problem.intercept and _reads_stacks(learner.traits())
            for problem, learner in zip((units, periods), self.learners, strict=True)
        ]
        if any(use_scatter) and (shared := self.pool.scatters(self.patch.block)):
            units = attrs.evolve(units, scatter=shared[0] if units.intercept else None)
            periods = attrs.evolve(periods, scatter=shared[1])
        omega, lambda_, converged = self._weights((units, periods), self.pool.copies)
        return Refits(*self._factors(cells, omega, lambda_), converged)

    def joint(self, intercept: bool) -> Refits:
        """The refits with coefficients that are chosen together with the weights."""
        cells, shares, copies = self._cells(self.pool.outcomes), self._shares(), self.pool.copies
        omega, lambda_ = (
            np.zeros(copies.shape),
            np.zeros((len(copies), len(self.patch.block.anchors))),
        )
        converged = np.ones(len(copies), bool)

        def weigh(cells: BlockData, chosen: Index) -> tuple[Floats, Floats]:
            units, periods = self.pose(self.pool.donors, cells, shares[chosen])
            if omega.any():
                units = attrs.evolve(units, start=omega[chosen])
                periods = attrs.evolve(periods, start=lambda_[chosen])
            refits = self._weights((units, periods), copies[chosen])
            omega[chosen], lambda_[chosen], converged[chosen] = refits
            return omega[chosen], lambda_[chosen]

        covariates = [self._cells(np.nan_to_num(layer)) for layer in self.panel.covariates]
        objective = JointObjective.of(self.patch, covariates, shares, copies, intercept)
        coefficients, settled = search_together(objective, cells, weigh)
        left, right = self._factors(cells.adjusted(covariates, coefficients), omega, lambda_)
        left[~settled] = np.nan
        return Refits(left, right, converged, coefficients)

    def _shares(self) -> Floats:
        rows = self.patch.block.rows
        return treated_shares(self.pool.recounts.counts[:, rows] * self.panel.weights[rows])

    def _cells(self, layer: Floats) -> BlockData:
        return self.pool.cells(layer, self.patch.block)

    def _weights(self, problems: Problems, copies: Floats) -> tuple[Floats, Floats, Flags]:
        omega, units_converged = self.learners[0].relearn(problems[0], donors=copies)
        lambda_, periods_converged = self.learners[1].relearn(problems[1], observations=copies)
        return omega, lambda_, units_converged & periods_converged

    def _factors(self, cells: BlockData, omega: Floats, lambda_: Floats) -> tuple[Floats, Floats]:
        return cells.factors(self.patch.block, self.panel.pattern.periods, omega, lambda_)


def _reads_stacks(traits: frozenset[str]) -> bool:
    return pw.LearnerTrait.STACKS in traits and pw.LearnerTrait.PRESET not in traits
