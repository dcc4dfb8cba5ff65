"""When each unit's treatment is felt: anticipation, its first spell, and the time after it.

A method expects treatment to start at once and to stay on. Each `Stage` is a part of the panel
in which that is true.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from panelweave.core.errors import counted, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Panel, Pattern
from panelweave.numerics.arrays import Flags, Index
from panelweave.parts.component import offering
from panelweave.parts.reducer import ReducerTrait
from panelweave.resampling.earlier_starts import onsets


@attrs.frozen(eq=False)
class Stage:
    """The `rows` x `columns` on which to fit the rows that are `wanted` (N,).

    A stage with `margins` serves the periods around their spell, and not the spell itself.
    `key` means the same in a resampled panel.
    """

    key: tuple[int, ...]
    wanted: Flags
    rows: Index
    columns: Index
    margins: bool


@attrs.frozen(eq=False)
class Spells:
    """Four columns for each unit, in order, and T where there is none.

    A unit may react from `onset`, is treated from `start` to just before `stop`, and is treated
    again from `restart`.
    """

    pattern: Pattern
    onset: Index
    start: Index
    stop: Index
    restart: Index

    @classmethod
    def of(cls, pattern: Pattern, *, ending: bool = True) -> Spells:
        """Without `ending`, a spell runs to the last period whatever happens in it."""
        periods, start = pattern.periods, pattern.adoption
        stop = restart = np.full(len(start), periods)
        if ending and pattern.reverses:
            untreated, columns = pattern.untreated(), np.arange(periods)
            stop = np.where(untreated & (columns > start[:, None]), columns, periods).min(axis=1)
            restart = np.where(~untreated & (columns > stop[:, None]), columns, periods).min(axis=1)
        return cls(pattern, onsets(pattern), start, stop, restart)

    @property
    def plain(self) -> bool:
        """Whether a method can take the panel as it is."""
        return bool((self.onset == self.start).all() and self.stop.min() == self.pattern.periods)

    def stages(self, margins: bool) -> Iterator[Stage]:
        """One for each period in which spells stop, then any for the margins.

        Each ends where its rows do. Other units take part if they are untouched until then.
        """
        treated, periods = self.start < self.pattern.periods, self.pattern.periods
        for stop in np.unique(self.stop[treated]).tolist():
            wanted, columns = treated & (self.stop == stop), np.arange(stop)
            if np.ptp(self.start[wanted]) == 0:
                first = wanted.argmax()
                columns = np.r_[: self.onset[first], self.start[first] : stop]
            yield Stage((stop,), wanted, self._with(wanted, stop), columns, False)
        around = treated & margins & ((self.onset < self.start) | (self.stop < self.restart))
        for key in np.unique((self.stop * (periods + 1) + self.restart)[around]).tolist():
            stop, end = divmod(key, periods + 1)
            wanted = treated & (self.stop == stop) & (self.restart == end)
            yield Stage((stop, end), wanted, self._with(wanted, end), np.arange(end), True)

    def _with(self, wanted: Flags, end: int) -> Index:
        return (wanted | (self.onset >= end)).nonzero()[0]

    def absorbing(self, panel: Panel) -> Panel:
        """The panel in which anticipation counts as treatment, and a first spell never ends."""
        old, columns = self.pattern, np.arange(self.pattern.periods)
        nearest = np.minimum(np.maximum(columns, self.start[:, None]), self.stop[:, None] - 1)
        arms = old.arms.copy()
        arms[0] = np.take_along_axis(arms[0], nearest, 1) * (columns >= self.onset[:, None])
        if old.reverses and old.labels.anticipation:
            # Later spells are left in for a method that takes them, and are anticipated too.
            steps = old.labels.calendar.steps
            for column in columns:
                soon = (steps > steps[column]) & (steps <= steps[column] + old.labels.anticipation)
                coming = old.arms[0][:, soon].max(axis=1, initial=0)
                arms[0, :, column] = np.where(arms[0, :, column], arms[0, :, column], coming)
        labels = attrs.evolve(old.labels, anticipation=0)
        return attrs.evolve(panel, pattern=Pattern.of(arms, old.eligible, old.ids, labels))

    def notes(self) -> Iterator[str]:
        """What the spells leave out."""
        pattern = self.pattern
        if (ended := self.stop < pattern.periods).any():
            ends = listing(map(label_text, pattern.labels.periods[np.unique(self.stop[ended]) - 1]))
            yield Note(
                "treatment_ends",
                f"Treatment ends for {pattern.name(ended)}, after {ends}. Their later periods are "
                "left out of the averages, and they are no donors from their start on; `event` "
                "and `period` show whether the effect lasts.",
            )
        if (again := self.restart < pattern.periods).any():
            later = ~pattern.untreated() & (np.arange(pattern.periods) >= self.restart[:, None])
            yield Note(
                "later_spells_left_out",
                f"Only each unit's first spell of treatment is estimated. Left out: "
                f"{counted(int(later.sum()), 'later treated cell')} of {pattern.name(again)}. "
                "For every spell, set `reducer` to: "
                f"{offering('reducer', ReducerTrait.REVERSAL)}.",
            )
        if (self.onset < self.start).any():
            yield Note(
                "anticipation_left_out",
                f"Left out of the fit and the averages, for anticipation: "
                f"{counted(pattern.labels.anticipation, 'period')} before each adoption. `event` "
                "shows what happened then.",
            )


def cut(absorbing: Panel, stage: Stage) -> Panel:
    """The panel of a stage, from the one that `Spells.absorbing` gives."""
    part = absorbing.take(stage.rows).during(stage.columns)
    return part.with_outcomes(part.outcomes)
