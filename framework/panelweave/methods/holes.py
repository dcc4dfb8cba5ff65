"""Fills holes in untreated cells from unit and period effects plus a few factors."""

from collections.abc import Mapping

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.numerics import spectral
from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.completion import Completion, alternate, two_way_effects
from panelweave.numerics.refilling import FILL_TOLERANCE, Filling

_MOST_FACTORS = 10


def untreated_holes(panel: Panel) -> Flags:
    """(K, N, T): untreated cells without an outcome or, in the target layer, a covariate."""
    holes: Flags = np.isnan(panel.outcomes)
    holes[0] |= np.isnan(panel.covariates).any(axis=0)
    holes &= panel.pattern.arms == 0
    return holes


def fill_holes(
    panel: Panel, earlier: Mapping[int, Filling] | None = None
) -> tuple[Panel, tuple[str, ...], dict[int, Filling]]:
    """Fill every layer from its own untreated cells. Treated cells are never read or filled.

    A refit gives the first fit's fillings as `earlier`. It keeps their ranks, starts from their
    factors, and is spared the warnings.
    """
    missing = np.isnan(panel.outcomes) & (panel.pattern.arms == 0)
    if not missing.any():
        return panel, (), {}
    outcomes, notes, fillings = panel.outcomes.copy(), [], {}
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
        if (first := (earlier or {}).get(layer)) and len(first.model.columns) == seen.shape[1]:
            dense = first.updated(outcomes[layer], seen[None], np.ones((1, len(seen))))[0]
            np.copyto(outcomes[layer], dense, where=holes)
            continue
        values = np.where(seen, outcomes[layer], 0.0)
        dense = (fit := _complete(values, seen * 1.0)).dense()
        np.copyto(outcomes[layer], dense, where=holes)
        fillings[layer] = Filling(fit, float(np.mean((values - dense)[seen] ** 2)))
        text = (
            f"Filled {counted(int(holes.sum()), 'missing untreated cell')} of "
            f"{panel.labels.outcomes[layer]!r} ({panel.pattern.name(holes.any(axis=1))}) from "
            f"unit and period effects and {counted(len(fit.values), 'factor')}"
            + ("." if fit.converged else "; that fit did not converge.")
        )
        notes.append(Note("holes_filled", text))
    return panel.with_outcomes(outcomes), tuple(notes), fillings


def _complete(values: Floats, seen: Floats) -> Completion:
    rows, columns = two_way_effects(values, seen)
    residual = (values - rows[:, None] - columns) * seen
    fit = Completion(values[:, :0], rows[:0], values.T[:, :0], 0 * rows, 0 * columns, True)
    rest, floor = residual, 1e-12 * np.linalg.norm(values)
    most = min(_MOST_FACTORS, (min(values.shape) - 1) // 2)
    # Factors join a few at a time. Judged all at once, the holes of a strong factor would pass
    # for further factors, and those would then fit the holes' rows freely.
    while len(fit.values) < most:
        spectrum, vectors = spectral.short_side(rest)
        live = spectrum[: min(values.shape) - 1 - len(fit.values)]
        bar = max(spectral.noise_threshold(live, values.shape), 0.7 * live[0], floor)
        if not (more := min(int((live > bar).sum()), most - len(fit.values))):
            break
        left, strengths, right = spectral.truncate(rest, spectrum, vectors, more)
        left, right = np.hstack([fit.left, left]), np.hstack([fit.right, right])
        fit = Completion(left, np.append(fit.values, strengths), right, fit.rows, fit.columns)
        fit = alternate(residual, seen, fit, effects=True, tolerance=0.05)
        rest, floor = (residual - fit.dense()) * seen, max(floor, 3e-3 * fit.values[0])
    if len(fit.values):
        fit = alternate(residual, seen, fit, effects=True, tolerance=FILL_TOLERANCE)
    return attrs.evolve(fit, rows=fit.rows + rows, columns=fit.columns + columns)
