"""Chooses sets, and rehearses both the choice and the test in past windows.

Sets are chosen on the whole history, so their own backtests flatter them. The choice is therefore
made again at the start of each window, from what was known then. The errors of those earlier
picks, in the window that they had not seen, are the ones to expect.
"""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.estimand import ratio
from panelweave.core.panel import Panel
from panelweave.core.parallel import progress_bar, single_threaded, stream
from panelweave.core.variance import VarianceEstimator
from panelweave.fitting.choosing import NoVariance
from panelweave.numerics.arrays import Floats, Index
from panelweave.studies.backtests import Trial, Trials
from panelweave.studies.config import PlanConfig
from panelweave.studies.entries import DesignEntry, Heading, MethodEntry
from panelweave.studies.planning.limits import Limits
from panelweave.studies.planning.search import Tracking, best_sets, in_percent
from panelweave.studies.runner import Cell, run_cells

LEAST_HISTORY = 3
_WINDOWS_TO_CHOOSE = 4
_SPARE_SETS = 10
_CLEARLY_WORSE = 1.5


def window_starts(periods: int, duration: int, most: int) -> list[int]:
    """Up to `most` windows spread over the later part of a history, the last at its end."""
    last = periods - duration
    first = max(LEAST_HISTORY, periods // 3, min(periods // 2, periods - 3 * duration))
    return sorted({round(each) for each in np.linspace(last, first, most)}) if first <= last else []


def baseline(panel: Panel, trial: Trial) -> float:
    """The set's mean outcome shortly before a trial, in the user's units and with its weights."""
    since = max(trial.start - max(trial.duration, trial.start // 8), 0)
    cells = panel.labels.natural(panel.y[trial.rows, since : trial.start])
    weights = panel.weights[list(trial.rows)]
    return float(ratio(weights @ np.nansum(cells, axis=1), weights @ np.isfinite(cells).sum(1)))


@attrs.frozen(eq=False)
class Rehearsals:
    """The backtests of one plan. They run, and are stored, like those of a comparison."""

    panel: Panel
    config: PlanConfig
    limits: Limits
    folder: Path | None
    scheduler: Any

    def run(
        self, label: str, trials: Iterable[Trial], variance: VarianceEstimator | None = None
    ) -> tuple[pd.DataFrame, Cell]:
        """A row for each distinct trial. `scale` is what its errors are judged against."""
        config, distinct = self.config, list(dict.fromkeys(trials))
        design = DesignEntry(Heading(label=label), Trials(panel=self.panel, trials=distinct))
        entry = MethodEntry(
            Heading(label=config.method.name), config.method, variance or NoVariance()
        )
        ((cell,),) = run_cells(
            [design], [entry], len(distinct), config, self.folder, self.scheduler
        )
        if all(cell.reasons):
            raise PanelweaveError(f"No backtest could be fitted. {cell.reasons[-1]}")
        found = pd.DataFrame(distinct).assign(
            **{name: cell[name] for name in ("estimate", "lower", "upper")},
            baseline=[baseline(self.panel, trial) for trial in distinct],
        )
        scale = found["baseline"].where(lambda each: each > 0) if in_percent(self.panel) else 1.0
        return found.assign(scale=scale), cell

    def picks(self, firsts: dict[int, Index]) -> dict[int, list[Trial]]:
        """For each size, the best sets for each duration and start, the history's end included."""
        config, end = self.config, self.panel.pattern.periods
        cuts = [
            (start, duration)
            for duration in config.duration
            for start in (*window_starts(end, duration, config.windows), end)
        ]
        shortlists = self._shortlists(firsts, {start for start, _ in cuts})
        contests = {
            (size, start, duration): [
                [
                    Trial(rows, at, duration)
                    for at in window_starts(start, duration, _WINDOWS_TO_CHOOSE)
                ]
                for rows in shortlists[size, start][0]
            ]
            for size, (start, duration) in itertools.product(firsts, cuts)
            if len(shortlists[size, start][0]) > config.top
        }
        errors: dict[Any, float] = {}
        if trials := [trial for each in contests.values() for own in each for trial in own]:
            found, _ = self.run("choosing", trials)
            errors = dict(
                zip(dict.fromkeys(trials), found["estimate"] / found["scale"], strict=True)
            )
        picked: dict[int, list[Trial]] = {size: [] for size in firsts}
        for size, (start, duration) in itertools.product(firsts, cuts):
            sets, scores = shortlists[size, start]
            if contest := contests.get((size, start, duration)):
                scores = scores * _penalty(np.array([[errors[t] for t in own] for own in contest]))
            best = np.argsort(scores, kind="stable")[: config.top]
            picked[size] += [Trial(sets[place], start, duration) for place in best]
        return picked

    def _shortlists(
        self, firsts: dict[int, Index], starts: set[int]
    ) -> dict[tuple[int, int], tuple[list[tuple[int, ...]], Floats]]:
        """By size and start, the sets that were tracked best until then, and their errors."""
        found, most = {}, self.config.top + max(self.config.top, _SPARE_SETS)
        with single_threaded(), progress_bar("search", len(starts), True) as advance:
            for start in starts:
                tracking = Tracking.of(self.panel, self.limits, start)
                for size, first in firsts.items():
                    rng = stream(self.config.seed, "search", size, start)
                    sets, errors = best_sets(tracking, self.limits, first, most, rng)
                    found[size, start] = [*map(self.limits.rows, sets)], errors
                advance(1)
        return found


def _penalty(errors: Floats) -> Floats:
    """From the method's own (sets, windows) errors, how much worse each is than the typical set.

    A few windows cannot tell the good sets apart, so only those that do clearly worse lose.
    """
    known = np.isfinite(errors)
    sizes = np.sqrt(ratio(np.nansum(errors**2, axis=1), known.sum(axis=1)))
    if not np.nansum(sizes):
        return np.ones(len(errors))
    typical = max(np.nanmedian(sizes), 1e-9 * np.nanmax(sizes))
    return np.where(np.isnan(sizes), np.inf, np.maximum(sizes / (_CLEARLY_WORSE * typical), 1.0))
