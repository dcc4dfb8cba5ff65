"""The refits of `mc_nnm` on a complete panel, from the periods' moments alone.

With rows x and period effects m, the residuals of the penalised fit are `G (x - m)`, where the
(T, T) matrix G shrinks each eigenvector of the rows' scatter by `min(1, threshold / value)`. For a
given G, the holes of all rows with one mask are one linear function of their other cells. The
two steps alternate, and neither grows with the number of units.
"""

from collections import deque
from contextlib import suppress

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Recounts, Refits, in_batches, recounted_grams
from panelweave_baselines.penalty import TOLERANCE
from panelweave_baselines.warm_start import WarmStart

_MOST_STEPS = 40
_REMEMBERED_STEPS = 8


@attrs.frozen(eq=False)
class CohortMoments:
    """The rows whose first s cells are `seen`, and the rest holes.

    `moments` (B, s + 1, s + 1) sum the products of those cells and a constant in B resamples.
    """

    seen: int
    moments: Floats

    @property
    def units(self) -> Floats:
        """(B,): how many rows there are."""
        return self.moments[:, -1, -1]

    def filler(self, shrinkage: Floats, periods: Floats) -> Floats:
        """(B, T, s + 1): from a row's seen cells and a constant, to its filled `x - m`."""
        seen = self.seen
        filler = np.zeros((*periods.shape, seen + 1))
        filler[:, :seen, :seen], filler[:, :seen, -1] = np.eye(seen), -periods[:, :seen]
        at_holes = shrinkage[:, seen:]
        filler[:, seen:] = -np.linalg.solve(at_holes[..., seen:], at_holes @ filler)
        return filler

    def filled(self, shrinkage: Floats, periods: Floats) -> tuple[Floats, Floats]:
        """The (B, T, T) Gram matrix and the (B, T) sum of the filled rows `x - m`."""
        filler = self.filler(shrinkage, periods)
        product = filler @ self.moments
        return product @ filler.mT, product[..., -1]


def refit_together(
    panel: pw.Panel,
    patches: tuple[pw.Patch, ...],
    recounts: Recounts,
    start: WarmStart,
    per_cell: float,
) -> list[Refits]:
    """Each patch in all the resamples. Those that converge slowly are left NaN.

    No treatment may switch off, so that a patch's rows share a mask. Its left factors are their
    seen cells, a constant and their levels.
    """
    pattern, count, periods = panel.pattern, len(recounts.counts), panel.pattern.periods
    dates = [len(patch.block.anchors) for patch in patches]
    # Taking out rough period and unit effects keeps the moments small.
    y = panel.y - start.periods
    levels = y[:, : min(dates)].mean(axis=1)
    y -= levels[:, None]
    controls = np.column_stack([y[pattern.controls], np.ones(len(pattern.controls))])
    refits = [
        Refits(
            np.ones((count, len(patch.block.rows), date + 2)),
            np.ones((count, periods, date + 2)),
            np.ones(count, bool),
        )
        for patch, date in zip(patches, dates, strict=True)
    ]
    cells = 2 * periods * (periods * (len(dates) + 1) + len(pattern.treated))
    for batch in in_batches(count, cells):
        counts, sources = recounts.counts[batch], recounts.sources[batch]
        groups = [CohortMoments(periods, recounted_grams(controls, counts[:, pattern.controls]))]
        for patch, date, refit in zip(patches, dates, refits, strict=True):
            rows, left = patch.block.rows, refit.left[batch]
            left[..., :date], left[..., -1] = y[sources[:, rows], :date], levels[sources[:, rows]]
            groups.append(CohortMoments(date, recounted_grams(left[..., :-1], counts[:, rows])))
        converged = np.zeros(len(counts), bool)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            fitters, converged = _solve(groups, start, per_cell)
            for fitter, refit in zip(fitters, refits, strict=True):
                fitter[..., -1] += start.periods
                refit.right[batch, :, :-1] = np.where(converged[:, None, None], fitter, 0.0)
        for refit in refits:
            refit.left[batch][~converged] = np.nan
    return refits


def _solve(
    groups: list[CohortMoments], start: WarmStart, per_cell: float
) -> tuple[list[Floats], Flags]:
    """Each treated group's (B, T, s + 1) map from seen cells to fitted ones; which converged."""
    count, width = len(groups[0].moments), len(start.periods)
    threshold = per_cell * np.sum([group.units * group.seen for group in groups], axis=0)
    first = np.eye(width) - 1 / width - start.basis * (1 - start.shares) @ start.basis.T
    shrinkage, periods = np.tile(first, (count, 1, 1)), np.zeros((count, width))
    solved_shrinkage, solved_periods = shrinkage.copy(), periods.copy()
    # Only G's rows at the holes, and m, affect the next step. The scale makes them comparable.
    holes = slice(min(group.seen for group in groups), None)
    scale = np.sqrt(groups[0].units.mean()) / threshold.mean()
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED_STEPS)
    converged, active, unfinished = np.zeros(count, bool), np.arange(count), groups
    for _ in range(_MOST_STEPS):
        before = np.concatenate([shrinkage[:, holes], scale * periods[:, None]], axis=1)
        shrinkage, periods, slope = _step(unfinished, shrinkage, periods, threshold[active])
        solved_shrinkage[active], solved_periods[active] = shrinkage, periods
        converged[active] = slope <= (TOLERANCE * threshold[active]) ** 2
        if not (going := ~converged[active]).any():
            break
        after = np.concatenate([shrinkage[:, holes], scale * periods[:, None]], axis=1)
        history.append((after, after - before))
        if not going.all():
            active, shrinkage = active[going], shrinkage[going]
            unfinished = [CohortMoments(group.seen, group.moments[going]) for group in unfinished]
            history = deque(
                ((point[going], move[going]) for point, move in history), history.maxlen
            )
        ahead = _extrapolated(history)
        shrinkage[:, holes], periods = ahead[:, :-1], ahead[:, -1] / scale
    kept = np.eye(width) - solved_shrinkage
    fitters = [kept @ group.filler(solved_shrinkage, solved_periods) for group in groups[1:]]
    for fitter in fitters:
        fitter[..., -1] += solved_periods
    return fitters, converged


def _step(
    groups: list[CohortMoments], shrinkage: Floats, periods: Floats, threshold: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fill the holes, and give the new G and m, and the (B,) sums of squared residuals at holes."""
    scatters, sums = zip(*(group.filled(shrinkage, periods) for group in groups), strict=True)
    units = np.sum([group.units for group in groups], axis=0)
    shift = np.sum(sums, axis=0) / units[:, None]
    scatter = sum(scatters) - units[:, None, None] * shift[:, None] * shift[..., None]
    scatter -= scatter.mean(axis=1, keepdims=True)
    scatter -= scatter.mean(axis=2, keepdims=True)
    squares, vectors = np.linalg.eigh(scatter)
    kept = 1 - threshold[:, None] / np.maximum(np.sqrt(squares.clip(0)), threshold[:, None])
    factors = kept.any(axis=0)
    width, vectors = periods.shape[1], vectors[..., factors]
    updated = np.eye(width) - 1 / width - (vectors * kept[:, None, factors]) @ vectors.mT
    # The residuals at the holes were zero before this step, and are its change now.
    slope = np.zeros(len(units))
    for group, own, total in zip(groups, scatters, sums, strict=True):
        rows = updated[:, group.seen :] - shrinkage[:, group.seen :]
        drift = np.vecdot(updated[:, group.seen :], shift[:, None])
        slope += (rows @ own * rows).sum(axis=(1, 2))
        slope += np.vecdot(
            drift, group.units[:, None] * drift - 2 * np.vecdot(rows, total[:, None])
        )
    return updated, periods + shift, slope


def _extrapolated(history: deque[tuple[Floats, Floats]]) -> Floats:
    """Anderson's acceleration: the mix of recent points whose moves come closest to cancelling."""
    points, moves = (np.stack(side, axis=1) for side in zip(*history, strict=True))
    moves = moves.reshape(*moves.shape[:2], -1)
    products = moves @ moves.mT
    np.einsum("bii->bi", products)[:] *= 1 + 1e-10
    shares = np.linalg.solve(products, np.ones(len(history)))
    mixed: Floats = np.einsum("bk,bkij->bij", shares / shares.sum(axis=1, keepdims=True), points)
    return mixed
