"""The imputation estimator on many resamples at once.

Once each unit's effect is eliminated, the normal equations of the period effects are sums over
units, so a resample only weighs them by its counts.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Recounts, Refits, in_batches, recounted_grams


def refit_together(
    panel: pw.Panel, patches: tuple[pw.Patch, ...], recounts: Recounts
) -> list[Refits] | None:
    """Each patch in all the resamples; None if the first fit left out some treated units."""
    pattern, count = panel.pattern, len(recounts.counts)
    linked: Flags = patches[0].state
    last = np.flatnonzero(linked)[-1]
    if sum(len(patch.block.rows) for patch in patches) < (pattern.adoption <= last).sum():
        return None
    y, untreated = panel.y, pattern.untreated()
    if not linked.all():
        y, untreated = y[:, linked], untreated[:, linked]
    effects = np.empty((count, y.shape[1]))
    for batch in in_batches(count, 3 * y.shape[1] ** 2):
        effects[batch] = _period_effects(y, untreated, pattern, recounts.among(batch))
    right, refits = np.ones((count, pattern.periods, 2)), []
    right[:, linked, 1] = np.nan_to_num(effects)
    for patch in patches:
        rows = patch.block.rows
        values, seen = _observed(recounts.held(y, rows), untreated[rows])
        cells = seen.sum(axis=-1)
        gaps = values.sum(axis=-1) - _totals(effects, seen.mT)
        left = np.ones((count, len(rows), 2))
        left[..., 0] = gaps / np.where(cells > 0, cells, np.nan)
        refits.append(Refits(left, right, np.ones(count, bool)))
    return refits


def _period_effects(y: Floats, untreated: Flags, pattern: pw.Pattern, recounts: Recounts) -> Floats:
    """(B, T), with NaN for a resample whose units do not link all the periods."""
    periods, copies = y.shape[1], recounts.counts * pattern.eligible
    # Controls without holes all add the same matrix. They are most rows, and need no mask.
    finite = np.isfinite(y @ np.ones(periods))
    whole = finite & (pattern.adoption == pattern.periods)
    sides = (copies * whole) @ (y if finite.all() else np.nan_to_num(y))
    sides -= sides.mean(axis=1, keepdims=True)
    whole_count = copies @ whole
    systems = whole_count[:, None, None] * (np.eye(periods) - 1 / periods)
    for rows in np.setdiff1d(pattern.controls, np.flatnonzero(whole)), pattern.treated:
        if len(rows):
            values, seen = _observed(recounts.held(y, rows), untreated[rows])
            cells = seen.sum(axis=-1, keepdims=True).clip(1)
            values -= seen * (values.sum(axis=-1, keepdims=True) / cells)
            sides += _totals(copies[:, rows], values)
            systems -= recounted_grams(seen / np.sqrt(cells), copies[:, rows])
            np.einsum("bii->bi", systems)[:] += _totals(copies[:, rows], seen)
    # Raising every entry makes the effects sum to zero, which settles them if all are linked.
    systems += 1.0
    unlinked = whole_count == 0
    unlinked[unlinked] = np.linalg.eigvalsh(systems[unlinked])[:, 0] < 1e-9 * len(y)
    systems[unlinked], sides[unlinked] = np.eye(periods), np.nan
    effects: Floats = np.linalg.solve(systems, sides[..., None])[..., 0]
    return effects


def _observed(outcomes: Floats, untreated: Flags) -> tuple[Floats, Floats]:
    """The outcomes of the untreated cells that have one, zero elsewhere, and that mask."""
    seen = untreated & np.isfinite(outcomes)
    return np.where(seen, outcomes, 0.0), seen.astype(float)


def _totals(weights: Floats, matrices: Floats) -> Floats:
    """(B, m): the rows of an (n, m) or (B, n, m) matrix, summed with (B, n) weights."""
    totals: Floats = (weights[:, None] @ matrices)[:, 0]
    return totals
