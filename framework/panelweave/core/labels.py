"""The names of a panel's units, periods, arms and columns, and the outcome's scale."""

import datetime
import unicodedata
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

    Attributes
    ----------
    units, calendar, arms
        The names of the units, the periods and the arms, control first.
    outcomes, covariates, baseline, predictors, spend, denominator
        The names of the Panel's arrays of those roles.
    attributes
        The unit-level columns that estimands asked for.
    simultaneous
        Whether the first half of the columns are the periods under control, and the second half
        the same periods under each unit's other arm.
    transform, sizes
        The function that the outcomes went through; and if there is one, the units' typical
        untreated outcomes in the user's units.
    anticipation
        How many periods before adoption units already react.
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

    @property
    def transformed(self) -> bool:
        """Whether the outcomes differ from the user's column. A "logged" one is as it was given."""
        return self.transform not in (None, "logged")

    @property
    def offset(self) -> float:
        """What was added to the outcomes before their log was taken."""
        return float(self.transform == "log1p")

    def amounts(self, outcomes: Floats) -> Floats:
        """The amounts of which the outcomes are logs; without a `transform`, the outcomes."""
        if self.transform is None:
            return outcomes
        with np.errstate(over="ignore"):
            return np.expm1(outcomes) if self.offset else np.exp(outcomes)

    def natural(self, outcomes: Floats) -> Floats:
        """Outcomes in the units of the user's column."""
        return self.amounts(outcomes) if self.transformed else outcomes


def label_text(label: Any) -> str:
    """A label as a config key spells it: 1989.0 is '1989', and midnight is left off a date."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.datetime):
        return label.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(label)


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot move the cursor or change colours."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cs")
        or char in "\u202a\u202b\u202d\u202e\u2066\u2067"
        else char
        for char in text
    )


def label_vector(values: Mapping[str, float], labels: Names, what: str) -> Floats:
    """Numbers keyed by label, as a vector over `labels` with zero for the rest."""
    places = {label_text(label): place for place, label in enumerate(labels)}
    vector = np.zeros(len(labels))
    for label, value in values.items():
        if label not in places:
            raise PanelweaveError(f"{what}: {label!r} is not in the data. {suggest(label, places)}")
        vector[places[label]] = value
    return vector
