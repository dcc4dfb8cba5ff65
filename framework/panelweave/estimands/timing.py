"""Mean effects over time: by calendar period, by time since adoption, and by cohort and period."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.effect import Effect
from panelweave.estimands.functional import (
    Functional,
    Term,
    denominators,
    effect_term,
    opening_patches,
)
from panelweave.estimands.interface import EstimandTrait
from panelweave.estimands.presentation import Presentation
from panelweave.numerics.arrays import Flags, Index

_LONGEST = 10**6
_EventTime = Annotated[int, pydantic.Field(ge=-_LONGEST, le=_LONGEST)]
_LEADS = {
    "fitted": (
        "fitted",
        "Times before zero come from the fit itself, so they are no independent test. "
        '`leads = "held_out"` makes them one.',
    ),
    "held_out": ("held-out", "Each time before zero comes from a fit that did not see it."),
}


class OverTime(Effect):
    """Rows by time. Those after a treatment has ended have keys of their own, above the rest."""

    after_end: bool = pydantic.Field(default=True, description="Go on after a treatment has ended.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({EstimandTrait.MARGINS} if self.after_end else set())

    def _terms_after_end(self, panel: Panel, counterfactual: Counterfactual) -> list[Term]:
        wanted = self.after_end and panel.pattern.reverses
        return _untreated_terms(panel, counterfactual.margins, after=True) if wanted else []


def _untreated_terms(panel: Panel, patches: Iterable[Patch], *, after: bool) -> list[Term]:
    """Effects in the patches' periods `after` adoption, or in those before it, keyed by column."""
    terms = []
    for patch in patches:
        rows, columns = patch.block.rows, patch.block.columns
        counted = (columns > panel.pattern.adoption[rows, None]) == after
        counted &= np.isfinite(panel.y[rows][:, columns] + patch.explained(panel, rows, columns))
        keys = np.broadcast_to(columns, counted.shape)
        term = Term(patch, columns, keys, panel.weights[rows], counted=counted)
        terms.append(attrs.evolve(term, cell_weights=denominators(panel, rows, columns)))
    return terms


class Period(OverTime):
    """The mean effect in each calendar period."""

    name = "period"
    presentation = Presentation(
        title="{what} by {time}", units="effect", layout="calendar", group="phase"
    )

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        size, later = panel.pattern.periods, self._terms_after_end(panel, counterfactual)
        terms = [
            effect_term(panel, patch, patch.block.columns, by_column=True)
            for patch in counterfactual.patches
        ]
        terms += [attrs.evolve(term, keys=term.keys + size) for term in later]
        return Functional(size * _phase_count(panel), tuple(terms))

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        ended, columns = np.divmod(keys, panel.pattern.periods)
        return {"time": panel.labels.periods[columns], **_phase_labels(ended > 0)}


class Event(OverTime):
    """The mean effect at each time since adoption; negative times are placebos."""

    name = "event"
    presentation = Presentation(
        title="{what} by time since adoption", units="effect", layout="event_time", group="phase"
    )
    offers = frozenset({EstimandTrait.BANDS})

    placebos: bool = pydantic.Field(default=True, description="Include the times before adoption.")
    leads: Literal["fitted", "held_out"] = pydantic.Field(
        default="fitted",
        description="Take the times before adoption from the fit itself, or each from a fit that "
        "did not see it, which makes them a test.",
    )
    window: tuple[_EventTime, _EventTime] | None = pydantic.Field(
        default=None, description="The first and last event time to show."
    )
    balance: int | None = pydantic.Field(
        default=None,
        ge=0,
        le=_LONGEST,
        description="Keep only the cohorts that are seen through this event time.",
    )

    @pydantic.model_validator(mode="after")
    def _options_agree(self) -> Event:
        if self.window and self.window[0] > self.window[1]:
            raise ValueError("`window` is the first time and then the last, such as [-3, 2].")
        if self.window and self.window[0] < 0 and not self.placebos:
            raise ValueError("`placebos = false` removes the times below 0. Start `window` at 0.")
        if self.leads == "held_out" and not self.placebos:
            raise ValueError("`placebos = false` removes the leads. Leave out that or `leads`.")
        return self

    def traits(self) -> frozenset[str]:
        margins = {EstimandTrait.MARGINS} if self.placebos else set()
        return (
            super().traits()
            | margins
            | ({EstimandTrait.LEADS} if self.leads == "held_out" else set())
        )

    def describe(self) -> Presentation:
        shown = super().describe()
        if not self.placebos:
            return shown
        kind, note = _LEADS[self.leads]
        return attrs.evolve(shown, title=f"{shown.title} ({kind} leads)", note=note)

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        span, terms = _longest_lag(panel), []
        timed_terms = self._timed_terms(panel, counterfactual)
        kept = None if self.balance is None else self._balanced(panel, timed_terms)
        for term, times, ended in timed_terms:
            shown = np.ones((1, 1), bool) if term.counted is None else term.counted
            if self.window is not None:
                shown = shown & (times >= self.window[0]) & (times <= self.window[1])
            if kept is not None:
                shown = shown & kept[term.patch.block.rows, None]
            counted = None if shown.all() else np.broadcast_to(shown, times.shape)
            keys = times + span + ended * (2 * span + 1)
            terms.append(attrs.evolve(term, keys=keys, counted=counted))
        return Functional((2 * span + 1) * _phase_count(panel), tuple(terms))

    def _timed_terms(
        self, panel: Panel, counterfactual: Counterfactual
    ) -> list[tuple[Term, Index, bool]]:
        """Each term with its cells' event times, and whether they lie after the end."""
        terms = [effect_term(panel, patch, 0, by_column=True) for patch in counterfactual.patches]
        if self.placebos:
            terms += _untreated_terms(panel, counterfactual.margins, after=False)
        if self.leads == "held_out":
            terms += _untreated_terms(panel, counterfactual.leads, after=False)
        elif self.placebos:
            for patch in opening_patches(panel, counterfactual):
                terms.append(effect_term(panel, patch, 0, by_column=True, before=True))
        steps, adoption = panel.labels.calendar.steps, panel.pattern.adoption
        return [
            (term, steps[term.columns] - steps[adoption[term.patch.block.rows], None], ended)
            for ended, phase_terms in (
                (False, terms),
                (True, self._terms_after_end(panel, counterfactual)),
            )
            for term in phase_terms
        ]

    def _balanced(self, panel: Panel, timed_terms: list[tuple[Term, Index, bool]]) -> Flags:
        """(N,): the rows that have an estimate at event time `balance` or later."""
        kept = np.zeros(len(panel.y), bool)
        for term, times, _ in timed_terms:
            kept[term.patch.block.rows] |= times.max(axis=1) >= (self.balance or 0)
        if not kept.any():
            last = max(times.max() for _, times, _ in timed_terms)
            raise PanelweaveError(
                f"No cohort is seen through event time {self.balance}. Lower `balance` to {last}."
            )
        return kept

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        ended, places = np.divmod(keys, 2 * _longest_lag(panel) + 1)
        times = places - _longest_lag(panel)
        early = (times < 0) & (times >= -panel.labels.anticipation)
        return {"time": times, **_phase_labels(ended > 0, early)}

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        yield from super().remarks(panel, counterfactual)
        yield from gap_notes(panel, "Event time counts calendar steps, so some times have no row.")
        if self.balance is not None:
            kept = self._balanced(panel, self._timed_terms(panel, counterfactual))
            if len(short := np.setdiff1d(panel.pattern.treated, kept.nonzero()[0])):
                yield Note(
                    "event_unbalanced_left_out",
                    f"Left out of `event`, as they are not seen through time {self.balance}: "
                    f"{panel.pattern.name(short)}.",
                )


class ByCohortAndPeriod(Effect):
    """Means with the key `cohort * T + column`, where cohorts are numbered by adoption date."""

    _cohorts: tuple[int, ...] = ()

    def _dates(self, panel: Panel) -> Index:
        """The first fit's adoption columns, of which a resample may lose some."""
        return np.unique(self._cohorts or panel.pattern.adoption[panel.pattern.treated])

    def resolved(self, panel: Panel, counterfactual: Counterfactual) -> Self:
        resolved = self.model_copy()
        resolved._cohorts = tuple(np.unique(panel.pattern.adoption[panel.pattern.treated]).tolist())
        return resolved

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        dates, periods, terms = self._dates(panel), panel.pattern.periods, []
        for patch in counterfactual.patches:
            cohorts = np.searchsorted(dates, panel.pattern.adoption[patch.block.rows, None])
            keys = cohorts * periods + patch.block.columns
            terms.append(effect_term(panel, patch, keys, by_column=True))
        return Functional(len(dates) * periods, tuple(terms))


class CohortPeriod(ByCohortAndPeriod):
    """The mean effect of each adoption cohort in each of its treated periods."""

    name = "cohort_period"
    presentation = Presentation(
        title="{what} by cohort and {time}", units="effect", layout="cohort_period", group="adopted"
    )

    def effect_labels(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        cohorts, columns = np.divmod(keys, panel.pattern.periods)
        periods = panel.labels.periods
        return {"group": periods[self._dates(panel)[cohorts]], "time": periods[columns]}


def _phase_count(panel: Panel) -> int:
    return 2 if panel.pattern.reverses else 1


def _phase_labels(ended: Flags, early: Flags | bool = False) -> dict[str, Any]:
    marks = np.array([None, "after end", "anticipation"])[ended + 2 * early]
    return {"group": marks} if (ended | early).any() else {}


def _longest_lag(panel: Panel) -> int:
    steps = panel.labels.calendar.steps
    return int(steps[-1] - steps[0])


def gap_notes(panel: Panel, consequence: str) -> Iterator[Note]:
    """A warning if the calendar skips periods."""
    calendar = panel.labels.calendar
    if len(gaps := (np.diff(calendar.steps) > 1).nonzero()[0]):
        spans = [" to ".join(map(label_text, calendar.labels[gap : gap + 2])) for gap in gaps]
        yield Note(
            "calendar_gap", f"The calendar has a gap from {listing(spans, 3)}. {consequence}"
        )
