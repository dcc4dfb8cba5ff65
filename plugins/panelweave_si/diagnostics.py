"""The paper's diagnostics of one arm: subspace inclusion, and leave-one-out prediction."""

from typing import Any

import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Rows, rectangle
from panelweave_si.regression import BlockRegression
from panelweave_si.svd import Svd

_MOST_REFITS_TO_VALIDATE = 200
_NOT_VALIDATED = {pw.LearnerTrait.BY_LABEL, pw.LearnerTrait.PREDICTORS}
"""Weights that are given for named units only, or that take a search for each donor."""
_svd = Svd.model_validate({})


def diagnose(
    panel: pw.Panel, patch: pw.Patch, tolerance: float, notes: list[str]
) -> list[tuple[str, Rows]]:
    """A patch's rows of the tables `arms`, `spectrum` and `tuning`. A failure joins `notes`."""
    regression: BlockRegression = patch.state
    block, weights = regression.block, regression.weights
    after = rectangle(panel.y, block.donors, block.columns)
    subspace = weights.subspace or _svd(regression.donors.T)
    label = {"arm": panel.labels.arms[block.arm], "start": panel.labels.periods[block.columns[0]]}
    row = {
        **label,
        "donors": len(block.donors),
        "rank": subspace.rank,
        **_inclusion(subspace, after, tolerance),
        **_validation(after.mean(axis=1), _leave_one_out_means(panel, patch)),
    }
    title = block.title(panel.pattern)
    if not row["passed"]:
        text = (
            f"{title}: the subspace-inclusion test failed ({row['inclusion']:.2f} against a "
            f"limit of {row['limit']:.2f}). The donors vary after the start in ways that they "
            "did not before, so weights learned before may not carry over."
        )
        notes.append(pw.Note("subspace_inclusion_failed", text))
    tables: list[tuple[str, Rows]] = [("arms", row), ("spectrum", subspace.table(title))]
    if weights.tuning:
        tables.append(("tuning", {**label, **weights.tuning}))
    return tables + [(name, {**label, **rows}) for name, rows in weights.tables]


def _leave_one_out_means(panel: pw.Panel, patch: pw.Patch) -> Floats | None:
    """Each donor's mean outcome as the others predict it; None if that is slow or undefined."""
    block, traits = patch.block, patch.state.learner.traits()
    if not np.isin(block.rows, block.donors).any():
        quick = pw.LearnerTrait.LINEAR in traits or len(block.donors) <= _MOST_REFITS_TO_VALIDATE
        if len(block.donors) < 2 or not quick or traits & _NOT_VALIDATED:
            return None
        patch = patch.state.leave_one_out(panel).patch(panel)
    means: Floats = patch.left @ patch.right[block.columns].mean(axis=0)
    return means[np.isin(patch.block.rows, block.donors)]


def _inclusion(before: pw.Subspace, after: Floats, tolerance: float) -> dict[str, Any]:
    """Equation 6: how much of the donors' later (N_d, T1) subspace lies outside the earlier one.

    The paper's limit is `tolerance` times the later rank. Noise alone puts some of every
    singular vector outside, so the limit is raised by three standard deviations above that share.
    """
    later = _svd(after.T)
    overlap = before.right.T @ later.right
    statistic = max(later.rank - float((overlap**2).sum()), 0.0)
    outside_dimensions = len(after) - before.rank
    degrees = outside_dimensions * (len(before.left) - before.rank)
    allowance = 0.0
    if degrees > 0:
        noise = float((before.spectrum[before.rank :] ** 2).sum()) / degrees
        sensitivity = 1 / later.values**2 + (overlap**2).T @ (1 / before.values**2)
        allowance = float(
            (noise * outside_dimensions * sensitivity).sum()
            * (1 + 3 * (2 / outside_dimensions + 2 / degrees) ** 0.5)
        )
    limit = tolerance * later.rank + allowance
    return {"inclusion": statistic, "limit": limit, "passed": statistic <= limit}


def _validation(observed: Floats, predicted: Floats | None) -> dict[str, Any]:
    """Equation 19: the median gain of leave-one-out predictions over the other donors' mean."""
    if predicted is None:
        return {"score": np.nan, "rmse_left_out": np.nan}
    errors = (observed - predicted) ** 2
    naive = (observed - (observed.sum() - observed) / (len(observed) - 1)) ** 2
    scores = 1 - errors[naive > 0] / naive[naive > 0]
    return {
        "score": float(np.median(scores)) if len(scores) else np.nan,
        "rmse_left_out": float(np.sqrt(errors.mean())),
    }
