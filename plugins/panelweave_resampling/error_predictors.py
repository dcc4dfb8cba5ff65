"""Sums the units' histories up to each row of an estimand, for the real fit and each placebo."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, Resample, ratio
from panelweave_resampling.error_scale import ErrorPredictors
from panelweave_resampling.history import History, recency
from panelweave_resampling.pre_gaps import PreGaps, shares_within

Matrix = Any
"""A NumPy array or a sparse one."""

_NEAR = 0.2
_MOST_DENSE = 50_000


@attrs.frozen(eq=False)
class TreatedHistories:
    """The histories of the units that are treated in each fit: the real one, then each placebo.

    Row `rows[i]` of the panel is treated in fit `fits[i]`, in the place of the `places[i]`-th
    treated unit. With clusters, several rows may take one place. The other fields are
    (fits, treated) sums over each place's rows: their count, and what `History` measures.
    """

    history: History
    fits: Index
    places: Index
    rows: Index
    counts: Floats
    squared_noise: Floats
    level: Floats
    size: Floats

    @classmethod
    def of(cls, history: History, lengths: Index, placebos: list[Resample]) -> TreatedHistories:
        pattern = history.panel.pattern
        treated, controls = pattern.treated, pattern.controls
        pairs: list[tuple[Index, Any]] = [(treated, treated)]
        pairs += [(placebo.rows[placebo.actors], placebo.roles) for placebo in placebos]
        rows, copied = (np.concatenate(side) for side in zip(*pairs, strict=True))
        counts = np.array([len(own) for own, _ in pairs])
        fits, places = np.arange(len(pairs)).repeat(counts), np.searchsorted(treated, copied)
        values = np.ones((4, len(rows)))
        for date in np.unique(lengths).tolist():
            noise, size = history.noise_and_size(date, treated[lengths == date])
            cohort = lengths[places] == date
            values[1:, cohort] = np.array([noise**2, history.level(date), size])[:, rows[cohort]]
        at, shape = fits * len(treated) + places, (4, len(pairs), len(treated))
        sums = np.reshape([np.bincount(at, own, np.prod(shape[1:])) for own in values], shape)
        # The units that a placebo treats leave the controls, whose mean then moves the other way.
        sums[2:, 1:] /= 1 - counts[1:, None] / len(controls)
        return cls(history, fits, places, rows, *sums)

    def changes(self, grouping: PreGaps) -> Floats:
        """(fits, groups, periods): the changes of each group's mean path."""
        (groups, shares), changes = grouping.members(self.history.panel), self.history.changes
        fits, count, known = len(self.counts), len(grouping.lengths), np.isfinite(changes)
        at = self.fits * count + groups[self.places]
        averaging = _matrix(shares[self.places], at, self.rows, (fits * count, len(changes)))
        means = ratio(averaging @ np.where(known, changes, 0.0), averaging @ known.astype(float))
        return means.reshape(fits, count, -1)


@attrs.frozen(eq=False)
class RowWeights:
    """How the rows of a target draw on the treated units.

    `units` (rows, treated) sums to one in absolute value along each row. `lasting` (keys, treated)
    gives each mean when a unit's effect is one in every period. `before` marks the rows that are
    about periods before treatment.
    """

    target: pw.Target
    units: Matrix
    lasting: Matrix
    before: Flags

    @classmethod
    def of(cls, panel: pw.Panel, target: pw.Target) -> RowWeights:
        treated, size = panel.pattern.treated, target.functional.size
        entries, after = [], np.zeros(size, bool)
        for term in target.functional.terms:
            rows = term.patch.block.rows
            cells = np.ones((1, len(term.columns))) if term.counted is None else term.counted * 1.0
            signs = 1.0 if term.signs is None else term.signs[:, None]
            weights = signs * term.mass(), term.signed_weights[:, None] * term.collapse(cells)
            places = np.searchsorted(treated, rows)[:, None].clip(max=len(treated) - 1)
            entries.append(list(map(np.ravel, np.broadcast_arrays(term.keys, places, *weights))))
            after[term.keys] |= term.columns[-1] >= panel.pattern.adoption[rows].min()
        keys, places, mass, lasting = map(np.concatenate, zip(*entries, strict=True))
        shape = size, len(treated)
        # A derived row, such as a slope, may draw on every mean, so all count as one.
        plain = target.functional.finish is None
        rows = keys * plain
        units = _matrix(shares_within(rows, mass), rows, places, shape)[target.keys * plain]
        means = np.nan_to_num(ratio(lasting, target.mass[keys]))
        return cls(target, units, _matrix(means, keys, places, shape), ~after[target.keys] & plain)

    def splits(self, panel: pw.Panel, grouping: PreGaps) -> bool:
        """Whether some row is far from any mix of whole groups. A few holes do not make it so."""
        groups, shares = grouping.members(panel)
        if pw.EstimandTrait.PER_UNIT in self.target.estimand.traits():
            return len(grouping.lengths) < len(groups)
        whole = self.units @ _by_group(groups, 1 + 0 * shares) @ _by_group(groups, shares).T
        return bool(abs(whole - self.units).sum(axis=1).max() > _NEAR)

    def predictors(
        self, histories: TreatedHistories, grouping: PreGaps, gaps: Floats | None
    ) -> ErrorPredictors:
        """Each fit's predictors for each row, using its `gaps` where the method has them."""
        averaging = ratio(np.ones(1), histories.counts @ abs(self.units).T)
        noise = np.sqrt(histories.squared_noise @ (self.units**2).T) * averaging
        level, size = (
            sums @ self.units.T * averaging for sums in (histories.level, histories.size)
        )
        if gaps is None:
            return ErrorPredictors(noise, size, 0 * noise, level, np.full(noise.shape, np.nan))
        lengths, groups = grouping.lengths, grouping.members(histories.history.panel)[0]
        membership = _by_group(groups, np.ones(len(groups)))
        gaps = gaps.reshape(len(gaps), len(lengths), -1)
        mixes, recent = self.units @ membership, recency(lengths, gaps.shape[2])
        # Units that move together, as neighbours do, do not average each other's noise away.
        noise += _mixed_size(mixes, histories.changes(grouping), recent[:, 1:] > 0)
        noise += _mixed_size(mixes, gaps, recent)
        recent_gaps = (np.nan_to_num(gaps) * _period_shares(gaps, recent)).sum(axis=2)
        lean = self.target.report(recent_gaps @ (self.lasting @ membership).T) - self.null
        misfit = _mixed_size(mixes, gaps, recent > 0)
        return ErrorPredictors(noise, size, np.nan_to_num(lean), level, misfit)

    @property
    def null(self) -> Floats:
        """Each row's value when there is no effect."""
        with np.errstate(all="ignore"):
            values = self.target.report(np.zeros(self.target.functional.size))
        return np.where(np.isfinite(values), values, 0.0)


def _matrix(values: Floats, rows: Index, columns: Index, shape: tuple[int, int]) -> Matrix:
    """Entries added up in a matrix, which is sparse unless that would be slower."""
    if shape[0] * shape[1] <= _MOST_DENSE:
        return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)
    return sparse.csr_array((values, (rows, columns)), shape)


def _by_group(groups: Index, values: Floats) -> Matrix:
    """(units, groups): each unit's value, in its own group's column."""
    return _matrix(values, np.arange(len(groups)), groups, (len(groups), groups.max() + 1))


def _period_shares(paths: Floats, weights: Floats | Flags) -> Floats:
    """Weights over periods, scaled to sum to one over those in which a path is known."""
    known = np.isfinite(paths) * (weights * 1.0)
    shares: Floats = known / known.sum(axis=2, keepdims=True).clip(1e-300)
    return shares


def _mixed_size(mixes: Matrix, paths: Floats, weights: Floats | Flags) -> Floats:
    """(fits, rows): the weighted root mean square of each row's mix of the groups' paths."""
    scaled = np.where(np.isnan(paths), 0.0, paths) * np.sqrt(_period_shares(paths, weights))
    mixed = mixes @ scaled.transpose(1, 0, 2).reshape(paths.shape[1], -1)
    squares: Floats = (mixed**2).reshape(len(mixed), len(paths), paths.shape[2]).sum(axis=2)
    return np.sqrt(squares.T)
