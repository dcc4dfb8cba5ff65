"""Chooses sets, and rehearses both the choice and the test in past windows.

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
from panelweave.estimands.interface import ratio
from panelweave.numerics.arrays import Floats, Index
from panelweave.studies.backtests import Rows, Trial, Trials
from panelweave.studies.config import PlanConfig
from panelweave.studies.entries import DesignEntry, Heading, MethodEntry
from panelweave.studies.planning.limits import Limits
from panelweave.studies.planning.outlook import Outlook
from panelweave.studies.planning.search import Tracking, best_sets, in_percent
from panelweave.studies.power import margins
from panelweave.studies.runner import Cell, run_cells
from panelweave.variances.auto import NoVariance
from panelweave.variances.interface import VarianceEstimator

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

    def outlooks(self, first: Index, duration: int) -> tuple[list[Outlook | None], Cell]:
        """The best sets of the size of `first`, and the runs of their tests."""
        panel, config, end = self.panel, self.config, self.panel.pattern.periods
        starts = window_starts(end, duration, config.windows)
        picks = self.picks(first, duration, [*starts, end])
        trials = [Trial(rows, start, duration) for rows in picks[end] for start in starts]
        tests, cell = self._run("chosen", trials, config.variance)
        tests["margin"] = margins(tests, config.alternative) / tests["scale"]
        trials = [Trial(rows, start, duration) for start in starts for rows in picks[start]]
        earlier, _ = self._run("earlier picks", trials, NoVariance())
        levels = {rows: baseline(panel, Trial(rows, end, duration)) for rows in picks[end]}
        return [Outlook.of(*each, tests, earlier, panel, config) for each in levels.items()], cell

    def picks(self, first: Index, duration: int, dates: list[int]) -> dict[int, list[Rows]]:
        """At each date, the best sets by what was known then."""
        top, shortlists = self.config.top, {}
        with single_threaded(), progress_bar("search", len(dates), True) as advance:
            for date in dates:
                tracking = Tracking.of(self.panel, self.limits, date)
                rng = stream(self.config.seed, "search", len(first), date)
                most = top + max(top, _SPARE_SETS)
                groups, errors = best_sets(tracking, self.limits, first, most, rng)
                shortlists[date] = [*map(self.limits.rows, groups)], errors
                advance(1)
        trials = {
            date: [
                Trial(rows, start, duration)
                for rows in sets
                for start in window_starts(date, duration, _WINDOWS_TO_CHOOSE)
            ]
            for date, (sets, _) in shortlists.items()
            if len(sets) > top
        }
        if every := list(dict.fromkeys(itertools.chain(*trials.values()))):
            found, _ = self._run("choosing", every, NoVariance())
            missed = dict(zip(every, found["estimate"] / found["scale"], strict=True))
        picks = {}
        for date, (sets, errors) in shortlists.items():
            if own := trials.get(date):
                errors = errors * _penalty(np.reshape([missed[t] for t in own], (len(sets), -1)))
            picks[date] = [sets[place] for place in np.argsort(errors, kind="stable")[:top]]
        return picks

    def _run(
        self, label: str, trials: list[Trial], variance: VarianceEstimator
    ) -> tuple[pd.DataFrame, Cell]:
        """A row for each trial. `scale` is what its error is judged against."""
        config = self.config
        design = DesignEntry(Heading(label=label), Trials(panel=self.panel, trials=trials))
        entry = MethodEntry(Heading(label=config.method.name), config.method, variance)
        ((cell,),) = run_cells([design], [entry], len(trials), config, self.folder, self.scheduler)
        if all(cell.reasons):
            raise PanelweaveError(f"No backtest could be fitted. {cell.reasons[-1]}")
        found = pd.DataFrame(trials).assign(
            **{name: cell[name] for name in ("estimate", "lower", "upper")},
            baseline=[baseline(self.panel, trial) for trial in trials],
        )
        scale = found["baseline"].where(lambda each: each > 0) if in_percent(self.panel) else 1.0
        return found.assign(scale=scale), cell


def _penalty(errors: Floats) -> Floats:
    """From the method's own (sets, windows) errors, how much worse each is than the typical set.

    A few windows cannot tell the good sets apart, so only those that do clearly worse lose.
    """
    sizes = pd.DataFrame(errors**2).mean(axis=1) ** 0.5
    if not sizes.median() > 0:
        return np.ones(len(errors))
    return np.asarray((sizes / (_CLEARLY_WORSE * sizes.median())).clip(lower=1).fillna(np.inf))
