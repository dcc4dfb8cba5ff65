"""The result rows: estimates with their intervals, and simultaneous bands."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelweave.core.fit import Fit
from panelweave.core.parallel import stream
from panelweave.core.traits import Trait
from panelweave.core.variance import Inference
from panelweave.fitting.analysis import Analysis

LABELS = ("group", "time", "arm")
NUMBERS = ("estimate", "se", "lower", "upper", "p_value")
COLUMNS = ("estimand", *LABELS, *NUMBERS)


def estimate_rows(analysis: Analysis) -> pd.DataFrame:
    """One row per estimate. Labels keep their own types, and are None where they do not apply."""
    parts: dict[str, list[Any]] = {column: [] for column in COLUMNS}
    for target, found in zip(analysis.targets, analysis.inferences, strict=True):
        labels = {
            "estimand": target.estimand.name,
            **target.estimand.label(analysis.fit.panel, target.keys),
        }
        for column in ("estimand", *LABELS):
            cells = np.empty(len(target.keys), object)
            cells[:] = labels.get(column)
            parts[column].append(cells)
        numbers = (target.estimates, found.se, found.lower, found.upper, found.p_value)
        for column, values in zip(NUMBERS, numbers, strict=True):
            parts[column].append(values)
    whole = {column: np.concatenate(parts.pop(column)) for column in COLUMNS}
    series = {key: pd.Series(cells, dtype=cells.dtype, copy=False) for key, cells in whole.items()}
    return pd.DataFrame(series, copy=False)


def band_rows(analysis: Analysis) -> pd.DataFrame:
    """Bands that cover all of an estimand's rows at once, where it asks for them."""
    fit, pieces = analysis.fit, []
    for target, found in zip(analysis.targets, analysis.inferences, strict=True):
        if Trait.BANDS in target.estimand.traits() and (found.se > 0).any():
            widening = _widening(found, fit) if found.widening is None else found.widening
            rows = {
                "estimand": target.estimand.name,
                **target.estimand.label(fit.panel, target.keys),
                "estimate": target.estimates,
                "lower": target.estimates - widening * (target.estimates - found.lower),
                "upper": target.estimates + widening * (found.upper - target.estimates),
            }
            pieces.append(pd.DataFrame(rows))
    return pd.concat(pieces, ignore_index=True) if pieces else pd.DataFrame()


def _widening(found: Inference, fit: Fit) -> float:
    """How many times as wide as the intervals a band must be to hold all rows at once.

    It takes the rows' errors to be normal, with the correlation seen in the replications (the
    sup-t band), or independent if there are none (Sidak's).
    """
    varying, tails = found.se > 0, 2 if fit.alternative == "two-sided" else 1
    if found.deviations is None:
        critical = special.ndtri(1 - (1 - fit.level ** (1 / varying.sum())) / tails)
    else:
        deviations = np.nan_to_num(found.deviations[:, varying])
        root = np.linalg.qr(deviations / np.linalg.norm(deviations, axis=0), mode="r")
        draws = stream(fit.seed, "bands").standard_normal((20_000, len(root))) @ root
        critical = np.quantile((np.abs(draws) if tails == 2 else draws).max(axis=1), fit.level)
    return max(float(critical / special.ndtri(1 - (1 - fit.level) / tails)), 1.0)
