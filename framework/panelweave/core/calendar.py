"""The labels of a panel's periods and their places in calendar time."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from panelweave.numerics.arrays import Index, Names


@attrs.frozen(eq=False)
class Calendar:
    """Periods in time order.

    `steps` counts calendar steps from the first period, so 1988, 1999 are eleven apart.
    `cycle` is the number of steps in the season that the dates imply (7 for days), if any.
    `label_at` names any step, including those after the end.
    """

    labels: Names
    steps: Index
    cycle: int | None = None
    label_at: Callable[[int], Any] | None = None

    @classmethod
    def counting(cls, periods: int) -> Calendar:
        """Periods 0, 1, 2 and so on."""
        return cls(np.arange(periods), np.arange(periods), label_at=int)

    def future(self, horizon: int) -> list[Any]:
        """Labels of the `horizon` periods after the last."""
        ahead = range(1, horizon + 1)
        if self.label_at is None:
            return [f"{self.labels[-1]}+{step}" for step in ahead]
        return [self.label_at(int(self.steps[-1]) + step) for step in ahead]

    def take(self, columns: Index) -> Calendar:
        """The calendar of some of the periods."""
        return attrs.evolve(self, labels=self.labels[columns], steps=self.steps[columns])


def last_stretch(steps: Index) -> Index:
    """The longest final run of some steps that fills a third of its span, counted from zero."""
    if not len(steps):
        return steps
    first = int(np.argmax(3 * np.arange(len(steps), 0, -1) > steps[-1] - steps))
    places: Index = steps[first:] - steps[first]
    return places
