"""The three simulation designs of the FOCUS paper (section 5.1 and appendix G)."""

from typing import Literal, Self

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats

_SCORED_UNITS = 32
_BURN_IN = 200


class FocusDgp(pw.Design):
    """One factor with dynamics and a panel with holes, scored on its forecasts.

    Process 1 has an AR(1) factor and 30% of cells missing at random. Process 2 adds a quadratic
    trend, and units leave for good on a date that depends on their loading. Process 3 has the
    trend, an ARMA(3, 1) factor and random holes. The truth is the conditional mean of the first
    32 units, `horizon` steps ahead. The paper fits them with `center = false`, and processes 2
    and 3 with the forecaster `spline_trend`.

    With `question = "effect"` those units are instead treated in the last `horizon` periods, with
    no effect, while the others stay in view. That is the ground of methods that need donors.
    """

    name = "focus_dgp"

    process: Literal[1, 2, 3] = pydantic.Field(1, description="Which of the paper's designs.")
    units: int = pydantic.Field(64, ge=4, le=1_000_000, description="How many units.")
    periods: int = pydantic.Field(128, ge=8, le=100_000, description="How many periods.")
    horizon: int = pydantic.Field(1, ge=1, le=10_000, description="The step that is scored.")
    question: Literal["forecast", "effect"] = pydantic.Field(
        "forecast", description="Score forecasts, as in the paper, or each unit's effect."
    )

    @pydantic.model_validator(mode="after")
    def _leaves_donors(self) -> Self:
        if self.question == "effect" and (
            self.units <= _SCORED_UNITS or self.horizon >= self.periods
        ):
            raise ValueError(
                "an effect needs more than 32 `units`, and a `horizon` below `periods`."
            )
        return self

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        loadings, factor = rng.normal(0, 0.5, self.units), self._factor(rng)
        y = np.outer(loadings, factor[: self.periods])
        y += rng.normal(0, 0.1, y.shape)
        y[~self._observed(rng, loadings)] = np.nan
        if self.question == "effect":
            return self._as_effect(y, np.outer(loadings, factor[: self.periods]))
        truth = np.full((self.units, self.horizon), np.nan)
        truth[:_SCORED_UNITS, -1] = loadings[:_SCORED_UNITS] * factor[-1]
        estimand = pw.Estimand.build({"name": "forecast", "horizon": self.horizon})
        return pw.Draw(pw.Panel.of(y), estimand, truth.ravel())

    def _as_effect(self, y: Floats, signal: Floats) -> pw.Draw:
        """Treated cells hold the signal, so an estimated effect is the counterfactual's error."""
        scored = np.arange(self.units) < _SCORED_UNITS
        treated = np.outer(scored, np.arange(self.periods) >= self.periods - self.horizon)
        panel = pw.Panel.of(np.where(treated, signal, y), treated)
        return pw.Draw(panel, pw.Estimand.build("unit"), np.where(scored, 0.0, np.nan))

    def _factor(self, rng: np.random.Generator) -> Floats:
        """The factor in each period, and then its conditional mean up to the horizon."""
        lags, moving_average, size = (
            ((0.5, -0.4, 0.2), 0.5, 0.7) if self.process == 3 else ((0.5,), 0, 0.5)
        )
        shocks = np.append(rng.normal(0, size, _BURN_IN + self.periods), np.zeros(self.horizon))
        path = np.convolve(shocks, [1, moving_average])[:-1].tolist()
        for step in range(len(lags), len(path)):
            path[step] += sum(weight * path[step - lag] for lag, weight in enumerate(lags, 1))
        times = np.arange(1, self.periods + self.horizon + 1) / self.periods
        return np.asarray(path[_BURN_IN:] + (self.process > 1) * 2 * times**2)

    def _observed(self, rng: np.random.Generator, loadings: Floats) -> Flags:
        if self.process != 2:
            return rng.random((self.units, self.periods)) < 0.7
        last = np.full(self.units, self.periods)
        for group, share, date in (loadings >= 0, 0.25, 0.75), (loadings < 0, 0.625, 0.375):
            leavers = rng.permutation(group.nonzero()[0])[: round(share * group.sum())]
            last[leavers] = np.ceil(date * self.periods) - 1
        return np.arange(self.periods) < last[:, None]
