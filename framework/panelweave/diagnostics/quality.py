"""How well each cohort is matched before treatment. These checks need no refit."""

from typing import Any

import numpy as np
import pandas as pd

from panelweave.estimands.interface import opening_patches
from panelweave.numerics.arrays import Floats
from panelweave.resampling.fit import Fit
from panelweave.tables.fitted import cohort_paths, mean_unit_weights, modelled_cells

_CELLS_AT_ONCE = 500_000


def root_mean_square(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt((known**2).mean())) if len(known) else np.nan


def _effective(weights: Floats | None) -> float:
    """How many equal weights would be as concentrated as these."""
    if weights is None or not weights.any():
        return np.nan
    return float(np.abs(weights).sum() ** 2 / (weights**2).sum())


def fit_quality(fit: Fit) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each cohort, and a warning for units that lie outside their donors' range."""
    panel, paths = fit.panel, cohort_paths(fit)
    seen = (fit.counterfactual.panel or panel).y
    rows, beyond = [], np.zeros(len(panel.y), bool)
    for patch in opening_patches(panel, fit.counterfactual):
        block = patch.block
        date = int(panel.pattern.adoption[block.rows[0]])
        observed, cells = paths[date]
        outside = np.zeros(len(block.rows), bool)
        if len(block.donors):
            donors, own = (
                seen[side[:, None], block.anchors] for side in (block.donors, block.rows)
            )
            weights = patch.unit_weights
            if weights is None or weights.intercept is not None:
                # An intercept absorbs levels, so only the shapes of the paths need to overlap.
                donors -= donors.mean(axis=1, keepdims=True)
                own -= own.mean(axis=1, keepdims=True)
            slack = 1e-9 * np.fmax.reduce(np.abs(own), axis=None)
            above = own > np.fmax.reduce(donors) + slack
            outside = (above | (own < np.fmin.reduce(donors) - slack)).mean(axis=1) > 0.5
        times = None if patch.time_weights is None else patch.time_weights.dense()[:, 0]
        rows.append(
            {
                "cohort": panel.labels.periods[date],
                "units": len(block.rows),
                "donors": len(block.donors),
                "periods_before": len(block.anchors),
                "rmse_before": root_mean_square((observed - cells)[: block.anchors[-1] + 1]),
                "effective_donors": _effective(mean_unit_weights(fit, patch)),
                "effective_periods": _effective(times),
                "outside_range": int(outside.sum()),
            }
        )
        beyond[block.rows] = outside
    note = (
        "Outside the donors' range in most periods before treatment, so the counterfactual "
        f"extrapolates: {panel.pattern.name(beyond)}."
    )
    return rows, [note] if beyond.any() else []


def standing(fit: Fit) -> Floats:
    """(treated, 3): each treated unit among its donors, before treatment.

    The share of donors whose mean is lower; its noise over the median donor's; and 1 if it is
    noisier than them all. Noise is the size of a unit's changes, less the median donor's change.
    """
    seen, placed = (fit.counterfactual.panel or fit.panel).y, [np.empty((0, 3))]
    for patch in opening_patches(fit.panel, fit.counterfactual):
        block = patch.block
        if len(block.donors) < 3 or len(block.anchors) < 2:
            continue
        count, rows = len(block.donors), np.append(block.donors, block.rows)
        paths = pd.DataFrame(seen[rows[:, None], block.anchors].T)
        changes = paths.diff()
        changes = changes.sub(changes.iloc[:, :count].median(axis=1), axis=0)
        level, noise = paths.mean().to_numpy(), np.sqrt((changes**2).mean().to_numpy())
        if np.isfinite(noise[:count]).any():
            noise = np.maximum(noise, 1e-9 * np.nanmax(np.abs(level)) + 1e-300)
            lower = np.searchsorted(np.sort(level[:count]), level[count:]) / count
            own, others = noise[count:], noise[:count]
            placed.append(np.c_[lower, own / np.nanmedian(others), own > np.nanmax(others)])
    found = np.concatenate(placed)
    return found[np.isfinite(found[:, 1])]


def negative_counterfactuals(fit: Fit) -> list[str]:
    """A warning if the outcome is never negative and a counterfactual is."""
    panel = fit.panel
    if panel.labels.transform == "log" or np.fmin.reduce(panel.y, axis=None) < 0:
        return []
    lowest = 0.0
    for patch, columns in modelled_cells(fit):
        pieces = -(-len(patch.block.rows) * len(columns) // _CELLS_AT_ONCE)
        for some in np.array_split(columns, min(max(pieces, 1), len(columns))):
            lowest = np.fmin.reduce(patch.cells(panel, some), axis=None, initial=lowest)
    if lowest >= -1e-9 * np.fmax.reduce(panel.y, axis=None):
        return []
    way_out = (
        '`transform = "log"` rules that out if there are no zeros; longer periods help if there are'
        if panel.labels.transform
        else 'For counts and amounts, try `transform = "log1p"`, or "log" if there are no zeros'
    )
    low = panel.labels.natural(np.array(lowest))
    return [f"The outcome is never negative, but a counterfactual is ({low:.3g}). {way_out}."]
