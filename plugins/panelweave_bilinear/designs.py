"""The Tucker simulations of section 6.1.

Treated cells hold the noiseless signal, so the estimate of the zero effect is exactly the error
of the counterfactual, which is what the paper reports.
"""

from typing import Annotated

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index
from panelweave_bilinear.method import CITE

_Step = Annotated[int, pydantic.Field(le=10_000)]


def _orthonormal(rng: np.random.Generator, *shape: int) -> Floats:
    return np.linalg.qr(rng.standard_normal(shape))[0]


def _form(rows: Index, x: Floats, columns: Index, y: Floats) -> pw.Estimand:
    weights = (
        dict(zip(*pair, strict=True)) for pair in ((rows.tolist(), x), (columns.tolist(), y))
    )
    return pw.Estimand.build({"name": "bilinear", "rows": next(weights), "columns": next(weights)})


class _Forms(pw.Estimand):
    """Several bilinear forms, one to a row."""

    name = "bilinear_forms"

    forms: tuple[pw.Estimand, ...]

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        terms = (
            attrs.evolve(term, keys=term.keys + key)
            for key, form in enumerate(self.forms)
            for term in form.define(panel, counterfactual).terms
        )
        return pw.Functional(len(self.forms), tuple(terms), total=True)


class _Tucker(pw.Design):
    cite = CITE

    units: int
    periods: int
    rank: int
    queries: int = pydantic.Field(
        1, ge=1, le=10_000, description="The random forms scored on each draw."
    )

    @pydantic.model_validator(mode="after")
    def _rank_fits(self) -> _Tucker:
        if self.rank > min(self.units, self.periods):
            raise ValueError("`rank` cannot exceed `units` or `periods`.")
        return self

    def _panel(
        self, rng: np.random.Generator, cores: Floats, noise: float, treated: Flags
    ) -> tuple[pw.Panel, Floats, Floats]:
        """The panel, and its unit and period factors."""
        units, periods = (_orthonormal(rng, size, self.rank) for size in (self.units, self.periods))
        signal = units @ cores @ periods.T
        signal += noise * rng.standard_normal(signal.shape) * ~treated
        return pw.Panel.of(signal, treated), units, periods

    def _queried(
        self, rng: np.random.Generator, panel: pw.Panel, rows: Index, columns: Index
    ) -> pw.Draw:
        """Scored on forms of one block, with random unit vectors."""
        forms = []
        for _ in range(self.queries):
            x, y = (_orthonormal(rng, len(side), 1)[:, 0] for side in (rows, columns))
            forms.append(_form(rows, x, columns, y))
        estimand = _Forms(forms=tuple(forms)) if len(forms) > 1 else forms[0]
        return pw.Draw(panel, estimand, np.zeros(len(forms)))


class TuckerFourBlock(_Tucker):
    """A Tucker tensor with one missing block, scored on a random bilinear form."""

    name = "tucker_four_block"

    units: int = pydantic.Field(100, ge=2, le=10**6, description="N.")
    periods: int = pydantic.Field(80, ge=2, le=10**6, description="T.")
    layers: int = pydantic.Field(10, ge=1, le=10_000, description="K.")
    rank: int = pydantic.Field(
        6, ge=1, le=10_000, description="Singular values run from 2 down to 0.6."
    )
    donors: int = pydantic.Field(70, ge=1, le=10**6, description="The fully observed rows.")
    anchors: int = pydantic.Field(60, ge=1, le=10**6, description="The fully observed columns.")
    snr: float = pydantic.Field(1.0, gt=0, description="The least squared value over N sigma^2.")
    fewest: int | None = pydantic.Field(
        None,
        ge=1,
        le=10**6,
        description="Draw each layer's `donors` and `anchors` from this number up.",
    )
    aligned: bool = pydantic.Field(
        False, description="Score the form along the block's leading factors, not random ones."
    )

    @pydantic.model_validator(mode="after")
    def _block_fits(self) -> TuckerFourBlock:
        if self.donors >= self.units or self.anchors >= self.periods:
            raise ValueError("`donors` must be below `units`, and `anchors` below `periods`.")
        if (self.fewest or 1) > min(self.donors, self.anchors):
            raise ValueError("`fewest` cannot exceed `donors` or `anchors`.")
        if self.aligned and self.queries > 1:
            raise ValueError("there is one `aligned` form; remove `queries`.")
        return self

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        values = np.linspace(2, 0.6, self.rank)
        turns = _orthonormal(rng, 2, self.layers, self.rank, self.rank)
        corners = np.array([[self.donors, self.anchors]])
        if self.fewest is not None:
            corners = rng.integers(self.fewest, corners + 1, (self.layers, 2))
        late_rows = np.arange(self.units) >= corners[:, :1]
        late_columns = np.arange(self.periods) >= corners[:, 1:]
        treated = late_rows[:, :, None] & late_columns[:, None]
        noise = values[-1] / np.sqrt(self.units * self.snr)
        panel, units, periods = self._panel(rng, turns[0] * values @ turns[1], noise, treated)
        rows, columns = late_rows[0].nonzero()[0], late_columns[0].nonzero()[0]
        if not self.aligned:
            return self._queried(rng, panel, rows, columns)
        x, y = (np.linalg.svd(side)[0][:, 0] for side in (units[rows], periods[columns]))
        return pw.Draw(panel, _form(rows, x, columns, y), np.zeros(1))


class TuckerStaggered(_Tucker):
    """A Tucker tensor with staggered adoption, scored on the mean effect or on one block."""

    name = "tucker_staggered"

    units: int = pydantic.Field(150, ge=2, le=10**6, description="N.")
    periods: int = pydantic.Field(200, ge=2, le=10**6, description="T.")
    layers: int = pydantic.Field(10, ge=1, le=10_000, description="K.")
    rank: int = pydantic.Field(
        5, ge=1, le=10_000, description="The size of each standard normal core."
    )
    dates: int = pydantic.Field(3, ge=1, le=10_000, description="Evenly spaced adoption dates.")
    never: float = pydantic.Field(0.2, gt=0, lt=1, description="The chance of never adopting.")
    noise: float = pydantic.Field(0.03, ge=0, description="The noise's standard deviation.")
    others_observed: bool = pydantic.Field(False, description="Treat the target layer only.")
    block: tuple[_Step, _Step] | None = pydantic.Field(
        None, description="Score forms of one block: its cohort and its first date, from 1."
    )

    @pydantic.model_validator(mode="after")
    def _block_exists(self) -> TuckerStaggered:
        if self.block is None and self.queries > 1:
            raise ValueError("`queries` needs a `block`.")
        if self.block is not None and not 1 <= self.block[0] <= self.block[1] <= self.dates:
            raise ValueError("`block` must be [a, b] with 1 <= a <= b <= `dates`.")
        return self

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        grid = np.linspace(0, self.periods, self.dates + 2)[1:-1].astype(int).clip(1)
        adoption = rng.choice(grid, (self.layers, self.units, 1))
        adoption[rng.random(adoption.shape) < self.never] = self.periods
        if self.others_observed:
            adoption[1:] = self.periods
        cores = rng.standard_normal((self.layers, self.rank, self.rank))
        panel = self._panel(rng, cores, self.noise, np.arange(self.periods) >= adoption)[0]
        if self.block is None:
            return pw.Draw(panel, pw.Estimand.build("att"), np.zeros(1))
        cohort, step = self.block
        edges = np.append(grid, self.periods)
        rows = (adoption[0, :, 0] == grid[cohort - 1]).nonzero()[0]
        return self._queried(rng, panel, rows, np.arange(edges[step - 1], edges[step]))
