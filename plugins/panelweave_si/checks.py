"""The paper's checks on one arm."""

from typing import Any

import numpy as np

from panelweave import Subspace
from panelweave.toolkit import Floats
from panelweave_si.svd import Svd

plain_subspace = Svd.model_validate({})


def inclusion(before: Subspace, after: Floats, tolerance: float) -> dict[str, Any]:
    """Equation 6: how much of the donors' later (N_d, T1) subspace lies outside the earlier one.

    The paper's limit is `tolerance` times the later rank. Noise alone puts some of every
    singular vector outside, so the limit is raised by three standard deviations above that share.
    """
    later = plain_subspace(after.T)
    overlap = before.right.T @ later.right
    statistic = max(later.rank - float((overlap**2).sum()), 0.0)
    free = len(after) - before.rank
    cells = free * (len(before.left) - before.rank)
    allowance = 0.0
    if cells > 0:
        noise = float((before.spectrum[before.rank :] ** 2).sum()) / cells
        blur = 1 / later.values**2 + (overlap**2).T @ (1 / before.values**2)
        allowance = float((noise * free * blur).sum() * (1 + 3 * (2 / free + 2 / cells) ** 0.5))
    limit = tolerance * later.rank + allowance
    return {"inclusion": statistic, "limit": limit, "passed": statistic <= limit}


def validation(observed: Floats, guesses: Floats | None) -> dict[str, Any]:
    """Equation 19 with each member left out: the median gain over the other members' mean."""
    if guesses is None:
        return {"score": np.nan, "rmse_left_out": np.nan}
    errors = (observed - guesses) ** 2
    naive = (observed - (observed.sum() - observed) / (len(observed) - 1)) ** 2
    scores = 1 - errors[naive > 0] / naive[naive > 0]
    return {
        "score": float(np.median(scores)) if len(scores) else np.nan,
        "rmse_left_out": float(np.sqrt(errors.mean())),
    }
