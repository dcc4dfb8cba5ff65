"""The result rows: estimates with their intervals, and simultaneous bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelweave.core.parallel import stream
from panelweave.estimands.interface import EstimandTrait
from panelweave.estimands.target import Target
from panelweave.pipeline.inference import Analysis
from panelweave.resampling.fit import Fit
from panelweave.variances.inference import Inference

LABELS = ("group", "time", "arm")
NUMBERS = ("estimate", "se", "lower", "upper", "p_value")
COLUMNS = ("estimand", *LABELS, *NUMBERS)
_HEADER = pd.Index(COLUMNS)


def _labels(fit: Fit, target: Target) -> Mapping[str, Any]:
    labels = target.estimand.label(fit.panel, target.keys)
    if not target.base.any():
        return labels
    return {**labels, "group": np.where(target.base, "base period", np.array(labels.get("group")))}


def estimate_rows(analysis: Analysis) -> pd.DataFrame:
    """One row per estimate. Labels keep their own types, and are None where they do not apply."""
    sizes = np.cumsum([0, *(len(target.keys) for target in analysis.targets)])
    names = np.empty((1 + len(LABELS), sizes[-1]), object)
    numbers = np.empty((len(NUMBERS), sizes[-1]))
    for at, (target, inference) in enumerate(
        zip(analysis.targets, analysis.inferences, strict=True)
    ):
        own = slice(*sizes[at : at + 2])
        labels = _labels(analysis.fit, target)
        given = target.estimand.name, *map(labels.get, LABELS)
        for cells, values in zip(names, given, strict=True):
            cells[own] = values
        numbers[:, own] = (
            target.estimates,
            inference.se,
            inference.lower,
            inference.upper,
            inference.p_value,
        )
    # Two blocks are built far sooner than nine columns.
    blocks = [pd.DataFrame(block.T, dtype=block.dtype, copy=False) for block in (names, numbers)]
    return pd.concat(blocks, axis=1, ignore_index=True).set_axis(_HEADER.copy(), axis=1)


def band_rows(analysis: Analysis) -> pd.DataFrame:
    """Bands that cover all of an estimand's rows at once, where it asks for them."""
    fit, pieces = analysis.fit, []
    for target, inference in zip(analysis.targets, analysis.inferences, strict=True):
        if EstimandTrait.BANDS in target.estimand.traits() and (inference.se > 0).any():
            widening = (
                _widening(inference, fit) if inference.widening is None else inference.widening
            )
            rows = {
                "estimand": target.estimand.name,
                **_labels(fit, target),
                "estimate": target.estimates,
                "lower": target.estimates - widening * (target.estimates - inference.lower),
                "upper": target.estimates + widening * (inference.upper - target.estimates),
            }
            pieces.append(pd.DataFrame(rows))
    return pd.concat(pieces, ignore_index=True) if pieces else pd.DataFrame()


def _widening(inference: Inference, fit: Fit) -> float:
    """How many times as wide as the intervals a band must be to hold all rows at once.

    It takes the rows' errors to be normal, with the correlation seen in the replications (the
    sup-t band), or independent if there are none (Sidak's).
    """
    varying, tails = inference.se > 0, 2 if fit.alternative == "two-sided" else 1
    if inference.deviations is None:
        critical = special.ndtri(1 - (1 - fit.level ** (1 / varying.sum())) / tails)
    else:
        deviations = np.nan_to_num(inference.deviations[:, varying])
        root = np.linalg.qr(deviations / np.linalg.norm(deviations, axis=0), mode="r")
        draws = stream(fit.seed, "bands").standard_normal((20_000, len(root))) @ root
        critical = np.quantile((np.abs(draws) if tails == 2 else draws).max(axis=1), fit.level)
    return max(float(critical / special.ndtri(1 - (1 - fit.level) / tails)), 1.0)
