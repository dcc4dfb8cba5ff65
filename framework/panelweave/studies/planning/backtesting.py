"""Chooses sets, and backtests both the choice and the test in past windows.

Sets are chosen on the whole history, so their own backtests flatter them. The choice is therefore
made again at the start of each window, from what was known then. The errors of those earlier
picks, in the window that they had not seen, are the ones to expect.
"""

import itertools
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.parallel import single_threaded, stream
from panelweave.core.progress import progress_bar
from panelweave.numerics.arrays import Floats, Index
from panelweave.resampling.noise import root_mean_square
from panelweave.studies.entries import DesignEntry, Heading, MethodEntry
from panelweave.studies.planning.arm_search import best_designs
from panelweave.studies.planning.config import PlanConfig
from panelweave.studies.planning.constraints import Constraints
from panelweave.studies.planning.expected_power import ExpectedPower, Recommendation
from panelweave.studies.planning.search import Tracking, best_sets, in_percent
from panelweave.studies.planning.windows import (
    Assignment,
    Contrast,
    Window,
    Windows,
    window_starts,
)
from panelweave.studies.power import margins
from panelweave.studies.runner import Cell, run_cells
from panelweave.variances.auto import NoVariance
from panelweave.variances.interface import VarianceEstimator

_WINDOWS_TO_CHOOSE = 4
_SPARE_SETS = 10
_CLEARLY_WORSE = 1.5
_EARLIER_DESIGNS = 5
"""With several arms, at least so many picks of each earlier date show the errors to expect."""


@attrs.frozen(eq=False)
class Backtester:
    """The backtests of one plan. They run, and are stored, like those of a comparison."""

    panel: Panel
    config: PlanConfig
    constraints: Constraints
    folder: Path | None
    scheduler: Any

    def recommend(self, first: Index, duration: int) -> tuple[list[Recommendation | None], Cell]:
        """The best assignments of as many groups as `first`, and the runs of their tests.

        An assignment whose tests never gave an interval is None.
        """
        config, end = self.config, self.panel.pattern.periods
        picks = self.picks(first, duration, [*window_starts(end, duration, config.windows), end])
        effects, cell = self._expected(picks, duration, self._contrasts(1), config.level)
        differences: dict[Any, Any] = {}
        if pairs := self._contrasts(2):
            # The analysis adjusts the intervals for the number of pairs in the same way.
            differences, _ = self._expected(
                picks, duration, pairs, config.level ** (1 / len(pairs))
            )
        return [
            Recommendation.of(assignment, effects[assignment], differences.get(assignment, {}))
            for assignment in effects
        ], cell

    def picks(self, first: Index, duration: int, dates: list[int]) -> dict[int, list[Assignment]]:
        """At each date, the best assignments by what was known then."""
        top = self.config.top if self.config.arms == 1 else max(self.config.top, _EARLIER_DESIGNS)
        shortlists = {}
        with single_threaded(), progress_bar("search", len(dates), True) as advance:
            for date in dates:
                shortlists[date] = self._search(first, date, top + max(top, _SPARE_SETS))
                advance(1)
        contrasts = self._contrasts(2) or self._contrasts(1)
        windows = {
            date: [
                Window(assignment, contrast, start, duration)
                for assignment in assignments
                for start, contrast in zip(
                    window_starts(date, duration, _WINDOWS_TO_CHOOSE), itertools.cycle(contrasts)
                )
            ]
            for date, (assignments, _) in shortlists.items()
            if len(assignments) > top
        }
        if distinct := list(dict.fromkeys(itertools.chain(*windows.values()))):
            runs, _ = self._run("choosing", distinct, NoVariance(), self.config.level)
            missed = dict(zip(distinct, runs["estimate"] / runs["scale"], strict=True))
        picks = {}
        for date, (assignments, errors) in shortlists.items():
            if misses := [missed[window] for window in windows.get(date, ())]:
                errors = errors * _penalty(np.reshape(misses, (len(assignments), -1)))
            picks[date] = [assignments[place] for place in np.argsort(errors, kind="stable")[:top]]
        return picks

    def _contrasts(self, arms: int) -> list[Contrast]:
        return list(itertools.combinations(range(self.config.arms), arms))

    def _search(self, first: Index, date: int, most: int) -> tuple[list[Assignment], Floats]:
        """The best tracked assignments by the periods before a date, and their tracking errors."""
        constraints, arms = self.constraints, self.config.arms
        tracking = Tracking.of(self.panel, constraints, date)
        rng = stream(self.config.seed, "search", len(first), date)
        if arms == 1:
            sets, errors = best_sets(tracking, constraints, first, most, rng)
            designs = sets[:, None]
        else:
            designs, errors = best_designs(tracking, constraints, first, arms, most, rng)
        return [tuple(map(constraints.rows, design)) for design in designs], errors

    def _expected(
        self,
        picks: dict[int, list[Assignment]],
        duration: int,
        contrasts: list[Contrast],
        level: float,
    ) -> tuple[dict[Assignment, dict[Contrast, ExpectedPower | None]], Cell]:
        """What to expect of the tests of some contrasts, under the last date's picks."""
        config, (*starts, end) = self.config, picks
        chosen = picks[end][: config.top]
        windows = [
            Window(assignment, contrast, start, duration)
            for assignment, contrast, start in itertools.product(chosen, contrasts, starts)
        ]
        tests, cell = self._run("chosen", windows, config.variance, level)
        tests["margin"] = margins(tests, config.alternative) / tests["scale"]
        windows = [
            Window(assignment, contrast, start, duration)
            for start in starts
            for assignment, contrast in itertools.product(picks[start], contrasts)
        ]
        earlier, _ = self._run("earlier picks", windows, NoVariance(), level)
        expected = {
            assignment: {
                contrast: ExpectedPower.of(
                    Window(assignment, contrast, end, duration), tests, earlier, self.panel, config
                )
                for contrast in contrasts
            }
            for assignment in chosen
        }
        return expected, cell

    def _run(
        self, label: str, windows: list[Window], variance: VarianceEstimator, level: float
    ) -> tuple[pd.DataFrame, Cell]:
        """A row for each window. `scale` is what its error is judged against."""
        config = self.config.model_copy(update={"level": level})
        design = DesignEntry(Heading(label=label), Windows(panel=self.panel, windows=windows))
        entry = MethodEntry(Heading(label=config.method.name), config.method, variance)
        ((cell,),) = run_cells([design], [entry], len(windows), config, self.folder, self.scheduler)
        if all(cell.reasons):
            raise PanelweaveError(f"No backtest could be fitted. {cell.reasons[-1]}")
        runs = pd.DataFrame(windows).assign(
            **{name: cell[name] for name in ("estimate", "lower", "upper")},
            baseline=[window.baseline(self.panel) for window in windows],
        )
        scale = runs["baseline"].where(runs["baseline"] > 0) if in_percent(self.panel) else 1.0
        return runs.assign(scale=scale), cell


def _penalty(errors: Floats) -> Floats:
    """From the method's own (sets, windows) errors, how much worse each is than the typical set.

    A few windows cannot tell the good sets apart, so only those that do clearly worse lose.
    """
    sizes = pd.Series(root_mean_square(errors))
    if not sizes.median() > 0:
        return np.ones(len(errors))
    return np.asarray((sizes / (_CLEARLY_WORSE * sizes.median())).clip(lower=1).fillna(np.inf))
