"""Past windows of an untreated history, in which chosen units are treated on paper."""

import functools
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


class ArmContrast(Arm):
    """One row of `arm` or of `arm_difference`, since a run records a single estimate."""

    contrast: Contrast

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        by_arm = super().define(panel, counterfactual)
        return attrs.evolve(by_arm, finish=functools.partial(_contrasted, self.contrast))

    def traits(self) -> frozenset[str]:
        compares = {EstimandTrait.COMPARES} if len(self.contrast) == 2 else set()
        return self.offers | {EstimandTrait.DERIVED} | compares


def _contrasted(contrast: Contrast, means: Floats) -> Floats:
    effects = means[..., np.add(contrast, 1)]
    return np.diff(effects) if len(contrast) == 2 else effects


class Windows(Design):
    """Given units are treated in given windows of an untreated history."""

    name = "trials"

    panel: Any = pydantic.Field(description="The history.")
    windows: Any = pydantic.Field(description="One for each replication.")

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_numbered(rng, int(rng.integers(len(self.windows))))

    def draw_numbered(self, rng: np.random.Generator, replication: int) -> Draw:
        window: Window = self.windows[replication % len(self.windows)]
        if len(window.assignment) == 1:
            return Draw(window.of(self.panel), Att(), np.zeros(1))
        truths = np.full(len(self.panel.labels.arms), np.nan)
        truths[0] = 0.0
        return Draw(window.of(self.panel), ArmContrast(contrast=window.contrast), truths)
