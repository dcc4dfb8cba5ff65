"""Mean effects over the treated cells: overall, and by group or time."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.estimand import (
    Estimand,
    Functional,
    Rescaling,
    Term,
    effect_term,
    opening_patches,
    ratio,
)
from panelweave.core.panel import Panel, label_text
from panelweave.core.traits import Trait
from panelweave.numerics.arrays import Flags, Floats, Index, Names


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


class Att(Estimand):
    """The mean effect over all treated cells."""

    name = "att"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Functional(
            1, tuple(effect_term(panel, patch, 0) for patch in counterfactual.patches)
        )


class Cohort(Estimand):
    """The mean effect for each adoption period."""

    name = "cohort"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        pattern = panel.pattern
        return Functional(pattern.periods, by_row(panel, counterfactual, pattern.adoption))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": panel.labels.periods[keys]}


class Unit(Estimand):
    """The mean effect for each treated unit."""

    name = "unit"
    offers = frozenset({Trait.PER_UNIT})

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Functional(len(panel.labels.units), by_row(panel, counterfactual, panel.pattern.ids))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": panel.labels.units[keys]}


class Subgroup(Estimand):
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

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"group": self._groups(panel)[0][keys]}


class Period(Estimand):
    """The mean effect in each calendar period."""

    name = "period"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = (
            effect_term(panel, patch, patch.block.columns, by_column=True)
            for patch in counterfactual.patches
        )
        return Functional(panel.pattern.periods, tuple(terms))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"time": panel.labels.periods[keys]}


class Event(Estimand):
    """The mean effect at each time since adoption; negative times are placebos."""

    name = "event"
    offers = frozenset({Trait.BANDS})

    placebos: bool = pydantic.Field(True, description="Include the times before adoption.")

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        steps, span = panel.labels.calendar.steps, _span(panel)
        pieces = [(patch, False) for patch in counterfactual.patches]
        if self.placebos:
            pieces += [(patch, True) for patch in opening_patches(panel, counterfactual)]
        terms = []
        for patch, before in pieces:
            block = patch.block
            adopted = steps[panel.pattern.adoption[block.rows], None]
            keys = steps[block.anchors if before else block.columns] - adopted + span
            terms.append(effect_term(panel, patch, keys, by_column=True, before=before))
        return Functional(2 * span + 1, tuple(terms))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return {"time": keys - _span(panel)}

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        return gap_remarks(panel, "Event time counts calendar steps, so some times have no row.")


def _span(panel: Panel) -> int:
    steps = panel.labels.calendar.steps
    return int(steps[-1] - steps[0])


def gap_remarks(panel: Panel, consequence: str) -> Iterator[str]:
    calendar = panel.labels.calendar
    if len(gaps := (np.diff(calendar.steps) > 1).nonzero()[0]):
        spans = [" to ".join(map(label_text, calendar.labels[gap : gap + 2])) for gap in gaps]
        yield f"The calendar has a gap from {listing(spans, 3)}. {consequence}"


def _running(present: Flags, means: Floats) -> Floats:
    return np.where(present, np.where(present, means, 0.0).cumsum(axis=-1), np.nan)


class Cumulative(Estimand):
    """The running sum of the mean effects, over event time or calendar periods."""

    name = "cumulative"
    offers = frozenset({Trait.DERIVED})

    over: Literal["event", "period"] = pydantic.Field("event", description="What to add along.")

    def _summed(self) -> Estimand:
        return Event(placebos=False) if self.over == "event" else Period()

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        functional = self._summed().define(panel, counterfactual)
        present = np.zeros(functional.size, bool)
        for term in functional.terms:
            present[term.keys[term.mass() > 0]] = True
        return attrs.evolve(functional, finish=functools.partial(_running, present))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return self._summed().label(panel, keys)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        return gap_remarks(panel, "The cumulative effect adds up the observed periods only.")


class Percent(Att):
    """The mean effect as a percentage of the mean counterfactual outcome."""

    name = "percent"

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling:
        outcomes = (attrs.evolve(term, modelled=0.0) for term in functional.terms)
        observed = float(ratio(*Functional(1, tuple(outcomes)).sums(panel))[0])
        modelled = observed - ratio(*functional.sums(panel))[0]
        if min(observed, modelled) <= 0:
            raise PanelweaveError(
                f"A percentage needs positive outcomes, but the treated cells average "
                f"{observed:.4g} against a counterfactual of {modelled:.4g}. Use `att`."
            )

        def percent(effect: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                rest: Floats = np.maximum(observed - effect, 0.0)
                return 100 * (observed / rest - 1)

        return Rescaling(percent, 100 * observed / modelled**2)
