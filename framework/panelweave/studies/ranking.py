"""Each method's error over a reference method's, across all the designs of a study."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from panelweave.numerics.arrays import Floats
from panelweave.resampling.noise import known_mean
from panelweave.studies.metrics import paired_errors
from panelweave.studies.runner import Cell


def ranking(cells: Sequence[Cell], reference: str, level: float) -> pd.DataFrame:
    """One row per method: first those that were scored on the most designs, the best at the top."""
    bases = {cell.design: cell for cell in cells if cell.entry.heading.label == reference}
    by_method: dict[str, list[Cell]] = {}
    for cell in cells:
        by_method.setdefault(cell.entry.heading.label, []).append(cell)
    rows = []
    for method, own in by_method.items():
        pairs = {
            cell: paired_errors(cell, bases[cell.design]) for cell in own if cell.design in bases
        }
        scored = {cell: _log_ratio(*pair) for cell, pair in pairs.items() if pair.size}
        logs, variances, degrees = np.array([*scored.values()] or [(math.nan, math.nan, 0)]).T
        worst = max(scored, key=lambda cell: scored[cell][0], default=None)
        with np.errstate(invalid="ignore"):
            # Designs are drawn independently. The degrees of freedom are Satterthwaite's.
            freedom = np.nan_to_num(variances.sum() ** 2 / (variances**2 / degrees).sum(), nan=1)
            margin = special.stdtrit(freedom, (1 + level) / 2) * variances.sum() ** 0.5 / len(logs)
            mean = logs.mean()
        rows.append(
            {
                "method": method,
                "relative_rmse": np.exp(mean),
                "lower": np.exp(mean - margin),
                "upper": np.exp(mean + margin),
                "worst_design": worst and worst.design.heading.label,
                "worst_ratio": np.exp(logs.max()),
                "coverage": _mean_over_designs(own, "covered"),
                "seconds": _mean_over_designs(own, "seconds"),
                "designs": len(scored),
                "failed": sum(bool(reason) for cell in own for reason in cell.reasons),
            }
        )
    order = ["designs", "relative_rmse"]
    return pd.DataFrame(rows).sort_values(order, ascending=[False, True], ignore_index=True)


def _log_ratio(own: Floats, base: Floats) -> tuple[float, float, int]:
    """From paired squared errors: the log ratio of the RMSEs, its variance and degrees of freedom.

    The variance is the delta method's, so luck that both methods share in a draw cancels.
    """
    if np.array_equal(own, base):
        return 0.0, 0.0, len(own)
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = (own / own.mean() - base / base.mean()) / 2
        variance = influence @ influence / (len(own) * (len(own) - 1))
        return np.log(own.mean() / base.mean()) / 2, variance, len(own) - 1


def _mean_over_designs(cells: Sequence[Cell], name: str) -> float:
    return float(known_mean(np.array([known_mean(cell[name]) for cell in cells])))
