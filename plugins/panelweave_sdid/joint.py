"""Covariate coefficients chosen together with the weights.

They minimise the sum of both weight objectives. The weights are optimal for each trial, so the
gradient is that of the residuals with the weights held fixed. The outcome is already projected,
which makes zero the natural start.
"""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import optimize

from panelweave import Block, Panel, PanelweaveError, Patch
from panelweave.toolkit import Flags, Floats, Index, ratio
from panelweave_sdid.block_data import BlockData, treated_shares, weighted_sum

_TOLERANCE = 1e-8


@attrs.frozen(eq=False)
class JointObjective:
    """The sum of the unit and the time weights' objectives, in B fits at once.

    The fits have (B, r) `shares` of the treated rows and (B, n) `copies` of the donors.
    """

    covariates: list[BlockData]
    shares: Floats
    copies: Floats
    intercept: bool
    penalties: tuple[float, float]

    @classmethod
    def of(
        cls,
        patch: Patch,
        covariates: list[BlockData],
        shares: Floats,
        copies: Floats,
        intercept: bool,
    ) -> JointObjective:
        assert patch.unit_weights is not None and patch.time_weights is not None
        penalties = patch.unit_weights.penalty, patch.time_weights.penalty
        return cls(covariates, shares, copies, intercept, penalties)

    def among(self, chosen: Index) -> JointObjective:
        covariates = [covariate.among(chosen) for covariate in self.covariates]
        return attrs.evolve(
            self, covariates=covariates, shares=self.shares[chosen], copies=self.copies[chosen]
        )

    def residuals(self, cells: BlockData, omega: Floats, lambda_: Floats) -> Floats:
        """(B, m + n): both objectives' residuals, scaled so that their squares add up to it."""
        counted = self.copies / self.copies.sum(axis=1, keepdims=True)
        across = weighted_sum(omega, cells.before) - cells.treated_path(self.shares)
        along = weighted_sum(lambda_, cells.before.mT) - cells.donor_means()
        across -= self.intercept * across.mean(axis=1, keepdims=True)
        along -= np.vecdot(counted, along)[:, None]
        return np.hstack([across / np.sqrt(across.shape[1]), along * np.sqrt(counted)])

    def sensitivities(self, omega: Floats, lambda_: Floats) -> Floats:
        """(B, P, m + n): how far each coefficient lowers the residuals."""
        return np.stack([self.residuals(x, omega, lambda_) for x in self.covariates], axis=1)

    def scales(self, cells: BlockData, omega: Floats, lambda_: Floats) -> tuple[Floats, Floats]:
        """The sizes of the (B,) residuals and (B, P) coefficients: the units of a search."""
        size = np.linalg.norm(self.residuals(cells, omega, lambda_), axis=1)
        return size, ratio(
            size[:, None], np.linalg.norm(self.sensitivities(omega, lambda_), axis=2)
        )

    def __call__(self, cells: BlockData, omega: Floats, lambda_: Floats) -> tuple[Floats, Floats]:
        """The (B,) values and (B, P) gradients, from the adjusted cells and their weights."""
        errors, (units, periods) = self.residuals(cells, omega, lambda_), self.penalties
        ridge = units**2 * np.vecdot(omega, omega / self.copies.clip(1))
        ridge += periods**2 * np.vecdot(lambda_, lambda_)
        slopes = -2 * np.vecdot(self.sensitivities(omega, lambda_), errors[:, None])
        return np.vecdot(errors, errors) + ridge, slopes


def fit_jointly(
    panel: Panel,
    block: Block,
    intercept: bool,
    weigh: Callable[[BlockData], Patch],
    *,
    batched: bool,
) -> tuple[Patch, bool]:
    """The patch at the best coefficients, and whether they converged. `weigh` fits the block.

    The objective may have several minima, so a refit that could be `batched` searches as one.
    """
    cells, covariates = (
        BlockData.of(panel.y, block),
        [BlockData.of(x, block) for x in panel.covariates],
    )
    if any(np.isnan(x.before.sum() + x.after.sum() + x.treated.sum()) for x in covariates):
        raise PanelweaveError(
            '`adjust = "joint"` needs covariates without holes. Use `missing = "drop"`, or '
            '`adjust = "projected"`.'
        )
    first, shares = weigh(cells), treated_shares(panel.weights[None, block.rows])
    objective = JointObjective.of(
        first, covariates, shares, np.ones((1, len(block.donors))), intercept
    )
    (size,), (scale,) = objective.scales(cells, *_weights(first))
    if not (scale > 0).all():
        return first, True

    def weigh_one(adjusted: BlockData, _: Index) -> tuple[Floats, Floats]:
        parts = attrs.astuple(adjusted, recurse=False)
        return _weights(weigh(BlockData(*(part.reshape(part.shape[-2:]) for part in parts))))

    def trial(point: Floats) -> tuple[float, Floats]:
        adjusted = cells.adjusted(covariates, point * scale)
        values, slopes = objective(adjusted, *_weights(weigh(adjusted)))
        return values[0] / size**2, slopes[0] * scale / size**2

    best, settled = np.zeros(len(scale)), False
    if batched:
        (best,), (settled,) = search_together(objective, cells, weigh_one)
    if not settled:
        search = optimize.minimize(
            trial, 0 * scale, jac=True, method="BFGS", options={"gtol": _TOLERANCE}
        )
        best, settled = search.x * scale, bool(np.abs(search.jac).max() < 1e-4)
    return attrs.evolve(weigh(cells.adjusted(covariates, best)), coefficients=best), bool(settled)


def _weights(patch: Patch) -> tuple[Floats, Floats]:
    assert patch.unit_weights is not None and patch.time_weights is not None
    return patch.unit_weights.dense().T, patch.time_weights.dense().T


def search_together(
    objective: JointObjective,
    cells: BlockData,
    weigh: Callable[[BlockData, Index], tuple[Floats, Floats]],
) -> tuple[Floats, Flags]:
    """(B, P) coefficients, by BFGS for all resamples in step, and which of them settled.

    `weigh` learns the weights of the resamples whose indices it is given. Its last call for a
    resample is at that resample's answer.
    """
    weights = weigh(cells, np.arange(len(objective.copies)))
    (sizes, scales), (values, slopes) = (
        objective.scales(cells, *weights),
        objective(cells, *weights),
    )
    usable, (count, width) = scales.min(axis=1) > 0, scales.shape
    sizes, scales = np.where(usable, sizes, 1.0), np.where(usable[:, None], scales, 0.0)
    values, slopes = values / sizes**2, slopes * scales / sizes[:, None] ** 2
    # With the weights held the objective is quadratic, and lies above the true one.
    moves = objective.sensitivities(*weights) * (scales / sizes[:, None])[..., None]
    inverses = np.linalg.inv(2 * moves @ moves.mT + 1e-9 * np.eye(width))
    points, lengths = np.zeros((count, width)), np.ones(count)
    for _ in range(40):
        if not len(active := (np.abs(slopes).max(axis=1) > _TOLERANCE).nonzero()[0]):
            break
        steps = -lengths[active, None] * np.vecdot(inverses[active], slopes[active, None])
        remaining, scale, size = objective.among(active), scales[active], sizes[active]
        adjusted = cells.among(active).adjusted(
            remaining.covariates, (points[active] + steps) * scale
        )
        value, slope = remaining(adjusted, *weigh(adjusted, active))
        value, slope = value / size**2, slope * scale / size[:, None] ** 2
        lower = value <= values[active] * (1 + 1e-12) + 1e-4 * np.vecdot(steps, slopes[active])
        lengths[active] = np.where(lower, 1.0, lengths[active] / 4)
        moved, steps, slope = active[lower], steps[lower], slope[lower]
        inverses[moved] = _updated(inverses[moved], steps, slope - slopes[moved])
        points[moved], values[moved], slopes[moved] = points[moved] + steps, value[lower], slope
    return points * scales, usable & (np.abs(slopes).max(axis=1) <= _TOLERANCE)


def _updated(inverses: Floats, steps: Floats, changes: Floats) -> Floats:
    """The BFGS update of (B, P, P) inverse Hessians, skipped where the curvature is negative."""
    scaled = np.nan_to_num(ratio(steps, np.vecdot(steps, changes)[:, None]))[..., None]
    turn = np.eye(steps.shape[1]) - scaled * changes[:, None]
    updated: Floats = turn @ inverses @ turn.mT + scaled * steps[:, None]
    return updated
