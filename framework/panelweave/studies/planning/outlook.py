"""What to expect of a chosen set: its errors, its power and its detectable effect."""

import math

import attrs
import numpy as np
import pandas as pd

from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Floats
from panelweave.studies.backtests import Rows
from panelweave.studies.config import PlanConfig
from panelweave.studies.planning.search import in_percent
from panelweave.studies.power import Power


@attrs.frozen(eq=False)
class Outlook:
    """One set for one duration, with its `own` backtests and those of the `earlier` picks.

    The test sees an effect as a part of the `baseline`, or in logs under a `transform`, or else
    as it is. `power` and `least`, the detectable effect, are in those terms.
    """

    rows: Rows
    own: pd.DataFrame
    earlier: pd.DataFrame
    power: Power
    least: float
    baseline: float
    transform: str | None
    relative: bool

    @classmethod
    def of(
        cls,
        rows: Rows,
        baseline: float,
        tests: pd.DataFrame,
        earlier: pd.DataFrame,
        panel: Panel,
        config: PlanConfig,
    ) -> Outlook | None:
        """From the `tests` of all chosen sets. None if this one's never gave an interval."""
        own = tests[tests["rows"].map(rows.__eq__)].dropna(subset="margin")
        if own.empty:
            return None
        # A set's own record flatters it, so it counts only where it is the worse.
        spread = float(np.fmax(_spread(earlier, tests), _spread(own, own)))
        separate = 1 + (own["start"].diff() / own["duration"]).clip(upper=1).sum()
        # Picks share members, so the errors of several are worth about two a window.
        degrees = 1 + separate * min(tests["rows"].nunique(), 2)
        power = Power(own["margin"].to_numpy(), spread, degrees, config.alternative)
        least, transform = power.detectable(config.power), panel.labels.transform
        return cls(rows, own, earlier, power, least, baseline, transform, in_percent(panel))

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


def _spread(errors: pd.DataFrame, tests: pd.DataFrame) -> float:
    """The root mean square of some errors, in the margins of the tests of the same windows."""
    squares = ((errors["estimate"] / errors["scale"]) ** 2).groupby(errors["start"]).mean()
    widths = (tests["margin"] ** 2).groupby(tests["start"]).mean()
    return math.sqrt((squares / widths.clip(lower=1e-300)).mean())
