"""The simulations of section 7 and appendix I.4."""

import numpy as np
import pydantic

import panelweave as pw
from panelweave_si.method import SyntheticInterventions


class SiSimulation(pw.Design):
    """One target, and an arm whose later factor lies inside the earlier span or outside it."""

    name = "si_simulation"
    cite = SyntheticInterventions.cite

    size: int = pydantic.Field(100, ge=2, description="Both the donors and the periods before.")
    rank: int = pydantic.Field(15, ge=2, description="The rank of the unit factors.")
    rank_before: int = pydantic.Field(10, ge=1, description="The rank before the start.")
    span_holds: bool = pydantic.Field(True, description="Whether the paper's assumption 8 holds.")
    noise: float = pydantic.Field(1.0, ge=0, description="The noise's standard deviation.")

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        donors, mix = rng.standard_normal((self.size, self.rank)), rng.random(self.size)
        units = np.vstack([mix / np.linalg.norm(mix) @ donors, donors])
        span = rng.standard_normal((self.rank_before, self.rank))
        before, direction = (
            rng.standard_normal((self.size, len(span))) @ span,
            rng.random(self.rank),
        )
        inside = np.linalg.pinv(span) @ span @ direction
        signal = units @ np.vstack([before, inside if self.span_holds else direction - inside]).T
        arms = np.zeros(signal.shape, bool)
        arms[1:, -1] = True
        truth = np.full((len(units), 2), np.nan)
        truth[0, 1] = signal[0, -1]
        panel = pw.Panel.of(signal + self.noise * rng.standard_normal(signal.shape), arms)
        return pw.Draw(panel, pw.Estimand.build("arm_mean"), truth.ravel())


class SiCoverage(pw.Design):
    """Targets in the span of an arm, on which the paper tries its interval (appendix I.4)."""

    name = "si_coverage"
    cite = SyntheticInterventions.cite

    before: int = pydantic.Field(
        200, ge=4, description="T0. There are half as many donors, and its root in later periods."
    )
    rank: int = pydantic.Field(5, ge=1, description="The rank of the factors.")
    targets: int = pydantic.Field(1, ge=1, description="The units scored on each draw.")

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        donors = rng.standard_normal((self.before // 2, self.rank))
        mixes = rng.random((self.targets, len(donors)))
        units = np.vstack([mixes / np.linalg.norm(mixes, axis=1, keepdims=True) @ donors, donors])
        before = rng.standard_normal((self.before, self.rank))
        after = rng.random((int(self.before**0.5), self.rank)) @ np.linalg.pinv(before) @ before
        signal = units @ np.vstack([before, after]).T
        arms = np.zeros(signal.shape, bool)
        arms[self.targets :, self.before :] = True
        truth = np.full((len(units), 2), np.nan)
        truth[: self.targets, 1] = signal[: self.targets, self.before :].mean(axis=1)
        panel = pw.Panel.of(signal + rng.standard_normal(signal.shape), arms)
        return pw.Draw(panel, pw.Estimand.build("arm_mean"), truth.ravel())
