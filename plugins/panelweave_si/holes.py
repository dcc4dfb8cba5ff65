"""Principal component regression on a panel with holes.

The subspace is estimated from the observed cells alone. Putting each hole on it then lets the
regressions run as on complete data, with no model but their own.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, counted, listing, regress_rows


def fill_from_subspace(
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
    observed_part = np.ix_(rows, columns)
    values, known = np.where(seen, panel.y, 0.0)[observed_part], seen[observed_part]
    subspace = _subspace(estimator, values, known, offsets)
    factors = regress_rows(values.T, known.T.astype(float), subspace.left)
    outcomes = panel.outcomes.copy()
    outcomes[0][observed_part] = np.where(
        holes[observed_part], subspace.left @ factors.T, panel.y[observed_part]
    )
    notes = [
        pw.Note(
            "holes_kept",
            f"Kept {counted(int(holes.sum()), 'missing untreated cell')} ({name(holed)}): "
            f"{estimator.name!r} found {counted(subspace.rank, 'factor')} in the observed cells, "
            "and the regressions take the missing ones to lie on them.",
        ),
        *(pw.Note.of(note, f"For the holes, {note}.") for note in subspace.notes),
    ]
    if (scarce := holed & (seen.sum(axis=1) < subspace.rank)).any():
        text = f"Seen in fewer periods than there are factors, so unreliable: {name(scarce)}."
        notes.append(pw.Note("unreliable_few_periods", text))
    return panel.with_outcomes(outcomes), tuple(notes)


def _subspace(
    estimator: pw.SubspaceEstimator, values: Floats, known: Flags, offsets: int
) -> pw.Subspace:
    """The subspace of the observed cells.

    A numeric rank is meant for data without the `offsets` (unit and period effects) that the method
    takes out later, so it grows by as many of them as show in the spectrum.
    """
    if not offsets or not isinstance(rank := estimator.rank, int):
        return estimator(values, known)
    by_rule = estimator.model_copy(update={"rank": "gavish_donoho"})(values, known)
    wanted = min(max(by_rule.rank, rank), rank + offsets)
    return by_rule if wanted == by_rule.rank else estimator(values, known, wanted)
