"""Generalised synthetic control on many resamples at once, with the truncated SVD.

Resamples share the controls' rows and differ in how often each counts. Without holes, the factors
are the leading eigenvectors of the rows' scatter. With holes, they minimise the squared error of
the observed cells, and alternating least squares reaches them from the first fit's factors.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Index,
    Recounts,
    Refits,
    in_batches,
    leading_eigenpairs,
    regress_together,
    scatters,
)
from panelweave_peers.control_model import TOLERANCE, ControlModel

_LEAST_EIGENVALUE = 1e-9
"""Below this share of the largest, rounding in a Gram matrix blurs an eigenvector."""
_LEAST_SEEN = 0.8
"""With more holes, the minimum that is reached may depend on where the search starts."""
_MOST_SWEEPS = 60


def refit_together(
    panel: pw.Panel, patches: tuple[pw.Patch, ...], recounts: Recounts
) -> list[Refits] | None:
    """Each patch in all the resamples; None if the first fit left out units or periods."""
    model: ControlModel = patches[0].state
    pattern = panel.pattern
    covered = sum(len(patch.block.rows) for patch in patches) == len(pattern.treated)
    if not (covered and model.converged and model.design[:, 0].all()):
        return None
    # Taking out rough period and unit effects keeps the sums of squares small.
    values, copies = panel.y[pattern.controls], recounts.counts[:, pattern.controls]
    values -= model.period_effects
    if panel.complete or (seen := np.isfinite(values)).all():
        values -= values.mean(axis=1, keepdims=True)
        columns = _from_scatters(values, copies, model.rank)
    elif seen.mean() >= _LEAST_SEEN:
        columns = _by_alternating(values, seen, copies, model)
    else:
        return None
    sound = np.isfinite(columns).all(axis=(1, 2))
    columns[~sound] = model.design
    effects, factors = model.period_effects + columns[..., -1], columns[..., :-1]
    designs = _with_ones(np.linalg.qr(factors - factors.mean(axis=1, keepdims=True))[0])
    right, refits = np.dstack([designs, effects]), []
    for patch in patches:
        left = _with_ones(_loadings(panel, patch.block, recounts, designs, effects))
        left[~sound] = np.nan
        refits.append(Refits(left, right, np.ones(len(left), bool)))
    return refits


def _from_scatters(values: Floats, copies: Floats, rank: int) -> Floats:
    """(B, T, r + 1): the factors, then the period effects. NaN where a factor is in doubt."""
    periods = values.shape[1]
    columns = np.empty((len(copies), periods, rank + 1))
    columns[..., -1] = copies @ values / copies.sum(axis=1, keepdims=True)
    for batch in in_batches(len(copies) if rank else 0, 2 * periods**2):
        grams = np.nan_to_num(scatters(values, copies[batch]))
        squares, vectors = leading_eigenpairs(grams, rank)
        vectors[~(squares[:, -1] > _LEAST_EIGENVALUE * squares[:, 0])] = np.nan
        columns[batch, :, :-1] = vectors
    return columns


def _by_alternating(values: Floats, seen: Flags, copies: Floats, model: ControlModel) -> Floats:
    """The same from the `seen` cells. It is NaN too where the search is slow."""
    mask, values = seen.astype(float), np.where(seen, values, 0.0)
    values -= mask * (values.sum(axis=1) / mask.sum(axis=1).clip(1))[:, None]
    # Every period needs enough units, linked to the fullest one, to settle its own parameters.
    links = (copies * mask[:, mask.sum(axis=0).argmax()]) @ mask
    usable = np.flatnonzero(links.min(axis=1) > 2 * (model.rank + 1))
    start = np.column_stack([model.design[:, 1:], np.zeros(seen.shape[1])])
    columns = np.full((len(copies), *start.shape), np.nan)
    for batch in in_batches(len(usable), max(seen.shape) * start.shape[1], cached=True):
        with np.errstate(all="ignore"):
            columns[usable[batch]] = _alternate(values, mask, copies[usable[batch]], start)
    return columns


def _alternate(values: Floats, seen: Floats, copies: Floats, start: Floats) -> Floats:
    """Regress the rows on the columns' parameters, and the columns on the rows', in turn."""
    rank, minima = start.shape[1] - 1, np.full((len(copies), *start.shape), np.nan)
    # Without factors, a fit of one panel is exact.
    bars = (TOLERANCE if rank else 1e-12) * np.sqrt(copies @ np.vecdot(values, values))
    active: Index = np.arange(len(copies))
    columns, last_step = start[None], np.zeros(len(copies))
    for sweep in range(_MOST_SWEEPS):
        factors, effects = columns[..., :-1], columns[..., -1]
        rows = regress_together(values, seen, _with_ones(factors), offsets=effects)
        loadings = np.broadcast_to(_with_ones(rows[..., :-1]), (len(active), *rows.shape[1:]))
        updated = regress_together(values.T, seen.T, loadings, copies=copies, offsets=rows[..., -1])
        change, moments = updated - columns, (loadings.mT * copies[:, None]) @ loadings
        step = np.sqrt(np.abs((change @ moments * change).sum(axis=(1, 2))))
        # Steps shrink by about the same rate each time, which tells how far there is still to go.
        rate = np.clip(step / last_step, 0.1, 0.999)
        done = step * rate / (1 - rate) <= bars[active]
        minima[active[done]] = updated[done]
        in_time = step * rate ** (_MOST_SWEEPS - sweep) <= bars[active]
        if not (going := ~done & (in_time | (sweep < 8))).any():
            break
        active, columns = active[going], updated[going]
        copies, last_step = copies[going], step[going]
    return minima


def _loadings(
    panel: pw.Panel, block: pw.Block, recounts: Recounts, designs: Floats, effects: Floats
) -> Floats:
    """(B, rows, r + 1): the treated rows' coefficients; NaN where a history is too short."""
    before = slice(len(block.anchors))
    values, seen = recounts.held(panel.y[:, before], block.rows), np.ones((1, before.stop))
    if not panel.complete:
        values, seen = np.nan_to_num(values), np.isfinite(values).astype(float)
    loadings = regress_together(values, seen, designs[:, before], offsets=effects[:, before])
    return np.where(seen.sum(axis=-1, keepdims=True) < designs.shape[2], np.nan, loadings)


def _with_ones(design: Floats) -> Floats:
    return np.concatenate([design, np.ones((*design.shape[:2], 1))], axis=2)
