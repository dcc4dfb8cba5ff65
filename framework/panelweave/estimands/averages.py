"""Mean effects over the treated cells: overall, and by group or time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.effect import Effect
from panelweave.estimands.interface import EstimandTrait, Functional, Term, effect_term
from panelweave.numerics.arrays import Index, Names


def by_row(panel: Panel, counterfactual: Counterfactual, keys: Index) -> tuple[Term, ...]:
    """Effects grouped by one key for each row of the panel."""
    return tuple(
        effect_term(panel, patch, keys[patch.block.rows, None]) for patch in counterfactual.patches
    )


def attribute(panel: Panel, column: str) -> Names:
    """A unit-level column, by unit id. Treated units must have a value."""
    if column not in panel.labels.attributes:
        raise PanelweaveError(f"The data has no unit-level column {column!r}.")
    values, pattern = panel.labels.attributes[column], panel.pattern
    blank = [value is None or value != value for value in values[pattern.ids[pattern.treated]]]
    if any(blank):
        raise PanelweaveError(
            f"The column {column!r} is empty for {pattern.name(pattern.treated[blank])}. "
            "Give every treated unit a value."
        )
    return values


class Att(Effect):
    """The mean effect over all treated cells."""

    name = "att"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Functional(
            1, tuple(effect_term(panel, patch, 0) for patch in counterfactual.patches)
        )


class Cohort(Effect):
    """The mean effect for each adoption period."""

    name = "cohort"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        pattern = panel.pattern
        return Functional(pattern.periods, by_row(panel, counterfactual, pattern.adoption))

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": panel.labels.periods[keys]}


class Unit(Effect):
    """The mean effect for each treated unit."""

    name = "unit"
    offers = frozenset({EstimandTrait.PER_UNIT})

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Functional(len(panel.labels.units), by_row(panel, counterfactual, panel.pattern.ids))

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": panel.labels.units[keys]}


class Subgroup(Effect):
    """The mean effect for each value of a unit-level column."""

    name = "subgroup"

    column: str = pydantic.Field(description="A column that is constant within each unit.")

    def unit_columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _groups(self, panel: Panel) -> tuple[Names, Index]:
        values = attribute(panel, self.column)
        known = np.array([value is not None and value == value for value in values])
        codes = np.zeros(len(values), np.intp)
        groups, codes[known] = np.unique(values[known], return_inverse=True)
        return groups, codes

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        groups, codes = self._groups(panel)
        return Functional(len(groups), by_row(panel, counterfactual, codes[panel.pattern.ids]))

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": self._groups(panel)[0][keys]}


class Arm(Effect):
    """The mean effect over each arm's treated cells."""

    name = "arm"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = []
        for patch in counterfactual.patches:
            arms = panel.pattern.arms[0][patch.block.rows][:, patch.block.columns]
            steady = (arms == arms[:, :1]).all()
            keys = arms[:, :1] if steady else arms
            terms.append(effect_term(panel, patch, keys, by_column=not steady))
        return Functional(len(panel.labels.arms), tuple(terms))

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"arm": np.array(panel.labels.arms, object)[keys]}
