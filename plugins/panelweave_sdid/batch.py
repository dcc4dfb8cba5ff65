"""The double difference on many resamples at once."""

from collections.abc import Callable

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, Refits
from panelweave_sdid.cells import Cells, treated_shares
from panelweave_sdid.joint import Objective, search_together
from panelweave_sdid.pools import Pool

Problems = tuple[pw.WeightProblem, pw.WeightProblem]


@attrs.frozen(eq=False)
class Resampled:
    """A patch in B resamples. `pose` gives its problems from donors, cells and treated shares."""

    panel: pw.Panel
    patch: pw.Patch
    pool: Pool
    pose: Callable[[Index, Cells, Floats], Problems]
    learners: tuple[pw.WeightLearner, pw.WeightLearner]

    def projected(self) -> Refits:
        """The refits from outcomes that need no further adjustment."""
        cells = self._cells(self.pool.outcomes)
        units, periods = self.pose(self.pool.donors, cells, self._shares())
        wanted = [
            problem.intercept and _reads_stacks(each.traits())
            for problem, each in zip((units, periods), self.learners, strict=True)
        ]
        if any(wanted) and (shared := self.pool.scatters(self.patch.block)):
            units = attrs.evolve(units, scatter=shared[0] if units.intercept else None)
            periods = attrs.evolve(periods, scatter=shared[1])
        omega, lam, converged = self._weights((units, periods), self.pool.copies)
        return Refits(*self._factors(cells, omega, lam), converged)

    def joint(self, intercept: bool) -> Refits:
        """The refits with coefficients that are chosen together with the weights."""
        cells, shares, copies = self._cells(self.pool.outcomes), self._shares(), self.pool.copies
        omega, lam = np.zeros(copies.shape), np.zeros((len(copies), len(self.patch.block.anchors)))
        converged = np.ones(len(copies), bool)

        def weigh(cells: Cells, chosen: Index) -> tuple[Floats, Floats]:
            units, periods = self.pose(self.pool.donors, cells, shares[chosen])
            if omega.any():
                units = attrs.evolve(units, start=omega[chosen])
                periods = attrs.evolve(periods, start=lam[chosen])
            found = self._weights((units, periods), copies[chosen])
            omega[chosen], lam[chosen], converged[chosen] = found
            return found[:2]

        covariates = [self._cells(np.nan_to_num(layer)) for layer in self.panel.covariates]
        objective = Objective.of(self.patch, covariates, shares, copies, intercept)
        coefficients, settled = search_together(objective, cells, weigh)
        left, right = self._factors(cells.less(covariates, coefficients), omega, lam)
        left[~settled] = np.nan
        return Refits(left, right, converged, coefficients)

    def _shares(self) -> Floats:
        rows = self.patch.block.rows
        return treated_shares(self.pool.recounts.counts[:, rows] * self.panel.weights[rows])

    def _cells(self, layer: Floats) -> Cells:
        return self.pool.cells(layer, self.patch.block)

    def _weights(self, problems: Problems, copies: Floats) -> tuple[Floats, Floats, Flags]:
        omega, settled = self.learners[0].relearn(problems[0], donors=copies)
        lam, also = self.learners[1].relearn(problems[1], observations=copies)
        return omega, lam, settled & also

    def _factors(self, cells: Cells, omega: Floats, lam: Floats) -> tuple[Floats, Floats]:
        return cells.factors(self.patch.block, self.panel.pattern.periods, omega, lam)


def _reads_stacks(traits: frozenset[str]) -> bool:
    return pw.LearnerTrait.STACKS in traits and pw.LearnerTrait.PRESET not in traits
