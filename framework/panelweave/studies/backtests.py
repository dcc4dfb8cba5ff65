"""Designs made of the user's own data: the real treatment's shape, moved onto untreated cells."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pydantic

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.core.parallel import stream
from panelweave.core.resample import Groups
from panelweave.estimands.averages import Att
from panelweave.numerics.arrays import Index
from panelweave.resampling.earlier_starts import affected_cells, earlier_start, onsets
from panelweave.resampling.placebos import Placebos
from panelweave.studies.design import Design, Draw
from panelweave.studies.matching import Matching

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

    match: bool = pydantic.Field(True, description="Use controls that are like the treated.")

    @functools.cached_property
    def _all_treated(self) -> Placebos:
        """Clusters play the treated whole, unless one holds both treated and controls."""
        pattern, codes = self.panel.pattern, self.panel.clusters
        mixed = codes is not None and np.isin(codes[pattern.treated], codes[pattern.controls]).any()
        return Placebos.of(self.panel, clusters=not mixed)

    @functools.cached_property
    def _placebos(self) -> Placebos:
        """The placebos for as many of the treated as leave enough controls to be donors."""
        placebos = self._all_treated
        controls, treated = len(placebos.controls), len(placebos.treated)
        if 2 * treated < controls:
            return placebos
        share = round(controls * treated / (treated + controls))
        count = max(min(share, (controls - 1) // 2), 1)
        # The treated are in order of adoption, so an even spread keeps the staircase.
        kept = ((np.arange(count) + 0.5) * treated / count).astype(int)
        rows, sizes = (
            placebos.treated.rows[placebos.treated.places(kept)],
            placebos.treated.sizes[kept],
        )
        return attrs.evolve(placebos, treated=Groups(rows, sizes.cumsum() - sizes, sizes))

    @functools.cached_property
    def _matching(self) -> Matching:
        controls, treated = self._placebos.controls, self._placebos.treated
        if not self.match or len(controls) < _FEWEST_CONTROLS:
            return Matching(np.arange(len(controls)))
        return Matching.of(self.panel, controls.members(), treated.members())

    def cases(self) -> int:
        if len(self._placebos.controls) < _FEWEST_CONTROLS:
            return 0
        count = math.comb if self._placebos.interchangeable(holes=False) else math.perm
        return count(len(self._matching.pool), len(self._placebos.treated))

    def stage(self, case: int | None, rng: np.random.Generator) -> Panel:
        placebos, pool = self._placebos, self._matching.pool
        if case is None:
            chosen = rng.choice(pool, len(placebos.treated), replace=False)
        else:
            choices = placebos.choices(pool, ordered=not placebos.interchangeable(holes=False))
            chosen = next(itertools.islice(choices, case, None))
        return self._matching.adjusted(placebos.assign(chosen).of(self.panel))

    def notes(self) -> list[str]:
        controls, played = len(self._placebos.controls), len(self._placebos.treated)
        notes = self._matching.notes(controls)
        if played == (treated := len(self._all_treated.treated)):
            return notes
        text = (
            f"There are only {controls} controls for {treated} treated, so each backtest "
            f"treats {played} of the controls. Its errors, and the detectable effect, tend to "
            "be larger than those of the real fit."
        )
        return [Note("backtests_treat_fewer", text), *notes]


class PlaceboPeriods(BacktestDesign):
    """The treated units adopt some periods early, and the panel ends as many periods early."""

    name = "placebo_periods"

    @functools.cached_property
    def _onset(self) -> Index:
        """From this column on, a unit's outcomes may hold an effect."""
        return onsets(self.panel.pattern)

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
        shifts = self._shifts()
        shift = shifts[int(rng.integers(len(shifts))) if case is None else case]
        early = earlier_start(self.panel, shift, same_length=True)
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
        return [Note("backtests_moved_earlier", text) for text in notes]


def blinded(panel: Panel) -> Panel:
    """The panel with zeros for its treated outcomes, so that nothing after this can use them."""
    hidden = affected_cells(panel) & np.isfinite(panel.outcomes)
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
    options = [design for name, design in both.items() if how in (name, "auto")]
    if panel.labels.simultaneous:
        options = [design for design in options if design is units]
    best = max(options, key=lambda design: min(design.cases(), _ENOUGH_CASES), default=None)
    if best is None or best.cases() < 2:
        raise PanelweaveError(
            f'There is too little untreated data to backtest. `backtest = "units"` needs '
            f"{_FEWEST_CONTROLS} never-treated donors, or clusters of them, and "
            '`backtest = "periods"` needs 4 periods before treatment.'
        )
    return best
