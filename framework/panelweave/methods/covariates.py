"""Takes the covariates' part out of the target outcome."""

import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.panel import Panel
from panelweave.core.resample import Recounts
from panelweave.numerics.arrays import Floats
from panelweave.numerics.completion import two_way_effects
from panelweave.numerics.stacks import outer_sums


def project_covariates(panel: Panel) -> tuple[Panel, Floats]:
    """Regress on the covariates with unit and period effects, and subtract their part.

    The sample is the never-treated units, or all untreated cells if there are fewer than two.
    """
    pattern = panel.pattern
    rows = pattern.controls if len(pattern.controls) > 1 else np.arange(len(panel.y))
    stack = np.concatenate([panel.covariates[:, rows], panel.y[None, rows]])
    usable = np.isfinite(stack).all(axis=0) & pattern.untreated()[rows]
    within = np.empty((int(usable.sum()), len(stack)))
    for place, variable in enumerate(stack):
        if usable.all():
            units = variable.mean(axis=1)
            periods = variable.mean(axis=0) - units.mean()
        else:
            units, periods = two_way_effects(np.where(usable, variable, 0.0), usable.astype(float))
        within[:, place] = (variable - units[:, None] - periods)[usable]
    design, sizes = within[:, :-1], np.linalg.norm(within[:, :-1], axis=0)
    names = np.array([repr(name) for name in panel.labels.covariates])
    if (flat := sizes <= 1e-10 * np.linalg.norm(stack[:-1, usable], axis=1)).any():
        raise PanelweaveError(
            f"Among the untreated units the covariate {listing(names[flat])} is constant over "
            "time, constant across units, or a sum of the two. Unit and period effects already "
            "absorb it: remove it from `covariates`."
        )
    left, values, right = np.linalg.svd(design / sizes, full_matrices=False)
    if values[-1] < 1e-6:
        raise PanelweaveError(
            f"The covariates {listing(names[np.abs(right[-1]) > 1e-4])} are collinear once unit "
            "and period effects are removed. Remove one of them from `covariates`."
        )
    coefficients = (left.T @ within[:, -1] / values) @ right / sizes
    outcomes = panel.outcomes.copy()
    outcomes[0] -= np.tensordot(coefficients, panel.covariates, 1)
    return panel.with_outcomes(outcomes), coefficients


def recounted_coefficients(panel: Panel, recounts: Recounts) -> Floats:
    """(B, P): the coefficients of `project_covariates` in B resamples.

    They are NaN unless the sample is the never-treated units, and far from being refused.
    """
    slopes = np.full((len(recounts.counts), len(panel.covariates)), np.nan)
    if len(panel.pattern.controls) < 2:
        return slopes
    rows, copies = recounts.pool(panel.pattern.controls)
    stack = np.concatenate([panel.covariates[:, rows], panel.y[None, rows]])
    seen = np.isfinite(stack).all(axis=0) * 1.0
    stack, lengths = np.nan_to_num(stack) * seen, seen.sum(axis=1).clip(1)
    effects = np.array([two_way_effects(variable, seen)[1] for variable in stack])
    within = stack - effects[:, None] * seen
    within -= (within.sum(axis=2) / lengths)[..., None] * seen
    moments = np.tensordot(copies, within.swapaxes(0, 1) @ within.transpose(1, 2, 0), 1)
    floors = 1e-6 * np.einsum("bii->bi", moments) + 1e-16 * copies @ (stack**2).sum(axis=2).T
    # Each resample has period effects of its own to take out.
    totals, heads = (copies @ within).swapaxes(0, 1), (copies @ seen).clip(1)
    if seen.all():
        moments -= (totals / heads[:, None]) @ totals.mT
    else:
        systems = 1.0 - outer_sums(copies / lengths, seen)
        np.einsum("bii->bi", systems)[:] += heads * (1 + 1e-12)
        moments -= totals @ np.linalg.solve(systems, totals.mT)
    squares = np.einsum("bii->bi", moments)[:, :-1]
    sizes = np.sqrt(squares.clip(1e-300))
    correlations = moments[:, :-1, :-1] / sizes[:, None] / sizes[:, :, None]
    sound = (squares > floors[:, :-1]).all(axis=1) & (copies.sum(axis=1) > 1)
    sound[sound] = np.linalg.eigvalsh(correlations[sound])[:, 0] > 1e-6
    sides = (moments[:, :-1, -1] / sizes)[sound, :, None]
    slopes[sound] = np.linalg.solve(correlations[sound], sides)[:, :, 0] / sizes[sound]
    return slopes
