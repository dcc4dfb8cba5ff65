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

    def spread(self, panel: pw.Panel) -> sparse.csr_array:
        """(treated, groups): each unit's share of its group."""
        treated = panel.pattern.treated
        groups, weights = self.groups[panel.pattern.ids[treated]], self._weights(panel)[treated]
        shares = np.nan_to_num(ratio(weights, np.bincount(groups, weights)[groups]))
        return sparse.csr_array((shares, (np.arange(len(treated)), groups)))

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
        return pw.Functional(len(self.lengths) * width, tuple(terms))


@attrs.frozen(eq=False)
class Cast:
    """(1 + placebos, treated): sums over whoever stands in each role, the real fit first."""

    heads: Floats
    squared_noise: Floats
    level: Floats

    @classmethod
    def of(
        cls, panel: pw.Panel, history: History, lengths: Index, placebos: list[Resample]
    ) -> "Cast":
        pattern, treated = panel.pattern, panel.pattern.treated
        pairs = [(treated, treated), *((each.rows[each.actors], each.roles) for each in placebos)]
        actors, roles = (np.concatenate(side) for side in zip(*pairs, strict=True))
        sizes = np.array([len(each) for each, _ in pairs])
        noise, level = np.zeros((2, len(actors)))
        places = np.searchsorted(treated, roles)
        for date in np.unique(lengths):
            own, measured = lengths[places] == date, history.measure(date, treated[lengths == date])
            noise[own], level[own] = (each[actors[own]] for each in measured)
        at = np.arange(len(pairs)).repeat(sizes) * len(treated) + places
        heads, squares, levels = (
            np.bincount(at, values, len(pairs) * len(treated)).reshape(len(pairs), -1)
            for values in (np.ones(len(at)), noise**2, level)
        )
        # Actors leave the controls, whose mean then moves the other way.
        levels[1:] /= 1 - sizes[1:, None] / len(pattern.controls)
        return cls(heads, squares, levels)


@attrs.frozen(eq=False)
class Shares:
    """How a target's rows draw on the treated units.

    `units` (rows, treated) sums to one in size along each row. `lasting` (keys, treated) gives
    each mean when a unit's effect is one in every period. `before` marks the placebo rows.
    """

    target: pw.Target
    units: sparse.csr_array
    lasting: sparse.csr_array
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
        units = sparse.csr_array((mass, (keys * (not derived), places)), shape)
        units = units[target.keys * (not derived)]
        units = sparse.diags_array(np.nan_to_num(ratio(np.ones(1), abs(units).sum(axis=1)))) @ units
        means = np.nan_to_num(ratio(lasting, target.mass[keys]))
        before = ~after[target.keys] & (not derived)
        return cls(target, units, sparse.csr_array((means, (keys, places)), shape), before)

    def splits(self, spread: sparse.csr_array) -> bool:
        """Whether some row takes only a part of a group."""
        return bool(abs(self.units @ (spread != 0) @ spread.T - self.units).max() > 1e-12)

    def signs(
        self, panel: pw.Panel, cast: Cast, kind: Gaps, gaps: Floats | None
    ) -> tuple[Signs, Floats]:
        """The signs, and the root mean square gap, each (1 + placebos, rows)."""
        present = ratio(np.ones(1), cast.heads @ abs(self.units).T)
        noise = np.sqrt(cast.squared_noise @ (self.units**2).T) * present
        level = cast.level @ self.units.T * present
        if gaps is None:
            return Signs(noise, level, 0 * noise), np.full(noise.shape, np.nan)
        spread, lengths = kind.spread(panel), kind.lengths
        member = (spread != 0) * 1.0
        gaps = gaps.reshape(len(gaps), len(lengths), -1)
        known, gaps = np.isfinite(gaps), np.nan_to_num(gaps)
        even, recent = (
            each / each.sum(axis=2, keepdims=True).clip(1e-300)
            for each in (known, known * recency(lengths, gaps.shape[2]))
        )
        groups = self.units @ member

        def size(weights: Floats) -> Floats:
            paths = groups @ np.hstack(gaps * np.sqrt(weights))
            squares = (paths**2).reshape(len(paths), len(gaps), -1).sum(axis=2)
            return np.sqrt(squares.T)

        means = (gaps * recent).sum(axis=2) @ (self.lasting @ member).T
        lean = self.target.report(means) - self.null
        return Signs(noise + size(recent), level, np.nan_to_num(lean)), size(even)

    @property
    def null(self) -> Floats:
        """Each row's value when there is no effect."""
        with np.errstate(all="ignore"):
            values = self.target.report(np.zeros(self.target.functional.size))
        return np.where(np.isfinite(values), values, 0.0)
