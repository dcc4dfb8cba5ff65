"""Section 6.3: whether the outcomes form a tensor of low rank, from its two unfoldings."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, counted
from panelweave_si.method import SyntheticInterventions


class Unfoldings(pw.Diagnostic):
    """The spectra of the outcome tensor, unfolded along its periods and along its units.

    If a few singular values hold nearly all of both, then arms or outcomes may well share their
    factors. It needs units that were measured more than once in a period: several outcomes, whose
    periods before treatment are used, or `simultaneous` arms. With the latter every measured path
    enters the unfolding along periods, but only control is complete along units.
    """

    name = "unfoldings"
    title = "Rank of the tensor"
    runs = "request"
    cite = SyntheticInterventions.cite
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "unfoldings": pw.Caption(
            "Spectra of the unfoldings",
            "The energy is the share of the sum of squares that lies in the components so far.",
        )
    }

    share: float = pydantic.Field(
        0.99, gt=0, lt=1, description="Count the components that hold this share of the energy."
    )

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        tables, ranks = [], {}
        for side, matrix in _unfolded(fit.panel).items():
            values = np.linalg.svdvals(matrix)
            energy = np.cumsum(values**2) / (values @ values)
            ranks[side] = int((energy < self.share).sum()) + 1
            columns = {"component": np.arange(len(values)) + 1, "value": values, "energy": energy}
            tables.append(pd.DataFrame({"unfolding": side, **columns}))
        detail = (
            f"{100 * self.share:g}% of the energy lies in {counted(ranks['periods'], 'component')} "
            f"along periods, and in {ranks['units']} along units."
        )
        table = pd.concat(tables, ignore_index=True)
        return pw.Diagnosis(None, max(ranks.values()), detail, {"unfoldings": table})


def _unfolded(panel: pw.Panel) -> dict[str, Floats]:
    """The (periods, units x slices) and (units, periods x slices) matrices of complete units."""
    if panel.labels.simultaneous:
        tensor = np.array(np.hsplit(panel.y, 2))
    elif len(panel.outcomes) > 1:
        treated = panel.pattern.arms.any(axis=(0, 1))
        tensor = panel.outcomes[:, :, ~np.logical_or.accumulate(treated)]
    else:
        raise pw.PanelweaveError(
            "Each unit has one outcome in a period, so the tensor cannot be unfolded. Give "
            "several outcomes or `simultaneous` arms, or see the table `spectrum`."
        )
    tensor = tensor[:, np.isfinite(tensor).all(axis=(0, 2))]
    if min(tensor.shape) < 2 or not tensor[0].any():
        raise pw.PanelweaveError("The unfoldings need two complete units over two periods.")
    along_units = tensor[0] if panel.labels.simultaneous else np.hstack(list(tensor))
    return {"periods": np.vstack(list(tensor)).T, "units": along_units}
