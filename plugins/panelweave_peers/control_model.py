"""The never-treated units as unit effects, period effects, covariates and a few factors."""

from typing import Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index
from panelweave_peers.regression import TwoWayRegression, connected_periods, usable_cells

_MOST_SWEEPS = 1000
TOLERANCE = 1e-6


@attrs.frozen(eq=False)
class ControlModel:
    """What carries over to treated units. `design` (T, 1 + r) is a constant and the factors."""

    period_effects: Floats
    coefficients: Floats
    design: Floats
    subspace: pw.Subspace | None
    converged: bool
    notes: tuple[str, ...]

    @property
    def rank(self) -> int:
        return int(self.design.shape[1]) - 1


@attrs.frozen(eq=False)
class ControlPanel:
    """The controls' outcomes in the (T,) `periods` that they link, ready to fit at any rank."""

    outcomes: Floats
    seen: Flags
    periods: Flags
    regression: TwoWayRegression
    subspace: pw.SubspaceEstimator

    @classmethod
    def of(cls, panel: pw.Panel, subspace: pw.SubspaceEstimator) -> Self:
        rows: Index = panel.pattern.controls
        cells = usable_cells(panel)[rows]
        if not cells.any():
            raise pw.PanelweaveError("No never-treated unit is observed. Use `imputation`.")
        periods = connected_periods(cells)
        kept = cells @ periods
        rows, seen = rows[kept], cells[kept][:, periods]
        covariates = panel.covariates[:, rows][:, :, periods]
        regression = TwoWayRegression.on(seen, covariates, panel.labels.covariates)
        return cls(panel.y[rows][:, periods], seen, periods, regression, subspace)

    def fit(self, rank: int | None, start: Floats | None = None) -> ControlModel:
        """Alternate the regression with the subspace, from the coefficients `start` if given.

        With no `rank`, the subspace's own rule chooses it from what the regression leaves.
        """
        effects, coefficients, remainder = self.regression.fit(self.outcomes)
        if start is not None and len(start):
            remainder += np.tensordot(coefficients - start, self.regression.within, 1)
        size, low_rank = np.linalg.norm(remainder), np.zeros(remainder.shape)
        decomposition, converged = None, True
        notes: tuple[str, ...] = ()
        if rank != 0 and size > 1e-12 * np.linalg.norm(self.outcomes[self.seen]):
            decomposition = first = self._decompose(remainder, rank)
            # With no holes and no covariates the factors are orthogonal to the effects.
            sweeps = 0 if self.seen.all() and not len(coefficients) else _MOST_SWEEPS
            # A subspace that fits the holes itself has no slow filling to hurry along.
            last, run, fills = remainder, 0, pw.SubspaceTrait.HOLES not in self.subspace.traits()
            for _ in range(sweeps):
                low_rank = decomposition.left * decomposition.values @ decomposition.right.T
                effects, coefficients, residuals = self.regression.fit(self.outcomes - low_rank)
                new = low_rank + residuals
                new -= new.mean(axis=0) + new.mean(axis=1, keepdims=True) - new.mean()
                if converged := bool(np.linalg.norm(new - remainder) <= TOLERANCE * size):
                    break
                # Plain sweeps creep, so run ahead of them for as long as they keep a direction.
                run = run + 1 if fills and np.vdot(new - remainder, new - last) > 0 else 0
                last, remainder = new, new + run / (run + 3) * (new - last)
                decomposition = self._decompose(remainder, first.rank)
            decomposition, notes = attrs.evolve(decomposition, rule=first.rule), first.notes
        elif rank != 0:
            notes = (
                pw.Note(
                    "no_factors", "unit and period effects leave nothing for factors to explain"
                ),
            )
        if not converged:
            notes += (pw.Note("not_converged", "the factors did not converge; try a lower rank"),)
        factors = (
            remainder.T[:, :0]
            if decomposition is None
            else decomposition.right * len(effects) ** 0.5
        )
        columns = np.zeros((len(self.periods), 2 + factors.shape[1]))
        columns[self.periods] = np.column_stack([effects, np.ones(len(effects)), factors])
        return ControlModel(
            columns[:, 0], coefficients, columns[:, 1:], decomposition, converged, notes
        )

    def _decompose(self, remainder: Floats, rank: int | None) -> pw.Subspace:
        """A subspace that cannot take holes sees them filled by the last sweep's factors."""
        seen = self.seen if pw.SubspaceTrait.HOLES in self.subspace.traits() else None
        return self.subspace(remainder, seen, rank)
