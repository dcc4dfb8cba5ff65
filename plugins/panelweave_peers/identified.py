"""From a model of the untreated outcomes to patches, for the cells that it identifies."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, listing, treated_patches


def identified_patches(
    panel: pw.Panel,
    factors: tuple[Floats, Floats],
    coefficients: Floats,
    rows: Index,
    periods: Flags,
    state: object = None,
) -> pw.Counterfactual:
    """Patches from (N, r) and (T, r) factors, for the treated `rows` in the marked (T,) `periods`.

    The other treated cells are named in a warning.
    """
    pattern, patches, notes = panel.pattern, [], []
    if len(lost := np.setdiff1d(pattern.treated, rows)):
        reason = "The history is too short: the model needs more observed untreated periods."
        notes.append(_left_out(pattern.name(lost), reason))
    if (beyond := ~periods & ~pattern.untreated()[rows].all(axis=0)).any():
        reason = "No control unit is observed both then and in the other periods."
        notes.append(_left_out(listing(panel.labels.periods[beyond]), reason))
    for patch in treated_patches(panel, *factors, rows):
        block = patch.block
        columns, anchors = (span[periods[span]] for span in (block.columns, block.anchors))
        if len(columns):
            block = attrs.evolve(block, columns=columns, anchors=anchors)
            slopes = coefficients if len(coefficients) else None
            patches.append(attrs.evolve(patch, block=block, coefficients=slopes, state=state))
    if not patches:
        raise pw.PanelweaveError(f"Nothing can be estimated. {' '.join(notes)}")
    table = {"covariate": panel.labels.covariates, "coefficient": coefficients}
    tables = (("covariates", table),) if len(coefficients) else ()
    return pw.Counterfactual(tuple(patches), notes=tuple(notes), tables=tables)


def _left_out(cells: str, reason: str) -> pw.Note:
    return pw.Note("not_identified", f"Not identified, and left out: {cells}. {reason}")
