"""Unit weights that make the donors resemble the treated in their baseline covariates."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import attrs
import numpy as np
import pydantic
from scipy.special import expit

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Rows, counted, listing

BaselineAdjustment = Literal["doubly_robust", "ipw", "regression"]

_CERTAIN = 0.995
"""A propensity above this means that a unit has next to no comparable donor."""
_RIDGE = 1e-9
"""Keeps the logit's slopes finite under separation."""


class Propensity(pw.WeightLearner):
    """Weights from the units' `baseline` columns alone: their odds of being treated.

    `ipw` weighs donors by the odds from a logit of treated against donors, scaled to sum to one.
    `regression` gives the weights with which a linear regression among the donors predicts for the
    treated. `doubly_robust` applies the odds to that regression's residuals, and is right if
    either model is. The last two balance the columns' means exactly, and may be negative.
    """

    name = "propensity"
    offers = frozenset({pw.LearnerTrait.BASELINE, pw.LearnerTrait.PRESET})
    cite = "Sant'Anna and Zhao (2020). Doubly Robust Difference-in-Differences Estimators."
    summary_tables: ClassVar[tuple[str, ...]] = ("overlap",)

    adjust: BaselineAdjustment = pydantic.Field("ipw", description="Which models to use.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.LearnerTrait.CONVEX} if self.adjust == "ipw" else set())

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        if (baseline := problem.baseline) is None:
            raise pw.PanelweaveError(f"{self.name!r} weights need a method that gives `baseline`.")
        if baseline.shares is not None:
            groups = [(baseline.treated, baseline.shares)]
        else:
            groups = [(unit[None], np.ones(1)) for unit in baseline.treated]
        models = [BaselineModel.of(baseline, *group, self.adjust) for group in groups]
        weights = np.column_stack([model.weights for model in models])
        treated = np.concatenate([model.treated_scores for model in models])
        donors = np.concatenate([model.donor_scores for model in models])
        overlap: Rows = {
            "adjust": self.adjust,
            "treated": len(treated),
            "donors": len(weights),
            "effective_donors": 1 / (weights.mean(axis=1) ** 2).sum(),
            "treated_min": treated.min(),
            "treated_max": treated.max(),
            "donor_min": donors.min(),
            "donor_max": donors.max(),
        }
        return pw.Weights(
            weights,
            converged=all(model.converged for model in models),
            notes=tuple(_overlap_warnings(treated, baseline.names)),
            tables=(("overlap", overlap),),
            influence=models[0].influence if len(models) == 1 else None,
        )


def _overlap_warnings(scores: Floats, names: tuple[str, ...]) -> Iterator[pw.Note]:
    if count := int((scores > _CERTAIN).sum()):
        yield pw.Note(
            "unreliable_overlap",
            f"the `baseline` columns ({listing(map(repr, names))}) separate "
            f"{counted(count, 'treated unit')} from the donors, with a propensity above "
            f"{_CERTAIN}. There is no overlap for them, so the estimate is unreliable; use fewer "
            "columns, or leave those units out",
        )


@attrs.frozen(eq=False)
class BaselineModel:
    """The logit and the regression behind one set of weights.

    `donors` (n, q) and `treated` (r, q) hold a constant and the whitened columns. `odds` (n,) are
    the weights before the regression's correction, and `projection` (q, n) gives its coefficients
    from the donors' values. `information` (q, q) is the logit's, and the scores are its fit.
    """

    donors: Floats
    treated: Floats
    shares: Floats
    odds: Floats
    projection: Floats
    information: Floats
    donor_scores: Floats
    treated_scores: Floats
    converged: bool

    @classmethod
    def of(
        cls, baseline: pw.Characteristics, rows: Floats, shares: Floats, adjust: BaselineAdjustment
    ) -> Self:
        """Fit both models for the treated `rows` (r, P), which have (r,) `shares`."""
        count, values = len(baseline.donors), _standardised(np.vstack([baseline.donors, rows]))
        # A category that only other cohorts have is constant here, and drops out.
        design = np.column_stack([np.ones(len(values)), values @ _principal_axes(values)[0]])
        donors, treated = design[:count], design[count:]
        unseen = _principal_axes(values[:count] - values[:count].mean(axis=0))[1]
        beyond = unseen @ (unseen.T @ (values[count:] - values[0]).T)
        if names := _columns_in(beyond, baseline.names):
            raise pw.PanelweaveError(
                f"There is no overlap in `baseline`: among {counted(count, 'donor')}, "
                f"{listing(names)} is constant or collinear, and treated units lie outside that "
                "range (separation). Merge rare categories, remove a column, or add donors."
            )
        counts = np.append(np.ones(count), len(shares) * shares)
        index, information, converged = _logit(design, np.arange(len(design)) >= count, counts)
        odds = np.exp((index[:count] - index[:count].max()) * (adjust != "regression"))
        projection = np.zeros(donors.T.shape) if adjust == "ipw" else np.linalg.pinv(donors)
        odds /= odds.sum()
        scores = expit(index[:count]), expit(index[count:])
        return cls(donors, treated, shares, odds, projection, information, *scores, converged)

    @property
    def correction(self) -> Floats:
        """(n,): what the regression adds to the odds, for the imbalance that they leave."""
        imbalance = self.shares @ self.treated - self.odds @ self.donors
        correction: Floats = imbalance @ self.projection
        return correction

    @property
    def weights(self) -> Floats:
        return self.odds + self.correction

    def influence(self, values: Floats) -> tuple[Floats, Floats]:
        """How far each donor and each treated unit moves the weighted sum of (n, p) `values`."""
        slopes = self.projection @ values
        residuals = values - self.donors @ slopes
        weighted = self.odds[:, None] * (residuals - self.odds @ residuals)
        # The sum's derivative in the logit's slopes, per unit of a unit's score.
        via_logit = np.linalg.solve(self.information, self.donors.T @ weighted)
        donors = weighted + self.correction[:, None] * residuals
        donors -= self.donor_scores[:, None] * self.donors @ via_logit
        treated = (self.treated - self.shares @ self.treated) @ slopes
        treated += len(treated) * (1 - self.treated_scores[:, None]) * self.treated @ via_logit
        return donors, self.shares[:, None] * treated


def _logit(design: Floats, treated: Flags, counts: Floats) -> tuple[Floats, Floats, bool]:
    """Each unit's log odds, the information matrix and whether Newton's method converged."""

    def loss(slopes: Floats) -> float:
        index = design @ slopes
        return float(counts @ np.logaddexp(0, np.where(treated, -index, index))) + (
            _RIDGE / 2 * float(slopes @ slopes)
        )

    slopes = np.zeros(design.shape[1])
    slopes[0] = np.log(counts[treated].sum() / counts[~treated].sum())
    lowest = loss(slopes)
    for _ in range(200):
        scores = expit(design @ slopes)
        gradient = (counts * (scores - treated)) @ design + _RIDGE * slopes
        information = (design.T * (counts * scores * (1 - scores))) @ design
        information.flat[:: len(slopes) + 1] += _RIDGE
        step = np.linalg.solve(information, gradient)
        if gradient @ step < 1e-14:
            return design @ (slopes - step), information, True
        while (trial := loss(slopes - step)) > lowest * (1 + 1e-12):
            step /= 2
        slopes, lowest = slopes - step, trial
    return design @ slopes, information, False


def _standardised(values: Floats) -> Floats:
    """(n, P) columns with mean zero and variance one. A constant one becomes zero."""
    spread = values.std(axis=0)
    varies = spread > 1e-12 * np.abs(values).max(axis=0)
    standardised: Floats = (values - values.mean(axis=0)) / np.where(varies, spread, np.inf)
    return standardised


def _principal_axes(values: Floats) -> tuple[Floats, Floats]:
    """Of (n, P) centred columns: axes that whiten them, and unit axes along which none varies."""
    variances, axes = np.linalg.eigh(values.T @ values / len(values))
    varies = variances > 1e-12
    return axes[:, varies] / np.sqrt(variances[varies]), axes[:, ~varies]


def _columns_in(directions: Floats, names: tuple[str, ...]) -> list[str]:
    """The names of the columns that play a part in any of (P, d) directions."""
    return [repr(names[at]) for at in (np.abs(directions) > 1e-4).any(axis=1).nonzero()[0]]
