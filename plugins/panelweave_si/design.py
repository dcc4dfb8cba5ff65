"""The simulations of section 7 and appendix I.4."""

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats
from panelweave_si.method import SyntheticInterventions


def _draw(signal: Floats, noise: Floats, targets: int, start: int) -> pw.Draw:
    """The first `targets` units stay in control, and are scored on their mean under the arm."""
    y, later = signal + noise, np.arange(signal.shape[1]) >= start
    is_target = np.arange(len(y)) < targets
    means = signal[:targets, start:].mean(axis=1)
    truth = np.full((len(y), 2), np.nan)
    truth[:targets, 1] = means
    # For methods without arms, the targets are the treated and the arm's members their donors.
    # With the signs flipped and zeros in the hidden cells, an effect equals the outcome wanted.
    hidden = np.outer(is_target, later)
    flipped = pw.Panel.of(np.where(hidden, 0.0, -y), hidden)
    if targets == 1:
        as_effect = pw.Draw(flipped, pw.Estimand.build("att"), means)
    else:
        as_effect = pw.Draw(flipped, pw.Estimand.build("unit"), truth[:, 1])
    panel = pw.Panel.of(y, np.outer(~is_target, later))
    return pw.Draw(panel, pw.Estimand.build("arm_mean"), truth.ravel(), alternatives=[as_effect])


class SiSimulation(pw.Design):
    """One target, and an arm whose later factor lies inside the earlier span or outside it."""

    name = "si_simulation"
    cite = SyntheticInterventions.cite

    size: int = pydantic.Field(
        100, ge=2, le=20_000, description="Both the donors and the periods before."
    )
    rank: int = pydantic.Field(15, ge=2, le=1000, description="The rank of the unit factors.")
    rank_before: int = pydantic.Field(10, ge=1, le=1000, description="The rank before the start.")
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
        return _draw(signal, self.noise * rng.standard_normal(signal.shape), 1, self.size)


class SiCoverage(pw.Design):
    """Targets in the span of an arm, on which the paper tries its interval (appendix I.4)."""

    name = "si_coverage"
    cite = SyntheticInterventions.cite

    before: int = pydantic.Field(
        200,
        ge=4,
        le=20_000,
        description="T0. There are half as many donors, and its root in later periods.",
    )
    rank: int = pydantic.Field(5, ge=1, le=1000, description="The rank of the factors.")
    targets: int = pydantic.Field(1, ge=1, le=10_000, description="The units scored on each draw.")

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        donors = rng.standard_normal((self.before // 2, self.rank))
        mixes = rng.random((self.targets, len(donors)))
        units = np.vstack([mixes / np.linalg.norm(mixes, axis=1, keepdims=True) @ donors, donors])
        before = rng.standard_normal((self.before, self.rank))
        after = rng.random((int(self.before**0.5), self.rank)) @ np.linalg.pinv(before) @ before
        signal = units @ np.vstack([before, after]).T
        return _draw(signal, rng.standard_normal(signal.shape), self.targets, self.before)
