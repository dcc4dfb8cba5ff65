"""Bilinear forms of the effects: contrasts, trends and the user's own weights."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.labels import label_vector
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Att, attribute
from panelweave.estimands.effect import Effect
from panelweave.estimands.functional import Functional
from panelweave.estimands.interface import EstimandTrait
from panelweave.estimands.presentation import Presentation
from panelweave.estimands.timing import ByCohortAndPeriod
from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.parts.component import ByLabel


class Contrast(Effect):
    """The mean over treated cells of the effect times a unit-level score.

    With scores of +1 and -1, each group counts by its number of cells, so the contrast is not zero
    when unequal groups have the same effect. To compare groups, use `difference`.
    """

    name = "contrast"
    presentation = Presentation(
        title="Mean of the {what} times {column}",
        units="fitted",
        note="Groups count by their size, so this is no difference between them: see `difference`.",
    )
    offers = frozenset({EstimandTrait.WEIGHTED})

    column: str = pydantic.Field(description="A numeric column, constant within each unit.")

    def unit_columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _scores(self, panel: Panel) -> Floats:
        values = attribute(panel, self.column)
        try:
            return np.asarray(values[panel.pattern.ids], dtype=float)
        except TypeError, ValueError:
            raise PanelweaveError(
                f"A contrast needs numbers such as +1 and -1 in {self.column!r}. For the effect "
                "in each of its groups use `subgroup`, and to compare them `difference`."
            ) from None

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        scores, terms = self._scores(panel), Att().define(panel, counterfactual).terms
        return Functional(
            1, tuple(attrs.evolve(term, signs=scores[term.patch.block.rows]) for term in terms)
        )

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from super().remarks(panel, counterfactual)
        scores = self._scores(panel)[panel.pattern.treated]
        if not scores.min() < 0 < scores.max():
            yield Note(
                "contrast_of_one_sign",
                f"The treated units' scores in {self.column!r} all have one sign, so the contrast "
                "compares no groups. Code them +1 and -1, or use `difference`.",
            )


class Trend(ByCohortAndPeriod):
    """The effect's slope per calendar step, averaged over the blocks of the adoption staircase."""

    name = "trend"
    presentation = Presentation(title="Change in the {what} per period", units="fitted")
    offers = frozenset({EstimandTrait.DERIVED})

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        pattern, periods = panel.pattern, panel.pattern.periods
        means = super().define(panel, counterfactual)
        keys = np.unique(np.concatenate([term.keys[term.mass() > 0] for term in means.terms]))
        cohorts, columns = np.divmod(keys, periods)
        stairs = np.searchsorted(np.unique(pattern.adoption), columns, side="right")
        blocks = np.unique(cohorts * (periods + 1) + stairs, return_inverse=True)[1]
        steps = panel.labels.calendar.steps[columns]
        centred = steps - (np.bincount(blocks, steps) / np.bincount(blocks))[blocks]
        spreads = np.bincount(blocks, centred**2)
        if not spreads.any():
            raise PanelweaveError(
                "A trend needs two treated periods between one adoption date and the next, and "
                "this panel has none. Use the estimand `event` instead."
            )
        members = ((blocks == block, spreads[block]) for block in spreads.nonzero()[0])
        slopes = [(keys[own], centred[own] / size) for own, size in members]
        return attrs.evolve(means, finish=functools.partial(_mean_slope, slopes))


def _mean_slope(blocks: list[tuple[Index, Floats]], means: Floats) -> Floats:
    slopes = np.array([means[..., keys] @ weights for keys, weights in blocks])
    # A resample can lose a cohort, and then averages the blocks that it still has.
    known = np.isfinite(slopes).sum(axis=0)
    return np.asarray(np.nansum(slopes, axis=0) / np.where(known, known, np.nan))[..., None]


class BilinearForm(Effect):
    """The sum over treated cells of row weight times effect times column weight."""

    name = "bilinear"
    presentation = Presentation(title="Weighted sum of the {what}", units="fitted")
    offers = frozenset({EstimandTrait.WEIGHTED})

    rows: ByLabel = pydantic.Field(min_length=1, description="A weight for each unit, by label.")
    columns: ByLabel = pydantic.Field(
        min_length=1, description="A weight for each period, by label."
    )

    def _vectors(self, panel: Panel) -> tuple[Floats, Floats]:
        rows = label_vector(self.rows, panel.labels.units, "The estimand's `rows`")
        columns = label_vector(self.columns, panel.labels.periods, "The estimand's `columns`")
        return rows[panel.pattern.ids], columns

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        rows, columns = self._vectors(panel)
        terms = (
            attrs.evolve(
                term,
                row_weights=np.abs(rows[term.patch.block.rows]),
                signs=np.sign(rows[term.patch.block.rows]),
                column_weights=columns[term.columns],
            )
            for term in Att().define(panel, counterfactual).terms
        )
        return Functional(1, tuple(terms), total=True)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from super().remarks(panel, counterfactual)
        rows, columns = self._vectors(panel)
        left: Flags = np.outer(rows != 0, columns != 0)
        for term in self.define(panel, counterfactual).terms:
            cells = np.ix_(term.patch.block.rows, term.columns)
            left[cells] &= False if term.counted is None else ~term.counted
        if left.any():
            yield Note(
                "bilinear_cells_left_out",
                f"The bilinear form leaves out {counted(int(left.sum()), 'weighted cell')} of "
                f"{panel.pattern.name(left.nonzero()[0])}: untreated, missing or not identified.",
            )
