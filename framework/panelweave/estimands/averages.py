"""Mean effects over the treated cells: overall, and by group or time."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.core.panel import Panel
from panelweave.estimands.effect import Effect
from panelweave.estimands.functional import Functional, Term, effect_term
from panelweave.estimands.interface import EstimandTrait
from panelweave.estimands.presentation import Presentation
from panelweave.numerics.arrays import Floats, Index, Names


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
    presentation = Presentation(title="Mean {what}", units="effect", headline="att")

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Functional(
            1, tuple(effect_term(panel, patch, 0) for patch in counterfactual.patches)
        )


class Cohort(Effect):
    """The mean effect for each adoption period."""

    name = "cohort"
    presentation = Presentation(title="{what} by adoption period", units="effect", group="adopted")

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        pattern = panel.pattern
        return Functional(pattern.periods, by_row(panel, counterfactual, pattern.adoption))

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": panel.labels.periods[keys]}


class Unit(Effect):
    """The mean effect for each treated unit."""

    name = "unit"
    presentation = Presentation(title="{what} by {unit}", units="effect", group="{unit}")
    offers = frozenset({EstimandTrait.PER_UNIT})

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Functional(len(panel.labels.units), by_row(panel, counterfactual, panel.pattern.ids))

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": panel.labels.units[keys]}


class Subgroup(Effect):
    """The mean effect for each value of a unit-level column."""

    name = "subgroup"
    presentation = Presentation(title="{what} by {column}", units="effect", group="{column}")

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

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": self._groups(panel)[0][keys]}


def _less_reference(reference: int, means: Floats) -> Floats:
    differences = means - means[..., [reference]]
    differences[..., reference] = np.nan
    return differences


class Difference(Subgroup):
    """Each group's mean effect less that of a reference group."""

    name = "difference"
    offers = frozenset({EstimandTrait.DERIVED, EstimandTrait.COMPARES})
    presentation = Presentation(
        title="Difference in the {what} from {column} = {reference}",
        units="fitted",
        measure="difference in the {what}",
        group="{column}",
    )

    reference: str | int | float | bool | None = pydantic.Field(
        None, description="The value of `column` to compare with; by default the first."
    )

    def resolved(self, panel: Panel, counterfactual: Counterfactual) -> Self:
        groups, codes = self._groups(panel)
        treated = groups[np.unique(codes[panel.pattern.ids[panel.pattern.treated]])].tolist()
        if len(treated) < 2:
            raise PanelweaveError(
                f"A difference needs two groups of treated units, but {self.column!r} is "
                f"{label_text(treated[0])} for them all. Name another column."
            )
        if self.reference is None:
            return self.model_copy(update={"reference": label_text(treated[0])})
        if not any(map(self._is_reference, treated)):
            raise PanelweaveError(
                f"`reference`: no treated unit has {self.reference!r} in {self.column!r}. "
                + suggest(self.reference, map(label_text, treated))
            )
        return self

    def _is_reference(self, group: Any) -> bool:
        return bool(group == self.reference or label_text(group) == label_text(self.reference))

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        if self.reference is None:
            return self.resolved(panel, counterfactual).define(panel, counterfactual)
        reference = list(map(self._is_reference, self._groups(panel)[0].tolist())).index(True)
        finish = functools.partial(_less_reference, reference)
        return attrs.evolve(super().define(panel, counterfactual), finish=finish)


class Arm(Effect):
    """The mean effect over each arm's treated cells."""

    name = "arm"
    offers = frozenset({EstimandTrait.BY_ARM})
    presentation = Presentation(title="{what} by arm", units="effect")

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = []
        for patch in counterfactual.patches:
            arms = panel.pattern.arms[0][patch.block.rows][:, patch.block.columns]
            steady = (arms == arms[:, :1]).all()
            keys = arms[:, :1] if steady else arms
            terms.append(effect_term(panel, patch, keys, by_column=not steady))
        return Functional(len(panel.labels.arms), tuple(terms))

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"arm": np.array(panel.labels.arms, object)[keys]}
