"""Each estimand's covariance matrix and replicates, and the draws that they are read from."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.numerics.arrays import Floats
from panelweave.pipeline.inference import Analysis
from panelweave.variances.inference import Inference


def draw_tables(analysis: Analysis) -> dict[str, Callable[[], pd.DataFrame] | pd.DataFrame]:
    """The estimands' draws, as one long column apiece: "deviations 0", "replicates 0" and so on."""
    return {
        f"{kind} {place}": functools.partial(_column, draws, shorten=kind == "deviations")
        for place, inference in enumerate(analysis.inferences)
        for kind in ("deviations", "replicates")
        if (draws := getattr(inference, kind)) is not None
    }


def _column(draws: Floats, *, shorten: bool) -> pd.DataFrame:
    if shorten and len(draws) > draws.shape[1]:
        # A triangular factor has the same cross-products in fewer numbers.
        draws = np.linalg.qr(np.nan_to_num(draws), mode="r")
    return pd.DataFrame({"value": draws.ravel()})


def row_labels(rows: pd.DataFrame) -> pd.Index[Any]:
    """What tells one estimand's rows of `tidy` apart: one label if that will do, or else all."""
    used = [name for name in ("group", "time", "arm") if rows[name].notna().any()]
    alone = [name for name in used if rows[name].notna().all() and rows[name].is_unique]
    names = alone[:1] or used or ["estimand"]
    return rows[names].infer_objects().set_index(names).index


def covariance_table(rows: pd.DataFrame, deviations: Floats | None) -> pd.DataFrame | None:
    """The covariance of one estimand's rows of `tidy`; None if their correlation is not known."""
    errors = attrs.evolve(
        Inference.absent(len(rows)), se=rows["se"].to_numpy(), deviations=deviations
    )
    if (matrix := errors.covariance()) is None:
        return None
    return pd.DataFrame(matrix, row_labels(rows), row_labels(rows))
