"""A method's answer: per block, two thin factors whose product is the unobserved cells."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np

from panelweave.core.block import Block
from panelweave.core.panel import Panel
from panelweave.core.weights import Weights
from panelweave.numerics.arrays import Floats, Index
from panelweave.numerics.refilling import Filling

Rows = Mapping[str, Any]
"""Rows of a table: column names to equally long arrays, or to single values that repeat."""


@attrs.frozen(eq=False)
class Patch:
    """A block's counterfactual as two thin factors: row i in column t is `left[i] @ right[t]`.

    Attributes
    ----------
    left, right
        (rows, r) and (T, r). `right` is longer for forecasts. It is read at the block's columns
        and, as the fit before treatment, at its anchors.
    unit_weights, time_weights
        Over the donors, for all rows together or for each; and over the anchors.
    coefficients
        (P,): the covariates times these are added to every cell.
    state
        The method's own, for its refits and its variances.
    stage
        Set by the framework where treatment ends or is anticipated: the panel that the method
        saw, and its rows and columns in the whole.
    shock_variance
        In a forecast, for each step: the variance of the shocks that will hit all units alike.
        It turns a forecast of logs into a mean.
    """

    block: Block
    left: Floats
    right: Floats
    unit_weights: Weights | None = None
    time_weights: Weights | None = None
    coefficients: Floats | None = None
    state: Any = None
    stage: tuple[Panel, Index, Index] | None = None
    shock_variance: Floats | None = None

    def explained(self, panel: Panel, rows: Index, columns: Index) -> Floats | float:
        """The covariates' part of some cells of the panel."""
        if self.coefficients is None:
            return 0.0
        return np.tensordot(self.coefficients, panel.covariates[:, rows][:, :, columns], 1)

    def cells(self, panel: Panel, columns: Index) -> Floats:
        """(rows, columns): the counterfactual itself."""
        modelled: Floats = self.left @ self.right[columns].T
        if self.coefficients is not None:
            modelled = modelled + self.explained(panel, self.block.rows, columns)
        return modelled


@attrs.frozen(eq=False)
class Counterfactual:
    """The patches that were asked for, with the method's warnings and diagnostic tables.

    Attributes
    ----------
    patches
        The treated cells under control.
    arms
        Every unit under each arm, after the start.
    forecasts
        Every unit under each arm, in columns T and later.
    notes, tables, converged
        Warnings; pairs of a table's name and some of its rows; and whether every solver converged.
    panel, fillings
        Set by the framework: the data as the method saw them, and the models that filled holes.
    margins
        Set by the framework: the periods of anticipation, and those after a treatment has ended.
    leads
        Set by the framework: periods before adoption, from fits that did not see them.
    members
        The answers of the methods that this one holds, for its refits and its checks.
    """

    patches: tuple[Patch, ...] = ()
    arms: tuple[Patch, ...] = ()
    forecasts: tuple[Patch, ...] = ()
    notes: tuple[str, ...] = ()
    tables: tuple[tuple[str, Rows], ...] = ()
    converged: bool = True
    panel: Panel | None = None
    fillings: Mapping[int, Filling] = attrs.field(factory=dict)
    margins: tuple[Patch, ...] = ()
    leads: tuple[Patch, ...] = ()
    members: tuple[Counterfactual, ...] = ()

    def __iter__(self) -> Iterator[Patch]:
        return iter((*self.patches, *self.arms, *self.forecasts))

    def changed(self, change: Callable[[Patch], Patch | None]) -> Self:
        """This with each patch of the treated units changed, or dropped."""
        patches = tuple(filter(None, map(change, self.patches)))
        margins = tuple(filter(None, map(change, self.margins)))
        leads = tuple(filter(None, map(change, self.leads)))
        return attrs.evolve(self, patches=patches, margins=margins, leads=leads)

    def counterpart(self, block: Block) -> Patch | None:
        """The patch of this fit that a block of a resampled panel repeats."""
        key = block.key
        return next((patch for patch in self.patches if patch.block.key == key), None)


def treated_patches(panel: Panel, left: Floats, right: Floats, rows: Index) -> tuple[Patch, ...]:
    """Patches by adoption date for the treated `rows`, from (N, r) and (T, r) factors."""
    pattern = panel.pattern
    donors, dates = pattern.controls, pattern.adoption[rows]
    cohorts = ((date, rows[dates == date]) for date in np.unique(dates[dates < pattern.periods]))
    return tuple(
        Patch(
            Block(own, np.arange(date, pattern.periods), donors, np.arange(date)), left[own], right
        )
        for date, own in cohorts
    )
