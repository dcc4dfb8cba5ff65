"""The never-treated units as unit effects, period effects, covariates and a few factors."""

import functools
from typing import Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index
from panelweave_peers.hole_sweeps import HoleSweeps, fixed_point
from panelweave_peers.regression import TwoWayRegression, connected_periods, usable_cells

TOLERANCE = 1e-6
_FAINT = 1e-3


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
        effects, coefficients, remainder = self._without_factors
        if start is not None and len(start):
            remainder = remainder + np.tensordot(coefficients - start, self.regression.within, 1)
        size, decomposition, converged = float(np.linalg.norm(remainder)), None, True
        notes: tuple[str, ...] = ()
        if rank != 0 and size > 1e-12 * np.linalg.norm(self.outcomes[self.seen]):
            decomposition = first = self._decompose(remainder, rank)
            # With no holes and no covariates the factors are orthogonal to the effects.
            if len(coefficients) or not self.seen.all():
                decomposition, converged = self._alternated(first, remainder, TOLERANCE * size)
                low_rank = decomposition.left * decomposition.values @ decomposition.right.T
                effects, coefficients, _ = self.regression.fit(self.outcomes - low_rank)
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

    @functools.cached_property
    def _without_factors(self) -> tuple[Floats, Floats, Floats]:
        return self.regression.fit(self.outcomes)

    @functools.cached_property
    def _holes(self) -> tuple[Index, Index]:
        rows, columns = np.divmod(np.flatnonzero(~self.seen), self.seen.shape[1])
        return rows, columns

    def _alternated(
        self, first: pw.Subspace, remainder: Floats, tolerance: float
    ) -> tuple[pw.Subspace, bool]:
        """The subspace once a sweep hardly moves what it decomposes, and whether that happened."""
        if self._sweeps_holes_alone(first):
            sweeps = HoleSweeps(remainder.copy(), *self._holes, self.regression.effects, first.rank)
            start = np.zeros(len(sweeps.rows))
            holes, converged = fixed_point(sweeps.sweep, start, tolerance, metric=sweeps.metric)
            return self._decompose(sweeps.centred(holes), first.rank), converged
        subspace = first

        def sweep(matrix: Floats) -> Floats:
            nonlocal subspace
            if matrix is not remainder:
                subspace = self._decompose(matrix, first.rank)
            return self._remainder(subspace)

        # A subspace that fits the holes itself has no slow filling to hurry along.
        fills = pw.SubspaceTrait.HOLES not in self.subspace.traits()
        converged = fixed_point(sweep, remainder, tolerance, run_ahead=fills)[1]
        return subspace, converged

    def _sweeps_holes_alone(self, first: pw.Subspace) -> bool:
        """Whether `HoleSweeps` takes the same steps. Its Gram matrix would blur a faint factor."""
        truncates = self.subspace.declares(pw.SubspaceTrait.TRUNCATES)
        plain = truncates and pw.SubspaceTrait.HOLES not in self.subspace.traits()
        clear = first.values[-1] > _FAINT * first.values[0]
        tall = self.seen.shape[0] >= self.seen.shape[1]
        return plain and clear and tall and not len(self.regression.covariates)

    def _remainder(self, subspace: pw.Subspace) -> Floats:
        """The low-rank part L plus the residuals of the outcomes less L, centred both ways.

        The regression is linear, and centring removes effects. So this is the residuals of the
        outcomes, plus the covariates' fit to L, plus what L's own effects leave of it at the holes.
        """
        regression, (rows, columns) = self.regression, self._holes
        left, right, (units, periods) = (
            subspace.left * subspace.values,
            subspace.right,
            self.seen.shape,
        )
        at_holes = np.einsum("ir,ir->i", left.take(rows, axis=0), right.take(columns, axis=0))
        by_unit = left @ right.sum(axis=0) - np.bincount(rows, at_holes, units)
        by_period = right @ (np.ones(units) @ left) - np.bincount(columns, at_holes, periods)
        remainder = self._without_factors[2].copy()
        if len(regression.covariates):
            slopes = regression.inverse @ (regression.within @ right * left).sum(axis=(1, 2))
            explained = np.tensordot(slopes, regression.covariates, 1)
            by_unit -= explained.sum(axis=1)
            by_period -= explained.sum(axis=0)
            remainder += explained
        unit_effects, period_effects = regression.effects.solve(by_unit, by_period)
        remainder[rows, columns] = at_holes - unit_effects[rows] - period_effects[columns]
        remainder -= remainder @ np.full((periods, 1), 1 / periods)
        remainder -= np.full(units, 1 / units) @ remainder
        return remainder

    def _decompose(self, remainder: Floats, rank: int | None) -> pw.Subspace:
        """A subspace that cannot take holes sees them filled by the last sweep's factors."""
        seen = self.seen if pw.SubspaceTrait.HOLES in self.subspace.traits() else None
        return self.subspace(remainder, seen, rank)
