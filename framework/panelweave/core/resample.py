"""Panels for resampling, built so that neither names nor row order affect a draw."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from panelweave.core.panel import Panel, Pattern
from panelweave.numerics.arrays import Flags, Floats, Index, rectangle
from panelweave.numerics.stacks import recounted_grams

_ORDERS: WeakKeyDictionary[Panel, Index] = WeakKeyDictionary()


def content_order(panel: Panel) -> Index:
    """Rows sorted by their data.

    The leading key looks only at changes before anyone is treated, so the order also survives
    added unit and period effects, a positive scale, and any treatment effect.
    """
    if panel not in _ORDERS:
        _ORDERS[panel] = _sorted_by_content(panel)
    return _ORDERS[panel].copy()


def _sorted_by_content(panel: Panel) -> Index:
    def score(columns: Floats) -> Floats:
        probe = np.cos(np.arange(columns.shape[1]))
        probe -= probe.mean()
        values = columns if panel.complete else np.nan_to_num(columns)
        # BLAS may round equal rows differently, depending on where they lie.
        keys: Floats = np.einsum("ij,j->i", values, probe)
        return keys

    pattern = panel.pattern
    history = panel.y[:, : max(int(pattern.adoption.min()), 1)]
    level = panel.y[:, 0] if panel.complete else np.nan_to_num(panel.y[:, 0])
    return np.lexsort((panel.weights, level, score(panel.y), score(history), pattern.adoption))


@attrs.frozen(eq=False)
class Groups:
    """Units or clusters in an order that depends only on their data.

    Group g is `rows[starts[g] : starts[g] + sizes[g]]`.
    """

    rows: Index
    starts: Index
    sizes: Index

    @classmethod
    def of(cls, panel: Panel, among: Index | None = None) -> Groups:
        rows = content_order(panel)
        if among is not None:
            rows = rows[np.bincount(among, minlength=len(rows))[rows] > 0]
        if panel.clusters is None:
            return cls(rows, np.arange(len(rows)), np.ones(len(rows), np.intp))
        _, first, codes = np.unique(panel.clusters[rows], return_index=True, return_inverse=True)
        ranks = np.argsort(np.argsort(first))[codes]
        sizes = np.bincount(ranks)
        return cls(rows[np.argsort(ranks, kind="stable")], sizes.cumsum() - sizes, sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def places(self, groups: Index) -> Index:
        """Where the members of some groups, which may repeat, lie in `rows`."""
        if len(self.sizes) == len(self.rows):
            return groups
        sizes = self.sizes[groups]
        firsts: Index = np.repeat(self.starts[groups] - sizes.cumsum() + sizes, sizes)
        return firsts + np.arange(len(firsts))

    def members(self) -> list[Index]:
        """The rows of each group."""
        return np.split(self.rows, self.starts[1:]) if len(self) else []


def cast(panel: Panel, controls: Index, actors: Index, roles: Index) -> Panel:
    """The panel of `controls`, in which those at the places `actors` play the rows `roles`.

    An actor takes the role's treatment, id and weight, so every estimand has the same rows, and
    the role's missing treated cells, so that the averages cover the same cells.
    """
    source = controls.copy()
    source[actors] = roles
    taken = panel.pattern.take(source)
    arms = taken.arms
    if len(arms) > 1:
        arms = np.concatenate([arms[:1], panel.pattern.arms[1:, controls]])
    pattern = Pattern(arms, taken.adoption, taken.eligible, taken.ids, taken.labels, taken.reverses)
    staged = attrs.evolve(panel.take(controls, pattern), weights=panel.weights[source])
    if panel.denominator is not None:
        staged = attrs.evolve(staged, denominator=panel.denominator[source])
    if panel.complete:
        return staged
    outcomes = staged.outcomes.copy()
    outcomes[0][np.isnan(panel.y[source]) & (arms[0] != 0)] = np.nan
    return staged.with_outcomes(outcomes)


@attrs.frozen(eq=False)
class Resample:
    """Rows of a panel, which may repeat. In a placebo, those at `actors` play the rows `roles`."""

    rows: Index
    actors: Index | None = None
    roles: Index | None = None

    def of(self, panel: Panel) -> Panel:
        if self.actors is None or self.roles is None:
            return panel.take(self.rows)
        return cast(panel, self.rows, self.actors, self.roles)

    def among(self, rows: Index) -> Resample:
        """The resample of the panel of some sorted rows, which include all that may be actors."""
        parts = self.parts()
        kept = rows.take(rows.searchsorted(parts), mode="clip") == parts
        places = rows.searchsorted(self.rows[kept])
        if self.actors is None or self.roles is None:
            return Resample(places)
        on = kept[self.actors]
        actors = kept.cumsum()[self.actors[on]] - 1
        return Resample(places, actors, rows.searchsorted(self.roles[on]))

    def parts(self) -> Index:
        """The row of the panel whose treatment each row has."""
        parts = self.rows.copy()
        if self.actors is not None and self.roles is not None:
            parts[self.actors] = self.roles
        return parts


@attrs.frozen(eq=False)
class Recounts:
    """B resamples in the panel's layout: (B, N) copies of each row, and whose outcomes it has.

    Where covariates or holes make a row's outcomes differ between resamples, `outcomes` holds
    them, (B, N, T), with the covariates' part taken out and the holes filled.
    """

    counts: Floats
    sources: Index
    outcomes: Floats | None = None

    def cells(self, layer: Floats, rows: Index, columns: Index) -> Floats:
        """(B, rows, columns): what some rows hold of an (N, T) or (B, N, T) layer."""
        sources = self.sources[:, rows]
        if layer.ndim == 3:
            sources = sources + layer.shape[1] * np.arange(len(layer))[:, None]
        cells = rectangle(layer.reshape(-1, layer.shape[-1]), sources.ravel(), columns)
        return cells.reshape(*sources.shape, -1)

    def among(self, resamples: Index | slice) -> Recounts:
        """Some of the resamples."""
        outcomes = None if self.outcomes is None else self.outcomes[resamples]
        return Recounts(self.counts[resamples], self.sources[resamples], outcomes)

    def held(self, layer: Floats, rows: Index) -> Floats:
        """What some rows hold of an (N, m) layer: (rows, m) if all resamples agree, or a stack."""
        sources = self.sources[:, rows]
        return layer[rows if (sources == rows).all() else sources]

    def grams(self, layer: Floats, rows: Index) -> Floats:
        """(B, m, m): the Gram matrix of what some rows hold of an (N, m) layer."""
        sources, copies = self.pool(rows)
        return recounted_grams(layer[sources], copies)

    def pool(self, rows: Index) -> tuple[Index, Floats]:
        """The n rows whose outcomes some rows hold in any resample, and their (B, n) copies."""
        sources, counts = self.sources[:, rows], self.counts[:, rows]
        if (sources == rows).all():
            return rows, counts
        places = sources + self.counts.shape[1] * np.arange(len(sources))[:, None]
        copies: Floats = np.zeros(self.counts.shape)
        np.add.at(copies.reshape(-1), places.ravel(), counts.ravel())
        used = np.flatnonzero(copies.any(axis=0))
        return used, copies.take(used, axis=1)

    @classmethod
    def of(cls, resamples: Sequence[Resample], units: int) -> Recounts | None:
        """None if a role has two actors, which this layout cannot hold."""
        counts = np.empty((len(resamples), units))
        for number, drawn in enumerate(resamples):
            # Placebos all have the same rows.
            repeats = number and drawn.rows is resamples[number - 1].rows
            counts[number] = counts[number - 1] if repeats else np.bincount(drawn.rows, None, units)
        sources = np.tile(np.arange(units), (len(resamples), 1))
        casts = {
            number: (drawn.rows[drawn.actors], drawn.roles)
            for number, drawn in enumerate(resamples)
            if drawn.actors is not None and drawn.roles is not None
        }
        if casts:
            numbers = np.repeat(list(casts), [len(roles) for _, roles in casts.values()])
            actors, roles = map(np.concatenate, zip(*casts.values(), strict=True))
            total, sources[numbers, roles] = counts.sum(), actors
            counts[numbers, actors], counts[numbers, roles] = 0.0, 1.0
            if counts.sum() != total:
                return None
        return cls(counts, sources)


class Refits(NamedTuple):
    """One patch in B resamples: (B, rows, r) and (B, T, r) factors, and (B,) which converged.

    A resample whose `left` holds NaN is refitted on its own. `coefficients` (B, P) are any that
    the method chose for the covariates.
    """

    left: Floats
    right: Floats
    converged: Flags
    coefficients: Floats | None = None
