"""Period labels in time order."""

import functools
import operator

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.data.labels import find, lookup


@attrs.frozen(eq=False)
class Timeline:
    calendar: Calendar
    keys: np.ndarray

    def locate(self, label):
        place = find(label, lookup(self.calendar.labels))
        return None if place is None else (place, True)


def order_periods(labels, spec, notes, row, column):
    ranks = np.arange(len(labels))
    if labels.dtype.kind == "i":
        calendar = Calendar(
            labels, labels - labels[0], None, functools.partial(operator.add, int(labels[0]))
        )
    else:
        calendar = Calendar(labels, ranks)
    return ranks, Timeline(calendar, ranks)
