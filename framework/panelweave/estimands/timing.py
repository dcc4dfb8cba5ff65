"""Mean effects over time: by calendar period, by time since adoption, and as running sums."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.core.panel import Panel
from panelweave.estimands.effect import Effect
from panelweave.estimands.interface import (
    EstimandTrait,
    Functional,
    Term,
    effect_term,
    opening_patches,
)
from panelweave.numerics.arrays import Flags, Floats, Index


class OverTime(Effect):
    """Rows by time. Those after a treatment has ended have keys of their own, above the rest."""

    after_end: bool = pydantic.Field(default=True, description="Go on after a treatment has ended.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({EstimandTrait.MARGINS} if self.after_end else set())

    def _after(self, panel: Panel, counterfactual: Counterfactual) -> list[Term]:
        wanted = self.after_end and panel.pattern.reverses
        return _around(panel, counterfactual, after=True) if wanted else []


def _around(panel: Panel, counterfactual: Counterfactual, *, after: bool) -> list[Term]:
    """Effects in the periods after the spells, or in those of anticipation, keyed by column."""
    terms = []
    for patch in counterfactual.margins:
        rows, columns = patch.block.rows, patch.block.columns
        counted = (columns > panel.pattern.adoption[rows, None]) == after
        counted &= np.isfinite(panel.y[rows][:, columns] + patch.explained(panel, rows, columns))
        keys = np.broadcast_to(columns, counted.shape)
        terms.append(Term(patch, columns, keys, panel.weights[rows], counted=counted))
    return terms


class Period(OverTime):
    """The mean effect in each calendar period."""

    name = "period"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        size, later = panel.pattern.periods, self._after(panel, counterfactual)
        terms = [
            effect_term(panel, patch, patch.block.columns, by_column=True)
            for patch in counterfactual.patches
        ]
        terms += [attrs.evolve(term, keys=term.keys + size) for term in later]
        return Functional(size * _phases(panel), tuple(terms))

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        ended, columns = np.divmod(keys, panel.pattern.periods)
        return {"time": panel.labels.periods[columns], **_marks(ended > 0)}


class Event(OverTime):
    """The mean effect at each time since adoption; negative times are placebos."""

    name = "event"
    offers = frozenset({EstimandTrait.BANDS})

    placebos: bool = pydantic.Field(default=True, description="Include the times before adoption.")
    window: tuple[int, int] | None = pydantic.Field(
        default=None, description="The first and last event time to show."
    )
    balance: int | None = pydantic.Field(
        default=None,
        ge=0,
        description="Keep only the cohorts that are seen through this event time.",
    )

    @pydantic.model_validator(mode="after")
    def _window_holds_a_time(self) -> "Event":
        if self.window and self.window[0] > self.window[1]:
            raise ValueError("`window` is the first time and then the last, such as [-3, 2].")
        if self.window and self.window[0] < 0 and not self.placebos:
            raise ValueError("`placebos = false` removes the times below 0. Start `window` at 0.")
        return self

    def traits(self) -> frozenset[str]:
        return super().traits() | ({EstimandTrait.MARGINS} if self.placebos else set())

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        span, terms = _span(panel), []
        pieces = self._pieces(panel, counterfactual)
        kept = None if self.balance is None else self._balanced(panel, pieces)
        for term, times, ended in pieces:
            shown = np.ones((1, 1), bool) if term.counted is None else term.counted
            if self.window is not None:
                shown = shown & (times >= self.window[0]) & (times <= self.window[1])
            if kept is not None:
                shown = shown & kept[term.patch.block.rows, None]
            counted = None if shown.all() else np.broadcast_to(shown, times.shape)
            keys = times + span + ended * (2 * span + 1)
            terms.append(attrs.evolve(term, keys=keys, counted=counted))
        return Functional((2 * span + 1) * _phases(panel), tuple(terms))

    def _pieces(self, panel: Panel, found: Counterfactual) -> list[tuple[Term, Index, bool]]:
        """Each term with its cells' event times, and whether they lie after the end."""
        terms = [effect_term(panel, patch, 0, by_column=True) for patch in found.patches]
        if self.placebos:
            histories = opening_patches(panel, found)
            terms += [effect_term(panel, p, 0, by_column=True, before=True) for p in histories]
            terms += _around(panel, found, after=False)
        steps, adoption = panel.labels.calendar.steps, panel.pattern.adoption
        return [
            (term, steps[term.columns] - steps[adoption[term.patch.block.rows], None], ended)
            for ended, some in ((False, terms), (True, self._after(panel, found)))
            for term in some
        ]

    def _balanced(self, panel: Panel, pieces: list[tuple[Term, Index, bool]]) -> Flags:
        """(N,): the rows that have an estimate at event time `balance` or later."""
        kept = np.zeros(len(panel.y), bool)
        for term, times, _ in pieces:
            kept[term.patch.block.rows] |= times.max(axis=1) >= self.balance
        if not kept.any():
            last = max(times.max() for _, times, _ in pieces)
            raise PanelweaveError(
                f"No cohort is seen through event time {self.balance}. Lower `balance` to {last}."
            )
        return kept

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        ended, places = np.divmod(keys, 2 * _span(panel) + 1)
        times = places - _span(panel)
        early = (times < 0) & (times >= -panel.labels.anticipation)
        return {"time": times, **_marks(ended > 0, early)}

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from gap_remarks(
            panel, "Event time counts calendar steps, so some times have no row."
        )
        if self.balance is not None:
            kept = self._balanced(panel, self._pieces(panel, counterfactual))
            if len(short := np.setdiff1d(panel.pattern.treated, kept.nonzero()[0])):
                yield (
                    f"Left out of `event`, as they are not seen through time {self.balance}: "
                    f"{panel.pattern.name(short)}."
                )


def _phases(panel: Panel) -> int:
    return 2 if panel.pattern.reverses else 1


def _marks(ended: Flags, early: Flags | bool = False) -> dict[str, Any]:
    marks = np.array([None, "after end", "anticipation"])[ended + 2 * early]
    return {"group": marks} if (ended | early).any() else {}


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


class Cumulative(Effect):
    """The running sum of the mean effects, over event time or calendar periods."""

    name = "cumulative"
    offers = frozenset({EstimandTrait.DERIVED})

    over: Literal["event", "period"] = pydantic.Field("event", description="What to add along.")

    def _summed(self) -> Effect:
        if self.over == "event":
            return Event(placebos=False, after_end=False)
        return Period(after_end=False)

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        functional = self._summed().define(panel, counterfactual)
        present = np.zeros(functional.size, bool)
        for term in functional.terms:
            present[term.keys[term.mass() > 0]] = True
        return attrs.evolve(functional, finish=functools.partial(_running, present))

    def names(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return self._summed().names(panel, keys)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        return gap_remarks(panel, "The cumulative effect adds up the observed periods only.")
