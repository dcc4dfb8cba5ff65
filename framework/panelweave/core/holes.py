"""Fills holes in untreated cells from unit and period effects plus a few factors."""

import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.panel import Panel
from panelweave.numerics import spectral
from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.completion import Completion, alternate, two_way_effects

_MOST_FACTORS = 10


def untreated_holes(panel: Panel) -> Flags:
    """(K, N, T): untreated cells without an outcome or, in the target layer, a covariate."""
    holes: Flags = np.isnan(panel.outcomes)
    holes[0] |= np.isnan(panel.covariates).any(axis=0)
    holes &= panel.pattern.arms == 0
    return holes


def fill_holes(panel: Panel) -> tuple[Panel, tuple[str, ...]]:
    """Fill every layer from its own untreated cells. Treated cells are never read or filled."""
    missing = np.isnan(panel.outcomes) & (panel.pattern.arms == 0)
    if not missing.any():
        return panel, ()
    outcomes, notes = panel.outcomes.copy(), []
    for layer, holes in enumerate(missing):
        if not holes.any():
            continue
        seen = panel.pattern.untreated(layer) & ~holes
        if (empty := holes.any(axis=0) & ~seen.any(axis=0)).any():
            raise PanelweaveError(
                f"No untreated unit has {panel.labels.outcomes[layer]!r} in "
                f"{listing(panel.labels.periods[empty])}, so there is nothing to fill those "
                "periods from. Remove them from the data."
            )
        fit = _complete(np.where(seen, outcomes[layer], 0.0), seen.astype(float))
        outcomes[layer][holes] = fit.dense()[holes]
        notes.append(
            f"Filled {counted(int(holes.sum()), 'missing untreated cell')} of "
            f"{panel.labels.outcomes[layer]!r} ({panel.pattern.name(holes.any(axis=1))}) from "
            f"unit and period effects and {counted(len(fit.values), 'factor')}"
            + ("." if fit.converged else "; that fit did not converge.")
        )
    return panel.with_outcomes(outcomes), tuple(notes)


def _complete(values: Floats, seen: Floats) -> Completion:
    rows, columns = two_way_effects(values, seen)
    residual = (values - rows[:, None] - columns) * seen
    if np.abs(residual).max() <= 1e-12 * np.abs(values).max() or min(values.shape) < 3:
        return Completion(values[:, :0], rows[:0], values.T[:, :0], rows, columns, True)
    fit = Completion(values[:, :0], rows[:0], values.T[:, :0], 0 * rows, 0 * columns)
    # Empty holes look like noise and hide weak factors, so the rank is chosen twice.
    for tolerance in (1e-2, 1e-4):
        filled = residual + (1 - seen) * (fit.dense() - fit.rows[:, None] - fit.columns)
        spectrum, vectors = spectral.short_side(filled)
        rank = min(spectral.choose_rank("gavish_donoho", spectrum, filled), _MOST_FACTORS)
        start = Completion(
            *spectral.truncate(filled, spectrum, vectors, rank), fit.rows, fit.columns
        )
        fit = alternate(residual, seen, start, effects=True, tolerance=tolerance)
    return Completion(
        fit.left, fit.values, fit.right, fit.rows + rows, fit.columns + columns, fit.converged
    )
