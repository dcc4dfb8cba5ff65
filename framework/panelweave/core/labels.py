"""The names of a panel's units, periods, arms and columns, and the outcome's scale."""

import datetime
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.errors import PanelweaveError, suggest
from panelweave.numerics.arrays import Floats, Names


@attrs.frozen(eq=False)
class Labels:
    """Names, shared by a panel and all its resamples. Unit arrays are indexed by unit id.

    `attributes` holds the unit-level columns that estimands asked for. With `simultaneous`,
    the first half of the columns are the periods under control, and the second half the same
    periods under each unit's other arm. `transform` names the function that the outcomes went
    through, and `anticipation` counts the periods before adoption in which units already react.
    Under a transform, `sizes` are the units' typical untreated outcomes in the user's units.
    `baseline`, `predictors`, `spend` and `denominator` name the Panel's arrays of those roles.
    """

    units: Names
    calendar: Calendar
    arms: tuple[Any, ...] = ("control", "treated")
    outcomes: tuple[str, ...] = ("outcome",)
    covariates: tuple[str, ...] = ()
    attributes: Mapping[str, Names] = attrs.field(factory=dict)
    simultaneous: bool = False
    transform: str | None = None
    anticipation: int = 0
    sizes: Floats | None = None
    baseline: tuple[str, ...] = ()
    predictors: tuple[str, ...] = ()
    spend: str | None = None
    denominator: str | None = None

    @property
    def periods(self) -> Names:
        return self.calendar.labels

    def natural(self, outcomes: Floats) -> Floats:
        """Outcomes in the user's units: the inverse of `transform`."""
        if self.transform is None:
            return outcomes
        with np.errstate(over="ignore"):
            return np.exp(outcomes) if self.transform == "log" else np.expm1(outcomes)


def label_text(label: Any) -> str:
    """A label as a config key spells it: 1989.0 is '1989', and midnight is left off a date."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.datetime):
        return label.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(label)


def label_vector(values: Mapping[str, float], labels: Names, what: str) -> Floats:
    """Numbers keyed by label, as a vector over `labels` with zero for the rest."""
    places = {label_text(label): place for place, label in enumerate(labels)}
    vector = np.zeros(len(labels))
    for label, value in values.items():
        if label not in places:
            raise PanelweaveError(f"{what}: {label!r} is not in the data. {suggest(label, places)}")
        vector[places[label]] = value
    return vector
