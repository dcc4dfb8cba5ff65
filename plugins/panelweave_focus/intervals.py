"""What the two variances of a forecast share: the noise, and the rows of the result."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Spread, cell_intervals, untreated_holes
from panelweave_focus.factors import Factors

_POOLED_DEGREES = 4


def noise_of(y: Floats, factors: Factors) -> Spread:
    """(rows, 1): each unit's noise variance, drawn towards the pooled one if it has few cells."""
    residual = factors.residuals(y)
    squares = np.einsum("ij,ij->i", residual, residual)
    counts, loadings = np.count_nonzero(factors.seen, axis=1), factors.loadings
    presence = factors.pool * counts / len(factors.columns)
    inverse = np.linalg.pinv((loadings.T * presence) @ loadings, hermitian=True)
    leverage = (loadings @ inverse * loadings).sum(axis=1) * factors.pool
    degrees = (counts - factors.rank - factors.center) * (1 - leverage).clip(0.05)
    pooled = squares.sum() / degrees.sum()
    degrees = degrees + _POOLED_DEGREES
    return Spread(((squares + _POOLED_DEGREES * pooled) / degrees)[:, None], degrees[:, None])


def loaded(loadings: Floats, covariances: Floats) -> Floats:
    """(rows, h): each unit's variance, given the factors' (h, r, r) covariances."""
    variances: Floats = np.einsum("hna,na->nh", loadings @ covariances, loadings).clip(0)
    return variances


class ForecastVariance(pw.VarianceEstimator):
    """A variance for each unit's forecast under each arm."""

    needs: ClassVar[Mapping[str, str]] = {"factor_forecasts": "the factor forecasts of FOCUS"}

    interval: Literal["mean", "outcome"] = pydantic.Field(
        "mean", description="Cover the conditional mean, or the outcome with its shocks and noise."
    )

    @abstractmethod
    def spread(self, fit: pw.Fit, patch: pw.Patch, notes: list[str]) -> Spread:
        """(rows, horizon): the error of one arm's forecasts. Warnings are added to `notes`."""

    @abstractmethod
    def source(self) -> str:
        """How the variance is obtained, in a phrase."""

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.Trait.FORECASTS not in estimand.needs:
            return "it serves the estimand `forecast` only"
        if method.missing == "impute" and untreated_holes(panel).any():
            return 'it would take filled cells for data; set `method.missing` to "keep"'
        return None

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        notes: list[str] = []
        spreads = {each: self.spread(fit, each, notes) for each in fit.counterfactual.forecasts}
        covered = "the conditional mean" if self.interval == "mean" else "the outcome"
        how = f"{self.source()}, for {covered}"
        return [cell_intervals(target, spreads, fit.level, how, notes) for target in targets]
