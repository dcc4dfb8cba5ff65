"""How far each unit's data moves an estimate that is linear in the outcomes.

An estimand has K weighted sums of cells, and a unit's influence on them is a row of an (N, K)
array. A sum moves with the treated units' own cells, and with the other units through the
counterfactual that they supply.
"""

import functools
from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, rectangle
from panelweave_peers.imputation import untreated_regression
from panelweave_peers.regression import TwoWayRegression, row_totals, usable_cells
from panelweave_peers.twfe import TreatmentRegression

Stage = tuple[pw.Panel, Index, Index]
"""The panel of one fit, and its rows and columns in the whole."""


@attrs.frozen(eq=False)
class TermWeights:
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
        places = np.searchsorted(keys, term.keys) % len(keys)
        return cls(term, weights, np.broadcast_to(places, weights.shape), len(keys))

    @property
    def rows(self) -> Index:
        return self.term.patch.block.rows

    def by(self, axis: int, cells: Floats | None = None) -> Floats:
        """(n, K) for axis 0 or (m, K) for axis 1: each row's or column's part of the sums."""
        size = self.weights.shape[axis]
        starts = np.arange(size) * self.count
        codes = self.places + (starts if axis else starts[:, None])
        parts = self.weights
        if cells is not None:
            parts = np.where(parts != 0, parts * cells, 0.0)
        sums = np.bincount(codes.ravel(), parts.ravel(), size * self.count)
        return sums.reshape(size, -1).astype(float, copy=False)


@attrs.frozen(eq=False)
class WeightedSums:
    """An estimand's terms on a panel, for the K `keys` that have cells."""

    panel: pw.Panel
    keys: Index
    shares: tuple[TermWeights, ...]

    @classmethod
    def of(cls, panel: pw.Panel, functional: pw.Functional) -> Self:
        keys = np.unique(np.concatenate([term.keys[term.mass() > 0] for term in functional.terms]))
        return cls(panel, keys, tuple(TermWeights.of(term, keys) for term in functional.terms))

    def stages(self) -> Iterator[tuple[Self, Stage]]:
        """The shares of each fit. There are several where campaigns end at different times."""
        whole = self.panel, np.arange(len(self.panel.y)), np.arange(self.panel.pattern.periods)
        stages = {id(share.term.patch.stage): share.term.patch.stage for share in self.shares}
        for stage in stages.values():
            shares = tuple(share for share in self.shares if share.term.patch.stage is stage)
            yield attrs.evolve(self, shares=shares), stage or whole

    def cohorts(self) -> Index:
        """(N,): a code for the units that are treated over the same periods."""
        codes = np.zeros(len(self.panel.y), np.intp)
        for code, share in reversed(list(enumerate(self.shares, 1))):
            codes[share.rows] = code
        return codes

    def zeros(self, rows: int | None = None) -> Floats:
        return np.zeros((len(self.panel.y) if rows is None else rows, len(self.keys)))

    @functools.cached_property
    def masses(self) -> Floats:
        """(N, K): each unit's weight in the means' denominators."""
        masses = self.zeros()
        for share in self.shares:
            mass = share.term.mass()
            np.add.at(masses, (share.rows[:, None], share.places[:, : mass.shape[1]]), mass)
        return masses

    def donors(self, groups: Index) -> Floats:
        """(K,): how many clusters supply a sum's counterfactual, as a harmonic mean over cells."""
        top, bottom = self.zeros(2)
        for sums, (panel, rows, columns) in self.stages():
            pattern, latest = panel.pattern, np.zeros(groups.max() + 1, np.intp)
            np.maximum.at(latest, groups[rows], pattern.adoption * pattern.eligible)
            untreated = np.ones(self.panel.pattern.periods)
            untreated[columns] = (latest[:, None] > np.arange(len(columns))).sum(axis=0).clip(1)
            for share in sums.shares:
                patch, mass = share.term.patch, share.by(1, np.sign(share.weights))
                crowding = 1 / untreated[share.term.columns]
                if (omega := patch.unit_weights) is not None:
                    weights = np.bincount(groups[patch.block.donors], omega.dense()[:, 0])
                    crowding[:] = weights @ weights
                top, bottom = top + mass.sum(axis=0), bottom + crowding @ mass
        counts: Floats = np.maximum(top, 1e-300) / np.maximum(bottom, 1e-9 * top + 1e-310)
        return counts

    def own_cells(self, means: Floats | None) -> Floats:
        """The treated units' influence: their effects less the (K,) `means` that they enter.

        With no means, the effects are taken less their cohort's mean in each period.
        """
        moves = self.zeros() if means is None else -means * self.masses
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
        for share in self.shares if len(slopes) else ():
            for row, values in zip(slopes, self.panel.covariates, strict=True):
                cells = rectangle(values, share.rows, share.term.columns)
                row += share.term.modelled * share.by(1, cells).sum(axis=0)
        return slopes


def through_double_difference(sums: WeightedSums, stage: Stage) -> Floats:
    """The donors' influence: each one's change since the weighted anchors, less their mean."""
    panel, moves, slopes = sums.panel, sums.zeros(), sums.slopes()
    # Blocks with the same weighted donors need one pass over them, with their periods' weights.
    pools: dict[tuple[bytes, ...], tuple[pw.Patch, Floats, Floats]] = {}
    for share in sums.shares:
        term, patch, block = share.term, share.term.patch, share.term.patch.block
        assert patch.unit_weights is not None and patch.time_weights is not None
        omega, lam = patch.unit_weights.dense()[:, 0], patch.time_weights.dense()[:, 0]
        modelled_on = b"" if patch.unit_weights.influence is None else block.rows.tobytes()
        key = block.donors.tobytes(), omega.tobytes(), modelled_on
        periods = pools.setdefault(key, (patch, omega, sums.zeros(len(patch.right))))[2]
        by_period = term.modelled * share.by(1)
        periods[term.columns] += by_period
        periods[block.anchors] -= np.outer(lam, by_period.sum(axis=0))
        for row, values in zip(slopes, panel.covariates, strict=True):
            row -= term.modelled * rectangle(values, block.rows, block.anchors) @ lam @ share.by(0)
    rest, covariates = panel.y, np.nan_to_num(panel.covariates)
    if len(slopes):
        rest = rest - np.tensordot(np.asarray(patch.coefficients), covariates, 1)
        for patch, omega, periods in pools.values():
            slopes -= omega @ covariates[:, patch.block.donors] @ periods
        moves[stage[1]] = _pulls_on_projection(stage[0]) @ slopes
    rest = np.nan_to_num(rest)
    for patch, omega, periods in pools.values():
        block = patch.block
        if patch.unit_weights is None or patch.unit_weights.influence is None:
            # Giving the other units no weight is quicker than picking the donors out and back.
            weights = np.bincount(block.donors, omega, len(rest))
            changes = rest @ periods
            changes -= weights @ changes
            changes *= weights[:, None]
            moves += changes
        else:
            of_donors, of_treated = patch.unit_weights.influence(rest[block.donors] @ periods)
            moves[block.donors] += of_donors
            moves[block.rows] += of_treated
    return moves


def _pulls_on_projection(panel: pw.Panel) -> Floats:
    """(N, P): how far each unit moves the coefficients that were projected out."""
    cells, controls = usable_cells(panel), panel.pattern.controls
    if len(controls) > 1:
        cells &= np.isin(np.arange(len(cells)), controls)[:, None]
    regression = TwoWayRegression.on(cells, panel.covariates, panel.labels.covariates)
    return regression.pulls(regression.fit(panel.y)[2])


def through_imputation(sums: WeightedSums, stage: Stage) -> Floats:
    """The influence that acts through the period effects and the covariates' coefficients."""
    cells, regression = untreated_regression(stage[0])
    return _through_effects(sums, stage, 1.0 * cells, regression, regression.fit(stage[0].y)[2])


def through_treatment_regression(sums: WeightedSums, stage: Stage) -> Floats:
    """As for imputation, and through the treatment's coefficient, which moves all the others."""
    panel, places, columns = stage
    regression = TreatmentRegression.on(panel)
    others, treatment = regression.others, regression.treatment
    residuals = others.fit(panel.y - regression.effect * treatment)[2]
    moves = _through_effects(sums, stage, others.effects.weights, others, residuals)
    # A larger coefficient lowers each prediction by what the other terms explain of the treatment.
    explained, slopes = np.zeros(sums.panel.y.shape), sums.zeros(1)
    explained[np.ix_(places, columns)] = treatment - regression.variation
    for share in sums.shares:
        cells = rectangle(explained, share.rows, share.term.columns)
        slopes -= share.term.modelled * share.by(1, cells).sum(axis=0)
    moves[places] += np.vecdot(regression.outcome_weights(), residuals)[:, None] * slopes
    return moves


def _through_effects(
    sums: WeightedSums, stage: Stage, cells: Floats, regression: TwoWayRegression, residuals: Floats
) -> Floats:
    """`cells` (N, T) are the weights with which each unit's own effect is a mean of its cells."""
    (panel, places, columns), moves, slopes = stage, sums.zeros(), sums.slopes()
    by_unit, by_period = sums.zeros(), sums.zeros(sums.panel.pattern.periods)
    for share in sums.shares:
        by_unit[share.rows] += share.term.modelled * share.by(0)
        by_period[share.term.columns] += share.term.modelled * share.by(1)
    # A unit's weight in the sums passes on to the cells that give its effect.
    rows = panel.pattern.treated
    spread = cells[rows] / row_totals(cells[rows])[:, None]
    by_unit = by_unit[places[rows]]
    by_period = by_period[columns] - spread.T @ by_unit
    known = np.where(spread > 0, panel.covariates[:, rows], 0.0)
    slopes -= (known * spread).sum(axis=2) @ by_unit
    effects = regression.effects
    slopes -= effects.fit(regression.covariates)[1] @ by_period
    periods = effects.solve(sums.zeros(len(cells)).T, by_period.T)[1]
    moves[places] = (residuals * effects.weights) @ periods.T + regression.pulls(residuals) @ slopes
    return moves
