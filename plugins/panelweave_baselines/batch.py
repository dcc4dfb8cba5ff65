"""The refits of `mc_nnm` on a tall, complete panel, from the periods' moments alone.

With rows x and period effects m, the residuals of the penalised fit are `G (x - m)`, where the
(T, T) matrix G shrinks each eigenvector of the rows' scatter by `min(1, threshold / value)`. For a
given G, the holes of all rows with one mask are one linear function of their other cells. The
two steps alternate, each lowers the objective, and neither grows with the number of units.
"""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Recounts, Refits, recounted_grams
from panelweave_baselines.penalty import TOLERANCE
from panelweave_baselines.warm_start import WarmStart

_CELLS_AT_ONCE = 2_000_000
_MOST_STEPS = 60


@attrs.frozen(eq=False)
class CohortMoments:
    """The rows whose first s cells are `seen`, and the rest holes.

    `moments` (B, s + 1, s + 1) sum the products of those cells and a constant in B resamples.
    """

    seen: int
    moments: Floats

    def filler(self, shrinkage: Floats, periods: Floats) -> Floats:
        """(B, T, s + 1): from a row's seen cells and a constant, to its filled `x - m`."""
        seen = self.seen
        filler = np.zeros((*periods.shape, seen + 1))
        filler[:, :seen, :seen], filler[:, :seen, -1] = np.eye(seen), -periods[:, :seen]
        at_holes = shrinkage[:, seen:]
        filler[:, seen:] = -np.linalg.solve(at_holes[..., seen:], at_holes @ filler)
        return filler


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
    size = max(_CELLS_AT_ONCE // (periods * (periods * (len(dates) + 1) + len(pattern.treated))), 1)
    for first in range(0, count, size):
        batch = slice(first, first + size)
        counts, sources = recounts.counts[batch], recounts.sources[batch]
        groups = [CohortMoments(periods, recounted_grams(controls, counts[:, pattern.controls]))]
        for patch, date, refit in zip(patches, dates, refits, strict=True):
            rows, left = patch.block.rows, refit.left[batch]
            left[..., :date], left[..., -1] = y[sources[:, rows], :date], levels[sources[:, rows]]
            groups.append(CohortMoments(date, recounted_grams(left[..., :-1], counts[:, rows])))
        fitters, converged = _solve(groups, start, per_cell)
        for fitter, refit in zip(fitters[1:], refits, strict=True):
            fitter[..., -1] += start.periods
            refit.right[batch, :, :-1] = fitter
            refit.left[batch][~converged] = np.nan
    return refits


def _solve(
    groups: list[CohortMoments], start: WarmStart, per_cell: float
) -> tuple[list[Floats], Flags]:
    """For each group the (B, T, s + 1) map from seen cells to fitted ones; which converged."""
    units = np.sum([group.moments[:, -1, -1] for group in groups], axis=0)
    threshold = per_cell * sum(group.moments[:, -1, -1] * group.seen for group in groups)
    width = len(start.periods)
    centring = np.eye(width) - 1 / width
    first = centring - start.basis * (1 - start.shares) @ start.basis.T
    shrinkage, periods = np.tile(first, (len(units), 1, 1)), np.zeros((len(units), width))
    for _ in range(_MOST_STEPS):
        fillers = [group.filler(shrinkage, periods) for group in groups]
        products = [filler @ group.moments for filler, group in zip(fillers, groups, strict=True)]
        scatters = [product @ filler.mT for product, filler in zip(products, fillers, strict=True)]
        sums = [product[..., -1] for product in products]
        shift = sum(sums) / units[:, None]
        scatter = sum(scatters) - units[:, None, None] * shift[:, None] * shift[..., None]
        squares, vectors = np.linalg.eigh(centring @ scatter @ centring)
        kept = 1 - threshold[:, None] / np.maximum(np.sqrt(squares.clip(0)), threshold[:, None])
        updated = centring - (vectors * kept[:, None]) @ vectors.mT
        # The residuals at the holes were zero before this step, and are its change now.
        change, drift = updated - shrinkage, np.vecdot(updated, shift[:, None])
        slope = np.zeros(len(units))
        for group, own, total in zip(groups, scatters, sums, strict=True):
            rows, moved = change[:, group.seen :], drift[:, group.seen :]
            slope += (rows @ own * rows).sum(axis=(1, 2))
            slope += np.vecdot(
                moved, group.moments[:, -1, -1:] * moved - 2 * np.vecdot(rows, total[:, None])
            )
        shrinkage, periods = updated, periods + shift
        if (converged := slope <= (TOLERANCE * threshold) ** 2).all():
            break
    fitters = [(np.eye(width) - shrinkage) @ group.filler(shrinkage, periods) for group in groups]
    for fitter in fitters:
        fitter[..., -1] += periods
    return fitters, converged
