"""Covariate coefficients chosen together with the weights."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import optimize

from panelweave import Block, Panel, PanelweaveError, Patch
from panelweave.toolkit import Floats


def fit_jointly(
    panel: Panel, block: Block, intercept: bool, weigh: Callable[[Floats], Patch]
) -> tuple[Patch, bool]:
    """Minimise the sum of both weight objectives over the coefficients, and say if it converged.

    `weigh` fits the block to an outcome matrix. The weights are optimal for each trial, so the
    gradient is that of the two residuals with the weights held fixed. The panel's outcome is
    already projected, which makes zero the natural start and the search free of units.
    """
    needed = panel.covariates[:, np.concatenate([block.donors, block.rows])]
    if (
        np.isnan(needed[:, :, block.anchors]).any()
        or np.isnan(panel.covariates[:, block.donors][:, :, block.columns]).any()
    ):
        raise PanelweaveError(
            '`adjust = "joint"` needs covariates without holes. Use `missing = "drop"`, or '
            '`adjust = "projected"`.'
        )
    covariates = np.nan_to_num(panel.covariates)
    shares = treated_shares(panel, block)

    def residuals(patch: Patch, layers: Floats) -> Floats:
        """Both objectives' residuals for each of some (N, T) layers, scaled to mean squares."""
        assert patch.unit_weights is not None and patch.time_weights is not None
        omega, lam = patch.unit_weights.dense()[:, 0], patch.time_weights.dense()[:, 0]
        before = layers[:, block.donors][:, :, block.anchors]
        across = omega @ before - shares @ layers[:, block.rows][:, :, block.anchors]
        along = before @ lam - layers[:, block.donors][:, :, block.columns].mean(axis=2)
        across -= intercept * across.mean(axis=1, keepdims=True)
        along -= along.mean(axis=1, keepdims=True)
        return np.hstack([across / np.sqrt(across.shape[1]), along / np.sqrt(along.shape[1])])

    first = weigh(panel.y)
    size = np.linalg.norm(residuals(first, panel.y[None]))
    sensitivity = np.linalg.norm(residuals(first, covariates), axis=1)
    if size == 0 or not sensitivity.all():
        return first, True
    scale = size / sensitivity

    def objective(point: Floats) -> tuple[float, Floats]:
        adjusted = panel.y - np.tensordot(point * scale, covariates, 1)
        patch = weigh(adjusted)
        errors = residuals(patch, adjusted[None])[0]
        sides = [side for side in (patch.unit_weights, patch.time_weights) if side is not None]
        ridge = sum(side.penalty**2 * side.squared_norms[0] for side in sides)
        slope = -2 * scale * (residuals(patch, covariates) @ errors)
        return float((errors @ errors + ridge) / size**2), slope / size**2

    best = optimize.minimize(
        objective, np.zeros(len(scale)), jac=True, method="BFGS", options={"gtol": 1e-8}
    )
    patch = weigh(panel.y - np.tensordot(best.x * scale, covariates, 1))
    return attrs.evolve(patch, coefficients=best.x * scale), bool(np.abs(best.jac).max() < 1e-4)


def treated_shares(panel: Panel, block: Block) -> Floats:
    """The treated rows' shares in their mean path."""
    weights = panel.weights[block.rows]
    total = weights.sum()
    shares: Floats = weights / total if total > 0 else np.full(len(weights), 1 / len(weights))
    return shares
