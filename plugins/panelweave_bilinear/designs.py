"""The Tucker simulations of section 6.1.

Treated cells hold the noiseless signal, so the estimate of the zero effect is exactly the error
of the counterfactual, which is what the paper reports.
"""

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats
from panelweave_bilinear.method import CITE


def _orthonormal(rng: np.random.Generator, *shape: int) -> Floats:
    return np.linalg.qr(rng.standard_normal(shape))[0]


class _Tucker(pw.Design):
    cite = CITE

    units: int
    periods: int
    rank: int

    @pydantic.model_validator(mode="after")
    def _rank_fits(self) -> "_Tucker":
        if self.rank > min(self.units, self.periods):
            raise ValueError("`rank` cannot exceed `units` or `periods`.")
        return self

    def _panel(
        self, rng: np.random.Generator, cores: Floats, noise: float, treated: Flags
    ) -> pw.Panel:
        units, periods = (_orthonormal(rng, size, self.rank) for size in (self.units, self.periods))
        signal = units @ cores @ periods.T
        return pw.Panel.of(signal + noise * rng.standard_normal(signal.shape) * ~treated, treated)


class TuckerFourBlock(_Tucker):
    """A Tucker tensor with one missing block, scored on a random bilinear form."""

    name = "tucker_four_block"

    units: int = pydantic.Field(100, ge=2, description="N.")
    periods: int = pydantic.Field(80, ge=2, description="T.")
    layers: int = pydantic.Field(10, ge=1, description="K.")
    rank: int = pydantic.Field(6, ge=1, description="Singular values run from 2 down to 0.6.")
    donors: int = pydantic.Field(70, ge=1, description="The fully observed rows.")
    anchors: int = pydantic.Field(60, ge=1, description="The fully observed columns.")
    snr: float = pydantic.Field(1.0, gt=0, description="The least squared value over N sigma^2.")

    @pydantic.model_validator(mode="after")
    def _block_fits(self) -> "TuckerFourBlock":
        if self.donors >= self.units or self.anchors >= self.periods:
            raise ValueError("`donors` must be below `units`, and `anchors` below `periods`.")
        return self

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        values = np.linspace(2, 0.6, self.rank)
        turns = _orthonormal(rng, 2, self.layers, self.rank, self.rank)
        treated = np.zeros((self.units, self.periods), bool)
        treated[self.donors :, self.anchors :] = True
        noise = values[-1] / np.sqrt(self.units * self.snr)
        panel = self._panel(rng, turns[0] * values @ turns[1], noise, treated)
        rows, columns = (
            dict(zip(labels, _orthonormal(rng, len(labels), 1)[:, 0], strict=True))
            for labels in (range(self.donors, self.units), range(self.anchors, self.periods))
        )
        estimand = pw.Estimand.build({"name": "bilinear", "rows": rows, "columns": columns})
        return pw.Draw(panel, estimand, np.zeros(1))


class TuckerStaggered(_Tucker):
    """A Tucker tensor with staggered adoption in each layer, scored on the mean effect."""

    name = "tucker_staggered"

    units: int = pydantic.Field(150, ge=2, description="N.")
    periods: int = pydantic.Field(200, ge=2, description="T.")
    layers: int = pydantic.Field(10, ge=1, description="K.")
    rank: int = pydantic.Field(5, ge=1, description="The size of each standard normal core.")
    dates: int = pydantic.Field(3, ge=1, description="Evenly spaced adoption dates.")
    never: float = pydantic.Field(0.2, gt=0, lt=1, description="The chance of never adopting.")
    noise: float = pydantic.Field(0.03, ge=0, description="The noise's standard deviation.")
    others_observed: bool = pydantic.Field(False, description="Treat the target layer only.")

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        grid = np.linspace(0, self.periods, self.dates + 2)[1:-1].astype(int).clip(1)
        adoption = rng.choice(grid, (self.layers, self.units, 1))
        adoption[rng.random(adoption.shape) < self.never] = self.periods
        if self.others_observed:
            adoption[1:] = self.periods
        cores = rng.standard_normal((self.layers, self.rank, self.rank))
        panel = self._panel(rng, cores, self.noise, np.arange(self.periods) >= adoption)
        return pw.Draw(panel, pw.Estimand.build("att"), np.zeros(1))
