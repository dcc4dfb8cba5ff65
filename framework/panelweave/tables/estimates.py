"""The result rows: estimates with their intervals, and simultaneous bands."""

import numpy as np
import pandas as pd
from scipy import special

from panelweave.core.parallel import stream
from panelweave.estimands.interface import EstimandTrait
from panelweave.pipeline.analysis import Analysis
from panelweave.resampling.fit import Fit
from panelweave.variances.interface import Inference

LABELS = ("group", "time", "arm")
NUMBERS = ("estimate", "se", "lower", "upper", "p_value")
COLUMNS = ("estimand", *LABELS, *NUMBERS)
_HEADER = pd.Index(COLUMNS)


def estimate_rows(analysis: Analysis) -> pd.DataFrame:
    """One row per estimate. Labels keep their own types, and are None where they do not apply."""
    sizes = np.cumsum([0, *(len(target.keys) for target in analysis.targets)])
    names = np.empty((1 + len(LABELS), sizes[-1]), object)
    numbers = np.empty((len(NUMBERS), sizes[-1]))
    for at, (target, found) in enumerate(zip(analysis.targets, analysis.inferences, strict=True)):
        own = slice(*sizes[at : at + 2])
        labels = target.estimand.label(analysis.fit.panel, target.keys)
        given = target.estimand.name, *map(labels.get, LABELS)
        for cells, values in zip(names, given, strict=True):
            cells[own] = values
        numbers[:, own] = target.estimates, found.se, found.lower, found.upper, found.p_value
    # Two blocks are built far sooner than nine columns.
    blocks = [pd.DataFrame(each.T, dtype=each.dtype, copy=False) for each in (names, numbers)]
    return pd.concat(blocks, axis=1, ignore_index=True).set_axis(_HEADER.copy(), axis=1)


def band_rows(analysis: Analysis) -> pd.DataFrame:
    """Bands that cover all of an estimand's rows at once, where it asks for them."""
    fit, pieces = analysis.fit, []
    for target, found in zip(analysis.targets, analysis.inferences, strict=True):
        if EstimandTrait.BANDS in target.estimand.traits() and (found.se > 0).any():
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
