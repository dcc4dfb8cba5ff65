"""What to expect of a chosen set: its errors, its power and its detectable effect."""

import math
from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd

from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Floats
from panelweave.studies.planning.config import PlanConfig
from panelweave.studies.planning.power import Power
from panelweave.studies.planning.search import in_percent
from panelweave.studies.planning.windows import Assignment, Contrast, Window


@attrs.frozen(eq=False)
class ExpectedPower:
    """One test of the planned `window`, with its own `backtests` and those of `earlier_picks`.

    The test sees an effect as a part of the `baseline`, or in logs under a `transform`, or else
    as it is. `power` and `least_effect`, the detectable one, are in those terms.
    """

    window: Window
    backtests: pd.DataFrame
    earlier_picks: pd.DataFrame
    power: Power
    least_effect: float
    baseline: float
    transform: str | None
    relative: bool

    @classmethod
    def of(
        cls,
        window: Window,
        tests: pd.DataFrame,
        earlier_picks: pd.DataFrame,
        panel: Panel,
        config: PlanConfig,
    ) -> Self | None:
        """From the `tests` of all chosen sets. None if this one's never gave an interval."""
        same = [
            pair == window[:2] for pair in zip(tests["assignment"], tests["contrast"], strict=True)
        ]
        own = tests[same].dropna(subset="margin")
        if own.empty:
            return None
        # A set's own record flatters it, so it counts only where it is the worse.
        spread = float(np.fmax(_spread(earlier_picks, tests), _spread(own, own)))
        separate = 1 + (own["start"].diff() / own["duration"]).clip(upper=1).sum()
        # Picks share members, so the errors of several are worth about two a window.
        several = config.arms > 1 or tests["assignment"].nunique() > 1
        degrees = 1 + separate * (2 if several else 1)
        power = Power(own["margin"].to_numpy(), spread, degrees, config.alternative)
        scale = window.baseline(panel), panel.labels.transform, in_percent(panel)
        return cls(window, own, earlier_picks, power, power.detectable(config.power), *scale)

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
        return abs(float(self.amounts(np.array(self.direction * self.least_effect))))

    @property
    def percent(self) -> float:
        return abs(float(self.percents(np.array(self.direction * self.least_effect))))

    @property
    def error_percent(self) -> float:
        """The root mean square error to expect."""
        finite = self.power.margins[np.isfinite(self.power.margins)]
        size = self.power.spread * math.sqrt(np.mean(finite**2)) if len(finite) else math.nan
        return float(self.percents(np.array(size)))

    @property
    def sort_key(self) -> tuple[bool, float]:
        """Smaller for a more sensitive test. Those without a percent come last."""
        return (True, self.detectable) if math.isnan(self.percent) else (False, self.percent)


@attrs.frozen(eq=False)
class Recommendation:
    """An assignment, with the tests of each arm's effect and of each pair's difference."""

    assignment: Assignment
    effects: list[ExpectedPower]
    differences: list[ExpectedPower]

    @classmethod
    def of(
        cls,
        assignment: Assignment,
        effects: Mapping[Contrast, ExpectedPower | None],
        differences: Mapping[Contrast, ExpectedPower | None],
    ) -> Self | None:
        """None unless every test gave an interval."""
        if None in (*effects.values(), *differences.values()):
            return None
        return cls(
            assignment, [*filter(None, effects.values())], [*filter(None, differences.values())]
        )

    def hardest_difference(self, arm: int) -> ExpectedPower:
        """Of the differences between this arm and another, the one that is hardest to detect."""
        own = (test for test in self.differences if arm in test.window.contrast)
        return max(own, key=lambda test: test.sort_key)

    @property
    def sort_key(self) -> tuple[bool, float]:
        """That of the hardest test among those that the experiment is for."""
        return max(test.sort_key for test in self.differences or self.effects)


def _spread(errors: pd.DataFrame, tests: pd.DataFrame) -> float:
    """The root mean square of some errors, in the margins of the tests of the same windows."""
    squares = ((errors["estimate"] / errors["scale"]) ** 2).groupby(errors["start"]).mean()
    widths = (tests["margin"] ** 2).groupby(tests["start"]).mean()
    return math.sqrt((squares / widths.clip(lower=1e-300)).mean())
