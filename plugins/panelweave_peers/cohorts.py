"""From a model of the untreated outcomes to patches, for the cells that it can reach."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, listing, treated_patches


def reachable_patches(
    panel: pw.Panel,
    factors: tuple[Floats, Floats],
    coefficients: Floats,
    rows: Index,
    periods: Flags,
    state: object = None,
) -> pw.Counterfactual:
    """The patches of the treated `rows` in the (T,) `periods`, from their factors in the panel's
    layout. Other treated cells are named in a warning."""
    pattern, patches, notes = panel.pattern, [], []
    if len(lost := np.setdiff1d(pattern.treated, rows)):
        notes.append(
            f"Not identified, and left out: {pattern.name(lost)}. The history is too short: the "
            "model needs more observed untreated periods."
        )
    if (beyond := ~periods & ~pattern.untreated()[rows].all(axis=0)).any():
        notes.append(
            f"Not identified, and left out: {listing(panel.labels.periods[beyond])}. No control "
            "unit is observed both then and in the other periods."
        )
    for patch in treated_patches(panel, *factors, rows):
        block = patch.block
        columns, anchors = (each[periods[each]] for each in (block.columns, block.anchors))
        if len(columns):
            block = attrs.evolve(block, columns=columns, anchors=anchors)
            slopes = coefficients if len(coefficients) else None
            patches.append(attrs.evolve(patch, block=block, coefficients=slopes, state=state))
    if not patches:
        raise pw.PanelweaveError(f"Nothing can be estimated. {' '.join(notes)}")
    table = {"covariate": panel.labels.covariates, "coefficient": coefficients}
    tables = (("covariates", table),) if len(coefficients) else ()
    return pw.Counterfactual(tuple(patches), notes=tuple(notes), tables=tables)
