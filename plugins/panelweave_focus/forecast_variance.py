"""What the two variances of a forecast share: their options, and the rows of the result."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Spread, cell_intervals, untreated_holes
from panelweave_focus.method import Focus
from panelweave_focus.noise import UnitNoise
from panelweave_focus.unit_forecasts import mixed_spread


def through_loadings(loadings: Floats, covariances: Floats) -> Floats:
    """(rows, h): each unit's variance, given the factors' (h, r, r) covariances."""
    variances: Floats = np.einsum("hna,na->nh", loadings @ covariances, loadings).clip(0)
    return variances


class ForecastVariance(pw.VarianceEstimator):
    """A variance for each unit's forecast under each arm."""

    needs: ClassVar[Mapping[str, str]] = {"factor_forecasts": "the factor forecasts of FOCUS"}

    interval: Literal["mean", "outcome"] = pydantic.Field(
        "mean", description="Cover the conditional mean, or the outcome with its shocks and noise."
    )

    noise: Literal["auto", "independent", "ar1", "newey_west"] = pydantic.Field(
        "auto", description="Each unit's noise over time; `ar1` unless `method.persistence` is 0."
    )
    lags: int | None = pydantic.Field(
        None,
        ge=0,
        le=100_000,
        description="For `newey_west`; the square root of the periods if not given.",
    )

    @pydantic.model_validator(mode="after")
    def _lags_take_effect(self) -> ForecastVariance:
        if self.lags is not None and self.noise != "newey_west":
            raise ValueError('`lags` needs `noise = "newey_west"`. Set that, or remove it.')
        return self

    def noise_error(
        self, fit: pw.Fit, patch: pw.Patch, noise: UnitNoise, notes: list[str]
    ) -> Spread:
        """(rows, horizon): what each unit's own noise adds to the error."""
        assert isinstance(fit.method, Focus)
        serial = self.noise != "independent" and (self.noise, fit.method.persistence) != ("auto", 0)
        if not serial and noise.remainder.persistence:
            notes.append(
                pw.Note(
                    "noise_serial",
                    "The units' noise is serially correlated, so intervals that take it to be "
                    'independent are too narrow. Set `variance.noise` to "ar1".',
                )
            )
        lags = round(len(noise.ages) ** 0.5) if self.lags is None else self.lags
        asked = lags if self.noise == "newey_west" else None
        error = noise.error(patch.state, self.interval == "outcome", serial, asked)
        return error + Spread(np.reshape(patch.state.discount, (-1, 1)) ** 2)

    @abstractmethod
    def spread(self, fit: pw.Fit, patch: pw.Patch, notes: list[str]) -> Spread:
        """(rows, horizon): the error of one arm's forecasts. Warnings are added to `notes`."""

    @abstractmethod
    def source(self) -> str:
        """How the variance is obtained, in a phrase."""

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.MethodTrait.FORECASTS not in estimand.needs:
            return "it serves the estimand `forecast` only"
        if method.missing == "impute" and untreated_holes(panel).any():
            return 'it would take filled cells for data; set `method.missing` to "keep"'
        return None

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        notes: list[str] = []
        spreads = {
            patch: mixed_spread(patch.state, self.spread(fit, patch, notes), self.interval)
            for patch in fit.counterfactual.forecasts
        }
        covered = "the conditional mean" if self.interval == "mean" else "the outcome"
        how = f"{self.source()}, for {covered}"
        return [cell_intervals(target, spreads, fit.level, how, notes) for target in targets]
