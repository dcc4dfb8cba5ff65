"""An estimand as K weighted sums over one list of cells, for closed-form variances."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index

Stage = tuple[pw.Panel, Index, Index]
"""The panel of one fit, and its rows and columns in the whole."""


class Cells(NamedTuple):
    """The cells that an estimand counts, with an entry for each in every field.

    Cell c belongs to the term `terms[c]` and adds `weights[c] * values[c]` to the sum
    `places[c]`, and `masses[c]` to that mean's denominator.
    """

    terms: Index
    rows: Index
    columns: Index
    places: Index
    weights: Floats
    masses: Floats
    values: Floats

    @classmethod
    def of(cls, panel: pw.Panel, terms: tuple[pw.Term, ...]) -> Cells:
        """Here the `places` are still the terms' keys."""
        sizes = [len(term.row_weights) * len(term.columns) for term in terms]
        indices, numbers = np.empty((3, sum(sizes)), np.intp), np.empty((3, sum(sizes)))
        for term, size, end in zip(terms, sizes, np.cumsum(sizes).tolist(), strict=True):
            rows, shape = term.patch.block.rows, (3, -1, len(term.columns))
            own = indices[:, end - size : end].reshape(shape)
            own[0], own[1], own[2] = rows[:, None], term.columns, term.keys
            across = np.ones(1) if term.column_weights is None else term.column_weights
            across = across if term.counted is None else across * term.counted
            weights, masses, values = numbers[:, end - size : end].reshape(shape)
            weights[:] = term.signed_weights[:, None] * across
            masses[:] = term.row_weights[:, None] * (abs(across) * term.weighed)
            values[:] = term.modelled * term.patch.cells(panel, term.columns)
        observed = np.repeat([term.observed for term in terms], sizes)
        numbers[2] += observed * panel.y[indices[0], indices[1]]
        numbers[2, numbers[0] == 0] = 0.0
        cells = cls(np.arange(len(terms)).repeat(sizes), *indices, *numbers)
        return cells.among((cells.weights != 0) | (cells.masses > 0))

    def among(self, kept: Flags) -> Cells:
        return self if kept.all() else Cells._make(field[kept] for field in self)


@attrs.frozen(eq=False)
class WeightedSums:
    """An estimand's terms on a panel, for the K `keys` that have cells."""

    panel: pw.Panel
    keys: Index
    terms: tuple[pw.Term, ...]
    cells: Cells

    @classmethod
    def of(cls, panel: pw.Panel, target: pw.Target) -> Self:
        terms, keys = target.functional.terms, np.flatnonzero(target.mass > 0)
        cells = Cells.of(panel, terms)
        cells = cells.among(target.mass[cells.places] > 0)
        return cls(panel, keys, terms, cells._replace(places=np.searchsorted(keys, cells.places)))

    def stages(self) -> Iterator[tuple[Self, Stage]]:
        """The terms of each fit. There are several where campaigns end at different times."""
        whole = self.panel, np.arange(len(self.panel.y)), np.arange(self.panel.pattern.periods)
        for stage in {id(term.patch.stage): term.patch.stage for term in self.terms}.values():
            inside = np.array([term.patch.stage is stage for term in self.terms])
            cells = self.cells.among(inside[self.cells.terms])
            cells = cells._replace(terms=inside.cumsum()[cells.terms] - 1)
            terms = tuple(itertools.compress(self.terms, inside))
            yield attrs.evolve(self, terms=terms, cells=cells), stage or whole

    def cohorts(self) -> Index:
        """(N,): a code for the units that are treated over the same periods."""
        codes = np.zeros(len(self.panel.y), np.intp)
        for code, term in reversed(list(enumerate(self.terms, 1))):
            codes[term.patch.block.rows] = code
        return codes

    def zeros(self, rows: int | None = None) -> Floats:
        return np.zeros((len(self.panel.y) if rows is None else rows, len(self.keys)))

    def by(self, groups: Index, count: int, amounts: Floats) -> Floats:
        """(count, K): an amount for each cell, added up by the cell's group and its sum."""
        size = len(self.keys)
        totals = np.bincount(groups * size + self.cells.places, amounts, count * size)
        return totals.reshape(count, size).astype(float, copy=False)

    def by_unit(self, amounts: Floats) -> Floats:
        return self.by(self.cells.rows, len(self.panel.y), amounts)

    def total(self, amounts: Floats) -> Floats:
        """(K,): an amount for each cell, added up by its sum."""
        return np.bincount(self.cells.places, amounts, len(self.keys)).astype(float, copy=False)

    @functools.cached_property
    def masses(self) -> Floats:
        """(N, K): each unit's weight in the means' denominators."""
        return self.by_unit(self.cells.masses)

    @functools.cached_property
    def modelled(self) -> Floats:
        """The weight of each cell's counterfactual in its sum."""
        factors = np.array([term.modelled for term in self.terms])
        weights: Floats = self.cells.weights * factors[self.cells.terms]
        return weights

    def of_counterfactual(self, layer: Floats) -> Floats:
        """(K,): what the sums gain if an (N, T) layer is added to the counterfactual."""
        values = layer[self.cells.rows, self.cells.columns]
        return self.total(np.where(self.modelled != 0, self.modelled * values, 0.0))

    def slopes(self) -> Floats:
        """(P, K): how the sums move with each coefficient, through the cells' own covariates."""
        slopes = [self.of_counterfactual(layer) for layer in self.panel.covariates]
        return np.reshape(slopes, (-1, len(self.keys)))

    def donors(self, groups: Index) -> Floats:
        """(K,): how many clusters supply a sum's counterfactual, as a harmonic mean over cells."""
        top, bottom = self.zeros(2)
        for sums, (panel, rows, columns) in self.stages():
            pattern, latest = panel.pattern, np.zeros(groups.max() + 1, np.intp)
            np.maximum.at(latest, groups[rows], pattern.adoption * pattern.eligible)
            untreated = np.ones(self.panel.pattern.periods)
            untreated[columns] = (latest[:, None] > np.arange(len(columns))).sum(axis=0).clip(1)
            crowding = np.tile(1 / untreated, (len(sums.terms), 1))
            for own, term in zip(crowding, sums.terms, strict=True):
                if (omega := term.patch.unit_weights) is not None:
                    weights = omega.dense()[:, 0]
                    if self.panel.clusters is not None:
                        weights = np.bincount(groups[term.patch.block.donors], weights)
                    own[:] = weights @ weights
            cells, sizes = sums.cells, np.abs(sums.cells.weights)
            top += sums.total(sizes)
            bottom += sums.total(sizes * crowding[cells.terms, cells.columns])
        counts: Floats = np.maximum(top, 1e-300) / np.maximum(bottom, 1e-9 * top + 1e-310)
        return counts

    def own_cells(self, means: Floats | None) -> Floats:
        """The treated units' influence: their effects less the (K,) `means` that they enter.

        With no means, the effects are taken less their cohort's mean in each period.
        """
        cells = self.cells
        if means is not None:
            return self.by_unit(cells.weights * cells.values - cells.masses * means[cells.places])
        peers, squares = cells.terms * self.panel.pattern.periods + cells.columns, cells.weights**2
        totals, sizes = np.bincount(peers, squares * cells.values), np.bincount(peers, squares)
        return self.by_unit(cells.weights * (cells.values - (totals / sizes.clip(1e-300))[peers]))
