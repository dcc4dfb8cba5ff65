"""How far each unit's data moves an estimate that is linear in the outcomes.

An estimand has K weighted sums of cells, and a unit's influence on them is a row of an (N, K)
array. A sum moves with the treated units' own cells, and with the other units through the
counterfactual that they supply.
"""

from typing import Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, rectangle
from panelweave_peers.imputation import untreated_regression
from panelweave_peers.regression import Regression, usable_cells


@attrs.frozen(eq=False)
class Share:
    """One term's (n, m) cells: the `weights` that it gives them, and which sum each is in."""

    term: pw.Term
    weights: Floats
    places: Index
    count: int

    @classmethod
    def of(cls, term: pw.Term, keys: Index) -> Self:
        across = np.ones(len(term.columns)) if term.column_weights is None else term.column_weights
        weights = np.outer(term.signed_weights, across)
        if term.counted is not None:
            weights *= term.counted
        # A key that is not among `keys` has no weight, so any place serves.
        return cls(term, weights, np.searchsorted(keys, term.keys) % len(keys), len(keys))

    @property
    def rows(self) -> Index:
        return self.term.patch.block.rows

    def by(self, axis: int, cells: Floats | float = 1.0) -> Floats:
        """(n, K) for axis 0 or (m, K) for axis 1: each row's or column's part of the sums."""
        size = self.weights.shape[axis]
        codes = np.indices(self.weights.shape)[axis] * self.count + self.places
        parts = np.where(self.weights != 0, self.weights * cells, 0.0)
        return np.bincount(codes.ravel(), parts.ravel(), size * self.count).reshape(size, -1)


@attrs.frozen(eq=False)
class Sums:
    """An estimand's terms on a panel, for the K `keys` that have cells."""

    panel: pw.Panel
    keys: Index
    shares: tuple[Share, ...]

    @classmethod
    def of(cls, panel: pw.Panel, functional: pw.Functional) -> Self:
        keys = np.unique(np.concatenate([term.keys[term.mass() > 0] for term in functional.terms]))
        return cls(panel, keys, tuple(Share.of(term, keys) for term in functional.terms))

    def zeros(self, rows: int | None = None) -> Floats:
        return np.zeros((len(self.panel.y) if rows is None else rows, len(self.keys)))

    def masses(self) -> Floats:
        """(N, K): each unit's weight in the means' denominators."""
        masses = self.zeros()
        for share in self.shares:
            np.add.at(masses, (share.rows[:, None], share.places), share.term.mass())
        return masses

    def donors(self, groups: Index) -> Floats:
        """(K,): how many clusters supply a sum's counterfactual, as a harmonic mean over cells."""
        pattern, top, bottom = self.panel.pattern, self.zeros(1)[0], self.zeros(1)[0]
        latest = np.zeros(groups.max() + 1, np.intp)
        np.maximum.at(latest, groups, pattern.adoption * pattern.eligible)
        untreated = (latest[:, None] > np.arange(pattern.periods)).sum(axis=0).clip(1)
        for share in self.shares:
            patch, mass = share.term.patch, share.by(1, np.sign(share.weights))
            crowding = 1 / untreated[share.term.columns]
            if patch.unit_weights is not None:
                weights = np.bincount(groups[patch.block.donors], patch.unit_weights.dense()[:, 0])
                crowding[:] = weights @ weights
            top, bottom = top + mass.sum(axis=0), bottom + crowding @ mass
        return np.maximum(top, 1e-300) / np.maximum(bottom, 1e-9 * top + 1e-310)

    def own_cells(self, means: Floats | None) -> Floats:
        """The treated units' influence: their effects less the (K,) `means` that they enter.

        With no means, the effects are taken less their cohort's mean in each period.
        """
        moves = self.zeros() if means is None else -means * self.masses()
        for share in self.shares:
            term, squares = share.term, share.weights**2
            cells = term.observed * rectangle(self.panel.y, share.rows, term.columns)
            cells += term.modelled * term.patch.cells(self.panel, term.columns)
            if means is None:
                totals = np.where(squares > 0, squares * cells, 0.0).sum(axis=0)
                cells -= totals / squares.sum(axis=0).clip(1e-300)
            moves[share.rows] += share.by(0, cells)
        return moves

    def slopes(self) -> Floats:
        """(P, K): how the sums move with each coefficient, through the cells' own covariates."""
        slopes = self.zeros(len(self.panel.covariates))
        for share in self.shares:
            for row, values in zip(slopes, self.panel.covariates, strict=True):
                cells = rectangle(values, share.rows, share.term.columns)
                row += share.term.modelled * share.by(1, cells).sum(axis=0)
        return slopes


def through_double_difference(sums: Sums) -> Floats:
    """The donors' influence: each one's change since the weighted anchors, less their mean."""
    panel, moves, slopes = sums.panel, sums.zeros(), sums.slopes()
    for share in sums.shares:
        term, patch, block = share.term, share.term.patch, share.term.patch.block
        assert patch.unit_weights is not None and patch.time_weights is not None
        omega, lam = patch.unit_weights.dense()[:, 0], patch.time_weights.dense()[:, 0]
        anchors, lam = block.anchors[lam != 0], lam[lam != 0]
        by_period = term.modelled * share.by(1)
        gaps = _changes(panel.y, term, anchors, lam)
        for place, values in enumerate(panel.covariates):
            assert patch.coefficients is not None
            moved = _changes(values, term, anchors, lam)
            level = rectangle(values, block.rows, anchors) @ lam
            gaps -= patch.coefficients[place] * moved
            slopes[place] -= omega @ moved @ by_period + term.modelled * level @ share.by(0)
        used = by_period.any(axis=0).nonzero()[0]
        gaps = (gaps - omega @ gaps) @ by_period[:, used]
        moves[block.donors[:, None], used] += omega[:, None] * gaps
    return moves + _pulls_on_projection(panel) @ slopes if len(slopes) else moves


def _changes(values: Floats, term: pw.Term, anchors: Index, lam: Floats) -> Floats:
    """(donors, m): the donors' values in the term's columns, less their weighted anchors."""
    donors = term.patch.block.donors
    before = rectangle(values, donors, anchors) @ lam
    return rectangle(values, donors, term.columns) - before[:, None]


def _pulls_on_projection(panel: pw.Panel) -> Floats:
    """(N, P): how far each unit moves the coefficients that were projected out."""
    cells, controls = usable_cells(panel), panel.pattern.controls
    if len(controls) > 1:
        cells &= np.isin(np.arange(len(cells)), controls)[:, None]
    regression = Regression.on(cells, panel.covariates, panel.labels.covariates)
    return regression.pulls(regression.fit(panel.y)[2])


def through_imputation(sums: Sums) -> Floats:
    """The influence that acts through the period effects and the covariates' coefficients."""
    panel, slopes = sums.panel, sums.slopes()
    cells, regression = untreated_regression(panel)
    by_unit, by_period = sums.zeros(), sums.zeros(cells.shape[1])
    for share in sums.shares:
        by_unit[share.rows] += share.term.modelled * share.by(0)
        by_period[share.term.columns] += share.term.modelled * share.by(1)
    # A unit's effect is a mean over its untreated cells, so its weight passes on to those.
    rows = panel.pattern.treated
    spread = cells[rows] / cells[rows].sum(axis=1, keepdims=True).clip(1)
    by_period -= spread.T @ by_unit[rows]
    known = np.where(cells[rows], panel.covariates[:, rows], 0.0)
    slopes -= (known * spread).sum(axis=2) @ by_unit[rows]
    slopes -= regression.effects.fit(regression.covariates)[1] @ by_period
    periods = regression.effects.solve(sums.zeros().T, by_period.T)[1]
    residuals = regression.fit(panel.y)[2]
    return residuals @ periods.T + regression.pulls(residuals) @ slopes
