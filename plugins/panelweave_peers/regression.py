"""Least squares on unit effects, period effects and covariates, with no design matrix."""

from typing import Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, listing

TWO_WAY_REGRESSION = "two_way_regression"
"""The trait of a method whose counterfactual is the fit of a `TwoWayRegression`."""
TREATMENT_REGRESSION = "treatment_regression"
"""The trait of a method that fits the treatment's coefficient in the same regression."""


@attrs.frozen(eq=False)
class FixedEffects:
    """The normal equations of unit and period effects, for (N, T) cells with `weights`.

    A cell of weight zero is not seen. The longer side, whose weights sum to `totals`, is
    eliminated, so `inverse` is as wide as the shorter one.
    """

    weights: Floats
    totals: Floats
    inverse: Floats

    @classmethod
    def on(cls, cells: Flags | Floats) -> Self:
        weights = cells / (float(cells.max()) or 1.0)
        tall = weights if len(weights) >= weights.shape[1] else weights.T
        totals = row_totals(tall)
        system = np.diag(tall.sum(axis=0)) - (tall.T / totals) @ tall
        values, vectors = np.linalg.eigh(system)
        live = values > 1e-11 * len(tall)
        return cls(weights, totals, vectors[:, live] / values[live] @ vectors[:, live].T)

    def solve(self, by_unit: Floats, by_period: Floats) -> tuple[Floats, Floats]:
        """(k, N) and (k, T) effects, from k variables' totals by unit and by period."""
        more_units = len(self.weights) >= self.weights.shape[1]
        tall = self.weights if more_units else self.weights.T
        long, short = (by_unit, by_period) if more_units else (by_period, by_unit)
        second = (short - long / self.totals @ tall) @ self.inverse
        first = (long - second @ tall.T) / self.totals
        return (first, second) if more_units else (second, first)

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """The effects of (N, T) or (k, N, T) values, which are zero where not seen."""
        return self.solve(
            np.vecdot(values, self.weights), np.einsum("...it,it->...t", values, self.weights)
        )

    def removed(self, values: Floats) -> Floats:
        """The same values less their effects."""
        units, periods = self.fit(values)
        return values - (units[..., None] + periods[..., None, :]) * (self.weights > 0)


def row_totals(weights: Floats) -> Floats:
    """Each row's sum, as a divisor: one for an empty row."""
    totals = weights.sum(axis=1)
    return np.where(totals > 0, totals, 1.0)


@attrs.frozen(eq=False)
class TwoWayRegression:
    """Effects and covariates together, factored once for any number of outcomes.

    `covariates` (P, N, T) are zero where not seen, `within` is the same less their effects and
    times the cells' weights, and `inverse` (P, P) inverts their Gram matrix.
    """

    effects: FixedEffects
    covariates: Floats
    within: Floats
    inverse: Floats

    @classmethod
    def on(cls, cells: Flags | Floats, covariates: Floats, names: tuple[str, ...]) -> Self:
        effects, covariates = FixedEffects.on(cells), np.where(cells > 0, covariates, 0.0)
        # The second pass removes the rounding that large levels leave in the first.
        residuals = effects.removed(effects.removed(covariates))
        within = residuals * effects.weights
        gram = np.tensordot(within, residuals, ((1, 2), (1, 2)))
        sizes = np.sqrt(gram.diagonal())
        idle = sizes <= 1e-10 * np.sqrt((covariates**2 * effects.weights).sum(axis=(1, 2)))
        if not idle.any():
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            idle = (np.abs(vectors[:, values < 1e-12]) > 1e-4).any(axis=1)
        if idle.any():
            raise pw.PanelweaveError(
                "In the fitted cells, unit effects, period effects and any other covariates "
                f"already explain {listing(repr(names[at]) for at in idle.nonzero()[0])}. "
                f"Remove {'it' if idle.sum() == 1 else 'one of them'} from `covariates`."
            )
        vectors /= sizes[:, None]
        return cls(effects, covariates, within, vectors / values @ vectors.T)

    def fit(self, outcomes: Floats) -> tuple[Floats, Floats, Floats]:
        """Period effects (T,), coefficients (P,) and residuals (N, T), zero where not seen."""
        seen = self.effects.weights > 0
        values = np.where(seen, outcomes, 0.0)
        coefficients = self.inverse @ np.tensordot(self.within, values, 2)
        if len(coefficients):
            values -= np.tensordot(coefficients, self.covariates, 1)
        units, periods = self.effects.fit(values)
        return periods, coefficients, values - (units[:, None] + periods) * seen

    def pulls(self, residuals: Floats) -> Floats:
        """(N, P): how far each unit's residuals move the coefficients."""
        moves: Floats = np.einsum("pit,it->ip", self.within, residuals) @ self.inverse
        return moves


def usable_cells(panel: pw.Panel) -> Flags:
    """(N, T): untreated cells that have an outcome and every covariate."""
    cells = panel.pattern.untreated()
    if not panel.complete:
        cells &= np.isfinite(panel.y + panel.covariates.sum(axis=0))
    return cells


def connected_periods(cells: Flags) -> Flags:
    """(T,): the periods joined to the fullest one by units seen in both, however indirectly.

    Only among these can period effects be compared.
    """
    periods = np.arange(cells.shape[1]) == cells.sum(axis=0).argmax()
    while not (reached := cells[cells @ periods].any(axis=0)).all():
        if reached.sum() <= periods.sum():
            break
        periods = reached
    return np.asarray(reached)
