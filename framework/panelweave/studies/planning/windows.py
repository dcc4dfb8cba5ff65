"""Past windows of an untreated history, in which chosen units are treated on paper."""

from typing import Any, NamedTuple

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Arm, Att
from panelweave.estimands.functional import Functional, ratio
from panelweave.estimands.interface import EstimandTrait
from panelweave.numerics.arrays import Floats
from panelweave.resampling.placebos import treated_from
from panelweave.studies.design import Design, Draw

LEAST_HISTORY = 3

type Assignment = tuple[tuple[int, ...], ...]
"""The panel's rows in each treated arm."""
type Contrast = tuple[int, ...]
"""One arm, for its effect; or two, for the second's effect less the first's. They count from 0."""


def window_starts(periods: int, duration: int, most: int) -> list[int]:
    """Up to `most` windows spread over the later part of a history, the last at its end."""
    last = periods - duration
    first = max(LEAST_HISTORY, periods // 3, min(periods // 2, periods - 3 * duration))
    return sorted(set(map(round, np.linspace(last, first, most)))) if first <= last else []


class Window(NamedTuple):
    """An assignment that lasts `duration` periods from the column `start`, and what to estimate."""

    assignment: Assignment
    contrast: Contrast
    start: int
    duration: int

    def of(self, history: Panel) -> Panel:
        """The history up to the window's end, under its treatment."""
        past, arms = history.during(np.arange(self.start + self.duration)), np.zeros(len(history.y))
        for arm, rows in enumerate(self.assignment, 1):
            arms[list(rows)] = arm
        placebo = treated_from(past, np.where(arms > 0, self.start, past.pattern.periods))
        return placebo.with_arms(placebo.pattern.arms * arms.astype(np.int8)[:, None])

    def baseline(self, history: Panel) -> float:
        """The contrasted arms' mean outcome shortly before the window, in the user's units."""
        rows = [row for arm in self.contrast for row in self.assignment[arm]]
        cells = history.labels.natural(history.y[rows, self.lead_in])
        weights = history.weights[rows, None] * np.isfinite(cells)
        if history.denominator is not None:
            weights *= history.denominator[rows, self.lead_in]
        return float(ratio(np.nansum(weights * cells), weights.sum()))

    @property
    def lead_in(self) -> slice:
        """The columns that show the units' recent level."""
        return slice(max(self.start - max(self.duration, self.start // 8), 0), self.start)


class OneArm(Arm):
    """One row of `arm`, since a run records a single estimate. `code` counts from control."""

    code: int

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        by_arm = super().define(panel, counterfactual)
        terms = (
            attrs.evolve(term, row_weights=term.row_weights * (term.keys[:, 0] == self.code))
            for term in by_arm.terms
        )
        return attrs.evolve(by_arm, terms=tuple(terms))


class OnePair(Arm):
    """One row of `arm_difference`: the effect of the arm `later` less that of `earlier`."""

    offers = Arm.offers | {EstimandTrait.DERIVED, EstimandTrait.COMPARES}

    earlier: int
    later: int

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return attrs.evolve(super().define(panel, counterfactual), finish=self._difference)

    def _difference(self, means: Floats) -> Floats:
        return means[..., [self.later]] - means[..., [self.earlier]]


class Windows(Design):
    """Given units are treated in given windows of an untreated history."""

    name = "trials"

    panel: Any = pydantic.Field(description="The history.")
    windows: Any = pydantic.Field(description="One for each replication.")

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_numbered(rng, int(rng.integers(len(self.windows))))

    def draw_numbered(self, rng: np.random.Generator, replication: int) -> Draw:
        window: Window = self.windows[replication % len(self.windows)]
        panel, (first, *second) = window.of(self.panel), window.contrast
        if len(window.assignment) == 1:
            return Draw(panel, Att(), np.zeros(1))
        # Only the one row that is estimated has a truth to be scored against.
        truths = np.full(len(panel.labels.arms), np.nan)
        truths[0 if second else first + 1] = 0.0
        if second:
            return Draw(panel, OnePair(earlier=first + 1, later=second[0] + 1), truths)
        return Draw(panel, OneArm(code=first + 1), truths)
