"""Designs made of the user's own data: the real treatment's shape, moved onto untreated cells."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
import pydantic

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.panel import Panel
from panelweave.core.parallel import stream
from panelweave.core.resample import Groups, cast
from panelweave.estimands.averages import Att
from panelweave.numerics.arrays import Index
from panelweave.pipeline.spells import Spells
from panelweave.studies.design import Design, Draw
from panelweave.studies.matching import Matching

Rows = tuple[int, ...]
_FEWEST_CONTROLS = 3
_MOST_CASES_TO_LIST = 10_000
_ENOUGH_CASES = 10


class Observed(Design):
    """The data as they are, so that the real fits are run and stored like any others."""

    name = "observed"

    panel: Any = pydantic.Field(description="The data.")

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.panel, Att(), np.zeros(1))


class BacktestDesign(Design):
    """Untreated cells are hidden as if treated, so the true effect is zero."""

    panel: Any = pydantic.Field(description="The data, without their treated outcomes.")
    seed: int = pydantic.Field(description="Fixes the order of the cases.")

    @abstractmethod
    def cases(self) -> int:
        """How many distinct backtests there are."""

    @abstractmethod
    def stage(self, case: int | None, rng: np.random.Generator) -> Panel:
        """The panel of one case, or of any if there are too many to number."""

    @abstractmethod
    def notes(self) -> list[str]:
        """How the backtests differ from the real treatment."""

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_numbered(rng, int(rng.integers(_MOST_CASES_TO_LIST)))

    def draw_numbered(self, rng: np.random.Generator, replication: int) -> Draw:
        cases, case = self.cases(), None
        if cases <= _MOST_CASES_TO_LIST:
            case = int(stream(self.seed, self.name).permutation(cases)[replication % cases])
        return Draw(self.stage(case, rng), Att(), np.zeros(1))


class PlaceboUnits(BacktestDesign):
    """Controls, or whole clusters of them, take the treated units' dates and weights."""

    name = "placebo_units"
    format_1: ClassVar[Mapping[str, Any]] = {"match": False}

    match: bool = pydantic.Field(True, description="Cast controls that are like the treated.")

    @functools.cached_property
    def _matching(self) -> Matching:
        controls, roles, _ = self._groups
        if not self.match or len(controls) < _FEWEST_CONTROLS:
            return Matching(np.arange(len(controls)))
        return Matching.of(self.panel, controls, roles)

    @functools.cached_property
    def _groups(self) -> tuple[list[Index], list[Index], int]:
        """The groups that play, the groups that are played, and how many are really treated."""
        panel: Panel = self.panel
        sides, codes = (panel.pattern.controls, panel.pattern.treated), panel.clusters
        if codes is not None and np.isin(codes[sides[1]], codes[sides[0]]).any():
            panel = attrs.evolve(panel, clusters=None)
        controls, treated = (Groups.of(panel, rows).members() for rows in sides)
        count = len(treated)
        if 2 * count >= len(controls):
            share = round(len(controls) * count / (count + len(controls)))
            count = max(min(share, (len(controls) - 1) // 2), 1)
        # The treated are in order of adoption, so an even spread keeps the staircase.
        kept = ((np.arange(count) + 0.5) * len(treated) / count).astype(int)
        return controls, [treated[place] for place in kept], len(treated)

    def _ordered(self, roles: list[Index]) -> bool:
        """Whether it matters who plays whom."""
        rows = np.concatenate(roles)
        parts = np.column_stack([self.panel.pattern.arms[0, rows], self.panel.weights[rows]])
        return bool((parts != parts[0]).any())

    def cases(self) -> int:
        controls, roles, _ = self._groups
        if len(controls) < _FEWEST_CONTROLS:
            return 0
        count = math.perm if self._ordered(roles) else math.comb
        return count(len(self._matching.pool), len(roles))

    def stage(self, case: int | None, rng: np.random.Generator) -> Panel:
        controls, roles, _ = self._groups
        pool = self._matching.pool
        if case is None:
            chosen = rng.choice(pool, len(roles), replace=False).tolist()
        else:
            every = itertools.permutations if self._ordered(roles) else itertools.combinations
            chosen = next(itertools.islice(every(pool, len(roles)), case, None))
        rows = np.concatenate(controls)
        places = np.split(np.arange(len(rows)), np.cumsum([len(each) for each in controls])[:-1])
        actors = [places[each] for each in chosen]
        parts = [np.resize(role, len(group)) for role, group in zip(roles, actors, strict=True)]
        staged = cast(self.panel, rows, np.concatenate(actors), np.concatenate(parts))
        return self._matching.dressed(staged)

    def notes(self) -> list[str]:
        controls, roles, treated = self._groups
        notes = self._matching.notes(len(controls))
        if len(roles) == treated:
            return notes
        return [
            f"There are only {len(controls)} controls for {treated} treated, so each backtest "
            f"treats {len(roles)} of the controls. Its errors, and the detectable effect, tend to "
            "be larger than those of the real fit.",
            *notes,
        ]


class PlaceboPeriods(BacktestDesign):
    """The treated units adopt some periods early, and the panel ends as many periods early."""

    name = "placebo_periods"

    @functools.cached_property
    def _onset(self) -> Index:
        """From this column on, a unit's outcomes may hold an effect."""
        return Spells.of(self.panel.pattern).onset

    @functools.cached_property
    def _stop(self) -> int:
        """The column after the last treated one."""
        return int(self.panel.pattern.arms[0].any(axis=0).nonzero()[0][-1]) + 1

    def _shifts(self) -> range:
        """Shifts that leave the typical unit a third of its history, at full length if any do."""
        history = int(np.median(self._onset[self.panel.pattern.treated]))
        most, exposure = history - max(2, history // 3), self._stop - history
        least = 1 + self.panel.labels.anticipation
        return range(exposure if most - exposure + 1 >= _FEWEST_CONTROLS else least, most + 1)

    def cases(self) -> int:
        return len(self._shifts())

    def stage(self, case: int | None, rng: np.random.Generator) -> Panel:
        panel: Panel = self.panel
        pattern, shifts = panel.pattern, self._shifts()
        shift = shifts[int(rng.integers(len(shifts))) if case is None else case]
        end = min(self._stop - shift, int(self._onset[pattern.treated].max()))
        past = panel.during(np.arange(end))
        arms, outcomes = past.pattern.arms.copy(), past.outcomes.copy()
        arms[0] = pattern.arms[0, :, shift : shift + end]
        # Cells that may hold a real effect have no known truth, and leave the average.
        outcomes[0][np.arange(end) >= self._onset[:, None]] = np.nan
        early = past.with_arms(arms).with_outcomes(outcomes)
        early = early.take((self._onset - shift >= 2).nonzero()[0])
        return early.with_outcomes(early.outcomes)

    def notes(self) -> list[str]:
        pattern, shifts = self.panel.pattern, self._shifts()
        dates = self._onset[pattern.treated]
        notes = [
            f"The backtests move the treatment {shifts[0]} to {counted(shifts[-1], 'period')} "
            "earlier. They have less history than the real fit, and they overlap, so the Monte "
            "Carlo errors and p-values are optimistic."
        ]
        if shifts[0] < self._stop - dates.min():
            notes.append(
                "The history is too short to hide as many periods as were treated. Errors grow "
                "with the horizon, so the detectable effect may be understated."
            )
        if (np.diff(pattern.labels.calendar.steps[dates.min() - 1 : self._stop]) > 1).any():
            notes.append(
                "The calendar has a gap at or after the treatment, which the backtests do not "
                "have to bridge, so their errors may be far too small."
            )
        if early := int((dates - shifts[-1] < 2).sum()):
            notes.append(f"Up to {counted(early, 'early adopter')} had to leave a backtest.")
        return notes


class Trial(NamedTuple):
    """Some rows, treated for `duration` periods from the column `start`."""

    rows: Rows
    start: int
    duration: int

    def of(self, history: Panel) -> Panel:
        """The history up to the trial's end, under its treatment."""
        past = history.during(np.arange(self.start + self.duration))
        arms = np.zeros(past.y.shape, bool)
        arms[self.rows, self.start :] = True
        return past.with_arms(arms).with_outcomes(past.outcomes)


class Trials(Design):
    """Given units are treated in given windows of an untreated history."""

    name = "trials"

    panel: Any = pydantic.Field(description="The history.")
    trials: Any = pydantic.Field(description="One for each replication.")

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_numbered(rng, int(rng.integers(len(self.trials))))

    def draw_numbered(self, rng: np.random.Generator, replication: int) -> Draw:
        return Draw(self.trials[replication % len(self.trials)].of(self.panel), Att(), np.zeros(1))


def blinded(panel: Panel) -> Panel:
    """The panel with zeros for its treated outcomes, so that nothing after this can use them."""
    touched = np.broadcast_to(panel.pattern.arms != 0, panel.outcomes.shape).copy()
    # An effect may come before the treatment, and outlast it.
    touched[0] = np.arange(panel.pattern.periods) >= Spells.of(panel.pattern).onset[:, None]
    hidden = touched & np.isfinite(panel.outcomes)
    return attrs.evolve(panel, outcomes=np.where(hidden, 0.0, panel.outcomes), notes=())


def choose_backtest(panel: Panel, how: str, seed: int, *, match: bool = True) -> BacktestDesign:
    """The backtest that was asked for. `auto` prefers other units, given enough of them."""
    if not len(panel.pattern.treated):
        raise PanelweaveError(
            "No unit is treated, so there is no shape to backtest. Give `treatment` or `adoption`; "
            "to choose units for an experiment, use `plan`."
        )
    units = PlaceboUnits(panel=panel, seed=seed, match=match)
    periods = PlaceboPeriods(panel=panel, seed=seed)
    both: dict[str, BacktestDesign] = {"units": units, "periods": periods}
    options = [each for name, each in both.items() if how in (name, "auto")]
    if panel.labels.simultaneous:
        options = [each for each in options if each is units]
    best = max(options, key=lambda each: min(each.cases(), _ENOUGH_CASES), default=None)
    if best is None or best.cases() < 2:
        raise PanelweaveError(
            f'There is too little untreated data to backtest. `backtest = "units"` needs '
            f"{_FEWEST_CONTROLS} never-treated donors, or clusters of them, and "
            '`backtest = "periods"` needs 4 periods before treatment.'
        )
    return best
