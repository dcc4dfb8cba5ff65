"""The signs of the real fit and of each placebo, for every row of an estimand."""

from typing import Any

import attrs
import numpy as np
import pydantic
from scipy import sparse

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, Resample, ratio
from panelweave_resampling.history import History, recency
from panelweave_resampling.yardstick import Signs

Matrix = Any
"""A NumPy array or a sparse one."""

_NEAR = 0.2
_MOST_DENSE = 50_000


class Gaps(pw.Estimand):
    """Observed minus fitted in each period before treatment, by cohort or by treated unit.

    As an estimand it rides along with every refit, batched or not.
    """

    name = "gaps"

    groups: Any = pydantic.Field(description="By unit id, which an actor takes from its role.")
    lengths: Any = pydantic.Field(description="Each group's periods of history.")

    @classmethod
    def of(cls, panel: pw.Panel, lengths: Index, *, by_unit: bool) -> "Gaps":
        keys = np.arange(len(lengths)) if by_unit else lengths
        groups = np.zeros(len(panel.labels.units), np.intp)
        _, first, groups[panel.pattern.ids[panel.pattern.treated]] = np.unique(keys, True, True)
        return cls(groups=groups, lengths=lengths[first])

    @property
    def cells(self) -> int:
        """How many gaps each fit has."""
        return len(self.lengths) * int(self.lengths.max())

    def members(self, panel: pw.Panel) -> tuple[Index, Floats]:
        """(treated,): each unit's group, and its share of it."""
        treated = panel.pattern.treated
        groups, weights = self.groups[panel.pattern.ids[treated]], self._weights(panel)[treated]
        return groups, _portions(groups, weights)

    def _weights(self, panel: pw.Panel) -> Floats:
        alone = len(self.lengths) == len(panel.pattern.treated)
        return np.ones(len(panel.y)) if alone else panel.weights

    def target(self, fit: pw.Fit) -> "pw.Target | None":
        """None if the method gives no fitted values before treatment."""
        functional = self.define(fit.panel, fit.counterfactual)
        fitted = [term.patch.right[term.columns] for term in functional.terms]
        if not fitted or not all(np.isfinite(each).all() and each.any() for each in fitted):
            return None
        top, mass = functional.sums(fit.panel)
        return pw.Target(self, functional, mass, np.arange(functional.size), ratio(top, mass))

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        width, weights, terms = int(self.lengths.max()), self._weights(panel), []
        for patch in pw.opening_patches(panel, counterfactual):
            rows, anchors = patch.block.rows, patch.block.anchors
            keys = self.groups[panel.pattern.ids[rows], None] * width + anchors.clip(max=width - 1)
            term = pw.effect_term(panel, patch, keys, by_column=True, before=True)
            terms.append(attrs.evolve(term, row_weights=weights[rows]))
        return pw.Functional(self.cells, tuple(terms))


@attrs.frozen(eq=False)
class Cast:
    """Who stands in each treated unit's role, in the real fit and then in each placebo.

    Each of the `actors` has a fit and a role, counted among the treated. The rest are sums over
    a role's actors, (fits, treated), of what `History` measures.
    """

    history: History
    fits: Index
    roles: Index
    actors: Index
    heads: Floats
    squared_noise: Floats
    level: Floats
    reach: Floats

    @classmethod
    def of(cls, history: History, lengths: Index, placebos: list[Resample]) -> "Cast":
        pattern = history.panel.pattern
        treated, controls = pattern.treated, pattern.controls
        pairs = [(treated, treated), *((each.rows[each.actors], each.roles) for each in placebos)]
        actors, roles = (np.concatenate(side) for side in zip(*pairs, strict=True))
        sizes = np.array([len(each) for each, _ in pairs])
        fits, roles = np.arange(len(pairs)).repeat(sizes), np.searchsorted(treated, roles)
        values = np.ones((4, len(actors)))
        for date in np.unique(lengths):
            noise, reach = history.measure(date, treated[lengths == date])
            own = lengths[roles] == date
            values[1:, own] = np.array([noise**2, history.level(date), reach])[:, actors[own]]
        sums = np.zeros((len(pairs), len(treated), 4))
        np.add.at(sums, (fits, roles), values.T)
        # Actors leave the controls, whose mean then moves the other way.
        sums[1:, :, 2:] /= 1 - sizes[1:, None, None] / len(controls)
        return cls(history, fits, roles, actors, *sums.transpose(2, 0, 1))

    def changes(self, kind: Gaps) -> Floats:
        """(fits, groups, periods): the changes of each group's mean path."""
        (groups, shares), changes = kind.members(self.history.panel), self.history.changes
        count, known = len(kind.lengths), np.isfinite(changes)
        at, shape = self.fits * count + groups[self.roles], (len(self.heads) * count, len(changes))
        means = _matrix(shares[self.roles], at, self.actors, shape)
        found = ratio(means @ np.where(known, changes, 0.0), means @ known.astype(float))
        return found.reshape(len(self.heads), count, -1)


@attrs.frozen(eq=False)
class Record:
    """(fits, rows): the signs, and for the reader the plain `level` and root mean square gap."""

    signs: Signs
    level: Floats
    misfit: Floats


@attrs.frozen(eq=False)
class Shares:
    """How a target's rows draw on the treated units.

    `units` (rows, treated) sums to one in size along each row. `lasting` (keys, treated) gives
    each mean when a unit's effect is one in every period. `before` marks the placebo rows.
    """

    target: pw.Target
    units: Matrix
    lasting: Matrix
    before: Flags

    @classmethod
    def of(cls, panel: pw.Panel, target: pw.Target) -> "Shares":
        treated, size = panel.pattern.treated, target.functional.size
        entries, after = [], np.zeros(size, bool)
        for term in target.functional.terms:
            rows = term.patch.block.rows
            cells = np.ones((1, len(term.columns))) if term.counted is None else term.counted * 1.0
            signs = 1.0 if term.signs is None else term.signs[:, None]
            weights = signs * term.mass(), term.signed_weights[:, None] * term.collapse(cells)
            places = np.searchsorted(treated, rows)[:, None].clip(max=len(treated) - 1)
            entries.append(
                [each.ravel() for each in np.broadcast_arrays(term.keys, places, *weights)]
            )
            after[term.keys] |= term.columns[-1] >= panel.pattern.adoption[rows].min()
        keys, places, mass, lasting = map(np.concatenate, zip(*entries, strict=True))
        shape = size, len(treated)
        # A derived row, such as a slope, may draw on every mean.
        derived = target.functional.finish is not None
        rows = keys * (not derived)
        units = _matrix(_portions(rows, mass), rows, places, shape)[target.keys * (not derived)]
        means = np.nan_to_num(ratio(lasting, target.mass[keys]))
        before = ~after[target.keys] & (not derived)
        return cls(target, units, _matrix(means, keys, places, shape), before)

    def splits(self, panel: pw.Panel, kind: Gaps) -> bool:
        """Whether some row is far from any mix of whole groups. A few holes do not make it so."""
        groups, shares = kind.members(panel)
        if pw.EstimandTrait.PER_UNIT in self.target.estimand.traits():
            return len(kind.lengths) < len(groups)
        whole = self.units @ _grouping(groups, 1 + 0 * shares) @ _grouping(groups, shares).T
        return bool(abs(whole - self.units).sum(axis=1).max() > _NEAR)

    def record(self, cast: Cast, kind: Gaps, gaps: Floats | None) -> Record:
        """Each fit's record for each row, from its `gaps` where the method has them."""
        present = ratio(np.ones(1), cast.heads @ abs(self.units).T)
        noise = np.sqrt(cast.squared_noise @ (self.units**2).T) * present
        level, reach = (each @ self.units.T * present for each in (cast.level, cast.reach))
        if gaps is None:
            return Record(Signs(noise, reach, 0 * noise), level, np.full(noise.shape, np.nan))
        lengths, own = kind.lengths, kind.members(cast.history.panel)[0]
        member, gaps = _grouping(own, np.ones(len(own))), gaps.reshape(len(gaps), len(lengths), -1)
        groups, recent = self.units @ member, recency(lengths, gaps.shape[2])
        # Units that move together, as neighbours do, do not average each other's noise away.
        noise += _size(groups, cast.changes(kind), recent[:, 1:] > 0)
        noise += _size(groups, gaps, recent)
        lasting = (np.nan_to_num(gaps) * _shares(gaps, recent)).sum(axis=2)
        lean = self.target.report(lasting @ (self.lasting @ member).T) - self.null
        return Record(
            Signs(noise, reach, np.nan_to_num(lean)), level, _size(groups, gaps, recent > 0)
        )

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


def _grouping(groups: Index, values: Floats) -> Matrix:
    """(units, groups): each unit's value, in its own group's column."""
    return _matrix(values, np.arange(len(groups)), groups, (len(groups), groups.max() + 1))


def _portions(groups: Index, values: Floats) -> Floats:
    """Values scaled so that their sizes sum to one in each group."""
    totals = np.bincount(groups, np.abs(values))[groups]
    return values / np.where(totals > 0, totals, 1.0)


def _shares(paths: Floats, weights: Floats | Flags) -> Floats:
    """Weights over periods, scaled to sum to one over those in which a path is known."""
    known = np.isfinite(paths) * (weights * 1.0)
    shares: Floats = known / known.sum(axis=2, keepdims=True).clip(1e-300)
    return shares


def _size(groups: Matrix, paths: Floats, weights: Floats | Flags) -> Floats:
    """(fits, rows): the weighted root mean square of each row's mix of the groups' paths."""
    scaled = np.where(np.isnan(paths), 0.0, paths) * np.sqrt(_shares(paths, weights))
    mixed = groups @ scaled.transpose(1, 0, 2).reshape(paths.shape[1], -1)
    squares: Floats = (mixed**2).reshape(len(mixed), len(paths), paths.shape[2]).sum(axis=2)
    return np.sqrt(squares.T)
