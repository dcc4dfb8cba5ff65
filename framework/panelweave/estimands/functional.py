"""Weighted means of cells, evaluated on a method's factors without building the whole matrix."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Flags, Floats, Index, rectangle


def ratio(top: Floats | float, bottom: Floats | Index | float) -> Floats:
    """`top / bottom`, and NaN where there is nothing to average."""
    quotient: Floats = top / np.where(bottom > 0, bottom, np.nan)
    return quotient


@attrs.frozen(eq=False)
class Term:
    """What one patch, of n rows, adds to a set of weighted means.

    Parameters
    ----------
    patch, columns
        The patch, and the m columns of the panel at which it is read.
    keys
        Which mean each cell enters: (n, m), or (n, 1) with `column_weights`.
    row_weights, column_weights
        (n,) and (m,). With `column_weights`, each row is summed over the columns first.
    counted
        (n, m): False leaves a cell out.
    signs
        (n,): factors on the values that do not enter the mean's denominator.
    observed, modelled
        A cell is worth `observed * outcome + modelled * counterfactual`: by default, the effect.
    weighed
        Whether the term adds to the mean's denominator.
    cell_weights
        (n, m): further weights, such as a rate's denominators.
    """

    patch: Patch
    columns: Index
    keys: Index
    row_weights: Floats
    column_weights: Floats | None = None
    counted: Flags | None = None
    signs: Floats | None = None
    observed: float = 1.0
    modelled: float = -1.0
    weighed: bool = True
    cell_weights: Floats | None = None

    def collapse(self, cells: Floats) -> Floats:
        """Apply the column weights to the last axis."""
        return cells if self.column_weights is None else cells @ self.column_weights[:, None]

    @property
    def signed_weights(self) -> Floats:
        return self.row_weights if self.signs is None else self.row_weights * self.signs

    def weigh(self, cells: Floats) -> Floats:
        """What (n, m) values of the cells add to the numerator of each entry of `keys`."""
        kept = cells if self.counted is None else np.where(self.counted, cells, 0.0)
        return self.signed_weights[:, None] * self.collapse(kept)

    def values(self, panel: Panel) -> Floats:
        """What each entry of `keys` adds to its numerator."""
        patch, rows = self.patch, self.patch.block.rows
        cells: Any = (
            self.observed * rectangle(panel.y, rows, self.columns) if self.observed else 0.0
        )
        if self.counted is not None or patch.coefficients is not None:
            return self.weigh(cells + self.modelled * patch.cells(panel, self.columns))
        model = patch.left @ self.collapse(patch.right[self.columns].T)
        sums: Floats = self.modelled * model + (self.collapse(cells) if self.observed else 0.0)
        return self.signed_weights[:, None] * sums

    def mass(self) -> Floats:
        """What each entry of `keys` adds to its denominator."""
        cells = np.ones((1, len(self.columns))) if self.counted is None else self.counted
        if self.column_weights is not None:
            cells = cells @ np.abs(self.column_weights)[:, None]
        return self.row_weights[:, None] * (cells * float(self.weighed))


def _by_column(term: Term, cell_weights: Floats) -> Iterator[Term]:
    keys = np.broadcast_to(term.keys, cell_weights.shape)
    for place, weights in enumerate(cell_weights.T):
        column = slice(place, place + 1)
        yield attrs.evolve(
            term,
            columns=term.columns[column],
            keys=keys[:, column],
            row_weights=term.row_weights * weights,
            column_weights=None if term.column_weights is None else term.column_weights[column],
            counted=None if term.counted is None else term.counted[:, column],
            cell_weights=None,
        )


def _without_cell_weights(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Split terms with cell weights by column, so that variances meet row weights only."""
    return tuple(
        piece
        for term in terms
        for piece in ((term,) if term.cell_weights is None else _by_column(term, term.cell_weights))
    )


@attrs.frozen(eq=False)
class Functional:
    """Weighted means for the keys 0 to `size` - 1; NaN where no cell has the key.

    Keys must mean the same in a resampled panel, so build them from unit ids and columns.

    Parameters
    ----------
    size, terms
        How many means there are, and the terms that add up to them.
    total
        Report sums in place of means.
    finish
        Maps the means, on the last axis, to the reported values, such as running sums.
    """

    size: int
    terms: tuple[Term, ...] = attrs.field(converter=_without_cell_weights)
    total: bool = False
    finish: Callable[[Floats], Floats] | None = None

    def finished(self, mass: Floats, means: Floats) -> Floats:
        """The values to report, from the means by key on the last axis."""
        values = means * mass if self.total else means
        return values if self.finish is None else self.finish(values)

    def by_key(self, entries: Callable[[Term], Floats]) -> Floats:
        """(size,): add up what each term gives for each entry of its `keys`."""
        sums = np.zeros(self.size)
        for term in self.terms:
            sums += np.bincount(term.keys.ravel(), entries(term).ravel(), self.size)
        return sums

    def sums(self, panel: Panel) -> tuple[Floats, Floats]:
        """Numerators and denominators by key."""
        return self.by_key(lambda term: term.values(panel)), self.by_key(Term.mass)


def denominators(panel: Panel, rows: Index, columns: Index) -> Floats | None:
    """The weights of some cells if the outcome is a rate."""
    return None if panel.denominator is None else rectangle(panel.denominator, rows, columns)


def effect_term(
    panel: Panel, patch: Patch, keys: Index | int, *, by_column: bool = False, before: bool = False
) -> Term:
    """Observed minus counterfactual over a patch's treated cells.

    Cells are weighed by `weight` and `denominator`, and those without an outcome are left out.

    Parameters
    ----------
    panel, patch
        The data, and one of a counterfactual's `patches`.
    keys
        One key, one per row (n, 1), or with `by_column` anything that broadcasts to (n, m).
    by_column
        Keep the columns apart instead of summing each row over them.
    before
        Take the cells before treatment instead, on which the patch was fitted.

    Returns
    -------
    Term
        To be put in a `Functional`.
    """
    rows, pattern = patch.block.rows, panel.pattern
    columns = patch.block.anchors if before else patch.block.columns
    counted = None
    if pattern.reverses or pattern.labels.anticipation or not panel.complete:
        counted = (pattern.arms[0][rows][:, columns] != 0) != before
        counted &= np.isfinite(panel.y[rows][:, columns] + patch.explained(panel, rows, columns))
        if before:  # Anchors may lie between spells, or after them.
            counted &= columns < pattern.adoption[rows, None]
    return Term(
        patch,
        columns,
        np.zeros((len(rows), len(columns) if by_column else 1), np.intp) + keys,
        panel.weights[rows],
        None if by_column else np.ones(len(columns)),
        counted,
        cell_weights=denominators(panel, rows, columns),
    )


def opening_patches(panel: Panel, counterfactual: Counterfactual) -> list[Patch]:
    """The patches that begin at their units' adoption: one history for each treated unit."""
    adoption = panel.pattern.adoption
    return [
        patch
        for patch in counterfactual.patches
        if len(patch.block.anchors) and patch.block.columns[0] <= adoption[patch.block.rows].min()
    ]


def base_column(patch: Patch) -> int | None:
    """The column from which a patch measures changes, if one has all the time weight."""
    if patch.time_weights is None:
        return None
    (weighted,) = np.nonzero(np.abs(patch.time_weights.dense()[:, 0]) > 1e-12)
    return int(patch.block.anchors[weighted[0]]) if len(weighted) == 1 else None
