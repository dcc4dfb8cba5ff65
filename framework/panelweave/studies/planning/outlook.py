"""What to expect of a chosen set: its errors, its power and its detectable effect."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Floats
from panelweave.studies.backtests import Trial
from panelweave.studies.config import PlanConfig
from panelweave.studies.planning.rehearsals import baseline
from panelweave.studies.planning.search import in_percent
from panelweave.studies.power import Power, margins


@attrs.frozen(eq=False)
class Outlook:
    """One set for one duration, with its `own` backtests and those of the `earlier` picks.

    The test sees an effect as a part of the `baseline`, or in logs under a `transform`, or else
    as it is. `power` and `least`, the detectable effect, are in those terms.
    """

    rows: tuple[int, ...]
    duration: int
    own: pd.DataFrame
    earlier: pd.DataFrame
    power: Power
    least: float
    baseline: float
    transform: str | None
    relative: bool

    def amounts(self, effects: Floats) -> Floats:
        """Effects as the test sees them, in the user's units for one treated cell."""
        if self.transform is None:
            return effects * (self.baseline if self.relative else 1.0)
        with np.errstate(over="ignore"):
            return np.expm1(effects) * (self.baseline + (self.transform == "log1p"))

    def percents(self, effects: Floats) -> Floats:
        positive = (self.relative or self.transform is not None) and self.baseline > 0
        return self.amounts(effects) * (100 / self.baseline if positive else math.nan)

    @property
    def direction(self) -> int:
        """In logs a fall and a rise of the same percentage differ."""
        return -1 if self.power.alternative == "less" else 1

    @property
    def detectable(self) -> float:
        return abs(float(self.amounts(np.array(self.direction * self.least))))

    @property
    def percent(self) -> float:
        return abs(float(self.percents(np.array(self.direction * self.least))))

    @property
    def error_percent(self) -> float:
        """The root mean square error to expect."""
        finite = self.power.margins[np.isfinite(self.power.margins)]
        size = self.power.spread * math.sqrt(np.mean(finite**2)) if len(finite) else math.nan
        return float(self.percents(np.array(size)))

    @property
    def merit(self) -> tuple[bool, float]:
        return (True, self.detectable) if math.isnan(self.percent) else (False, self.percent)


def outlooks(
    panel: Panel, config: PlanConfig, picks: Sequence[Trial], own: pd.DataFrame, past: pd.DataFrame
) -> Iterator[Outlook]:
    """For the picks of one size that were made at the end of the history."""
    end, keys = panel.pattern.periods, list(Trial._fields)
    own = own.assign(margin=margins(own, config.alternative) / own["scale"])
    chosen = pd.DataFrame(picks)
    own = own.dropna(subset="margin").merge(chosen[chosen["start"] == end].drop(columns="start"))
    past = past.dropna(subset=["estimate", "scale"]).merge(chosen, on=keys)
    for duration in config.duration:
        tried, earlier = (each[each["duration"] == duration] for each in (own, past))
        unseen = _spread(earlier, tried)
        for rows in dict.fromkeys(tried["rows"]):
            backtests = tried[[each == rows for each in tried["rows"]]]
            starts = backtests["start"].to_numpy()
            separate = 1 + np.minimum(np.diff(starts) / duration, 1).sum()
            # A set's own record flatters it, so it counts only where it is the worse.
            spread = float(np.fmax(unseen, _spread(backtests, backtests)))
            # Picks share members, so the errors of several are worth about two a window.
            degrees = 1 + separate * min(earlier["rows"].nunique(), config.top, 2)
            power = Power(backtests["margin"].to_numpy(), spread, degrees, config.alternative)
            yield Outlook(
                rows,
                duration,
                backtests,
                earlier,
                power,
                power.detectable(config.power),
                baseline(panel, Trial(rows, end, duration)),
                panel.labels.transform,
                in_percent(panel),
            )


def _spread(errors: pd.DataFrame, tests: pd.DataFrame) -> float:
    """The root mean square of some errors, in the margins of the tests of the same windows."""
    squares = ((errors["estimate"] / errors["scale"]) ** 2).groupby(errors["start"]).mean()
    widths = (tests["margin"] ** 2).groupby(tests["start"]).mean()
    return math.sqrt((squares / widths.clip(lower=1e-300)).mean())
