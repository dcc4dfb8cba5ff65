"""Principal component regression on a panel with holes.

The subspace is estimated from the observed cells alone. Putting each hole on it then lets the
regressions run as on complete data, with no model but their own.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, counted, listing, regress_rows


def projected(
    panel: pw.Panel, estimator: pw.SubspaceEstimator, offsets: int
) -> tuple[pw.Panel, tuple[str, ...]]:
    """The panel with its missing untreated cells on the subspace, and what to tell the user."""
    untreated, name = panel.pattern.untreated(), panel.pattern.name
    holes = untreated & np.isnan(panel.y)
    if not holes.any():
        return panel, ()
    seen = untreated & ~holes
    rows, columns = seen.sum(axis=1) > 0, seen.sum(axis=0) > 0
    holed = holes.sum(axis=1) > 0
    units, periods = holed & ~rows, holes.any(axis=0) & ~columns
    if units.any() or periods.any():
        where = name(units) if units.any() else listing(panel.labels.periods[periods])
        raise pw.PanelweaveError(
            f"No untreated outcome is observed for {where}, so no subspace can place them. "
            "Remove them from the data."
        )
    inner = np.ix_(rows, columns)
    values, known = np.where(seen, panel.y, 0.0)[inner], seen[inner]
    found = _subspace(estimator, values, known, offsets)
    factors = regress_rows(values.T, known.T.astype(float), found.left)
    outcomes = panel.outcomes.copy()
    outcomes[0][inner] = np.where(holes[inner], found.left @ factors.T, panel.y[inner])
    notes = [
        f"Kept {counted(int(holes.sum()), 'missing untreated cell')} ({name(holed)}): "
        f"{estimator.name!r} found {counted(found.rank, 'factor')} in the observed cells, and the "
        "regressions take the missing ones to lie on them.",
        *(f"For the holes, {note}." for note in found.notes),
    ]
    if (loose := holed & (seen.sum(axis=1) < found.rank)).any():
        notes.append(f"Seen in fewer periods than there are factors, so unreliable: {name(loose)}.")
    return panel.with_outcomes(outcomes), tuple(notes)


def _subspace(
    estimator: pw.SubspaceEstimator, values: Floats, known: Flags, offsets: int
) -> pw.Subspace:
    """A given rank leaves out the unit and period effects, so it grows by those that show."""
    if not offsets or not isinstance(rank := estimator.rank, int):
        return estimator(values, known)
    ruled = estimator.model_copy(update={"rank": "gavish_donoho"})(values, known)
    wanted = min(max(ruled.rank, rank), rank + offsets)
    return ruled if wanted == ruled.rank else estimator(values, known, wanted)
