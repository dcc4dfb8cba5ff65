"""The factors of `mc_nnm` without a penalty: least squares, together with the effects."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Completion, Flags, Floats, alternate, counted

_ROUGH = 1e-2


def fit_unpenalised(
    subspace: pw.SubspaceEstimator, residual: Floats, seen: Flags, rank: int | None
) -> tuple[pw.Subspace, bool]:
    """The factors, and whether they converged. `residual` is zero at the holes.

    Effects that are fitted first take up part of the factors, and what that leaves looks like
    further factors, which the holes are then free to follow. So the subspace proposes one factor
    at a time, each is refitted with the effects, and its rule judges the matrix as filled so far.
    """
    rows, columns = map(np.zeros, seen.shape)
    fit = Completion(residual[:, :0], np.zeros(0), residual.T[:, :0], rows, columns)
    mask, rest, size = seen.astype(float), residual, np.linalg.norm(residual)
    most = _supported(int(seen.sum()), sum(seen.shape))
    by_rule = subspace(residual, None, rank)
    while len(fit.values) < min(by_rule.rank if rank is None else rank, most):
        next_factor = subspace(rest, seen, 1)
        if not next_factor.rank or np.linalg.norm(rest) <= 1e-7 * size:
            break
        left, right = (
            np.hstack([fit.left, next_factor.left]),
            np.hstack([fit.right, next_factor.right]),
        )
        fit = attrs.evolve(
            fit, left=left, values=np.append(fit.values, next_factor.values), right=right
        )
        fit = alternate(residual, mask, fit, effects=True, tolerance=_ROUGH)
        rest = (residual - fit.dense()) * mask
        if rank is None:
            by_rule = subspace(fit.left * fit.values @ fit.right.T + rest)
    if kept := len(fit.values):
        fit = alternate(residual, mask, fit, effects=True, tolerance=1e-4, sweeps=1000)
    notes: tuple[str, ...] = ()
    if isinstance(subspace.rank, int) and kept < subspace.rank:
        text = f"the data supports {counted(kept, 'factor')} of the {subspace.rank} asked for"
        notes = (pw.Note("rank_lowered", text),)
    result = pw.Subspace(fit.left, fit.values, fit.right, by_rule.spectrum, by_rule.rule, notes)
    return result, fit.converged or not kept


def _supported(cells: int, sides: int) -> int:
    """The largest rank that, with the effects, has no more parameters than there are cells."""
    return int((sides - max(sides**2 - 4 * cells, 0) ** 0.5) / 2) - 1
