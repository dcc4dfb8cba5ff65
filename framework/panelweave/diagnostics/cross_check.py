"""A second opinion on any method's counterfactual, from the donors alone.

Among the donors, regress the mean outcome after a block's start on the earlier outcomes. That
regression is exact for unit and period effects and for a few factors, needs no rank, and its
residuals show how well it really predicts. A counterfactual far outside its margin of error rests
on a model that these data contradict.
"""

import numpy as np
from scipy import special

from panelweave.core.counterfactual import Patch
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.panel import Panel
from panelweave.methods.holes import fill_holes
from panelweave.numerics.arrays import Floats, Index, thinned
from panelweave.numerics.spectral import short_side, truncate
from panelweave.resampling.fit import Fit

_MOST_UNITS = 300
_MOST_BLOCKS = 20
_MOST_COMPONENTS = 10
_FALSE_ALARMS = 1e-4
_MATERIAL = 0.05


def cross_check(fit: Fit) -> list[str]:
    """A warning if the counterfactual is far from what the donors' own history predicts."""
    patches = sorted(
        fit.counterfactual.patches,
        key=lambda patch: -len(patch.block.rows) * len(patch.block.columns),
    )[:_MOST_BLOCKS]
    doubts, total = [], 0.0
    for patch in patches:
        if (found := _compare(fit.panel, patch)) is not None:
            cells = fit.panel.weights[patch.block.rows].sum() * len(patch.block.columns)
            total += cells * abs(found[0])
            if abs(found[1]) > found[2]:
                doubts.append((cells * abs(found[1]), patch.block, found[1], found[2]))
    if sum(doubt[0] for doubt in doubts) <= _MATERIAL * total:
        return []
    doubts.sort(key=lambda doubt: -doubt[0])
    titles = (f"[{block.title(fit.panel.pattern)}]" for _, block, *_ in doubts)
    _, _, gap, margin = doubts[0]
    return [
        f"The estimate is unreliable for {listing(titles, 3)}. A regression among the donors, of "
        f"later on earlier outcomes, puts the {'first ' * (len(doubts) > 1)}counterfactual "
        f"{abs(gap):.3g} {'lower' if gap > 0 else 'higher'}, and errs by at most about "
        f"{margin:.2g}. The model of {fit.method.name!r}, as configured, does not fit these "
        "data; `panelweave compare` ranks the methods on them."
    ]


def _compare(panel: Panel, patch: Patch) -> tuple[float, float, float] | None:
    """The mean effect, the counterfactual less the regression's, and that one's margin of error."""
    block = patch.block
    if len(block.donors) < 8 or not len(block.anchors) or panel.labels.simultaneous:
        return None
    own, donors = (_spread(panel, side, block.anchors) for side in (block.rows, block.donors))
    shares, start = panel.weights[own], len(block.anchors)
    units, columns = np.append(own, donors), np.append(block.anchors, block.columns)
    y = panel.y[units[:, None], columns] - patch.explained(panel, units, columns)
    cells = patch.left[np.searchsorted(block.rows, own)] @ patch.right[block.columns].T
    effects = y[: len(own), start:] - cells
    # The treated may be back under control, and a donor treated, in some of these cells.
    untreated = panel.pattern.arms[0][units[:, None], columns] == 0
    filled = _filled(np.where(untreated, y, np.nan), len(own), start)
    if filled is None or not shares.any() or np.isnan(effects).all():
        return None
    guess, margin = _predict(filled, shares / shares.sum(), start)
    gap = float(np.average(cells.mean(axis=1), weights=shares)) - guess
    return float(np.nanmean(effects)), gap, max(margin, 1e-6 * float(np.nanmax(np.abs(filled))))


def _spread(panel: Panel, rows: Index, anchors: Index) -> Index:
    """At most a few hundred of the rows, evenly spaced in their last outcome before the start."""
    if len(rows) <= _MOST_UNITS:
        return rows
    return thinned(rows[np.argsort(panel.y[rows, anchors[-1]])], _MOST_UNITS)


def _filled(y: Floats, treated: int, start: int) -> Floats | None:
    """The rectangle without holes, but for the later cells of its first rows."""
    corner = np.zeros(y.shape, bool)
    corner[:treated, start:] = True
    if (corner | np.isfinite(y)).all():
        return y
    if np.isnan(y[:, :start]).all(axis=1).any():
        return None
    try:
        return fill_holes(Panel.of(y, corner))[0].y
    except PanelweaveError:
        return None


def _predict(y: Floats, shares: Floats, start: int) -> tuple[float, float]:
    """The mean later outcome of the first rows, weighted by `shares`, and its margin of error."""
    own, before = y[: len(shares), :start], y[len(shares) :, :start]
    after, centre, count = y[len(shares) :, start:].mean(axis=1), before.mean(axis=0), len(before)
    values, vectors = short_side(centred := before - centre)
    rank = min(int((values > 1e-9 * np.abs(before).max()).sum()), count // 3, _MOST_COMPONENTS)
    scores, values, axes = truncate(centred, values, vectors, rank)
    slopes, free = scores.T @ after, count - rank - 1
    residuals = after - after.mean() - scores @ slopes
    place = (path := shares @ own - centre) @ axes / values
    # The margin is that for one unit, however many are treated, since they may share their
    # errors. It grows where their path lies far from the donors', or is noisier than theirs.
    leverage = 1 / count + (scores**2).sum(axis=1)
    typical = np.sqrt((residuals**2 / (1 - leverage).clip(1e-3)).mean())
    unexplained = ((centred - scores * values @ axes.T) ** 2).sum() / free
    rounding = 1e-18 * (centre @ centre) + 1e-150
    noisier = ((path - place * values @ axes.T) ** 2).sum() / (unexplained + rounding)
    error = typical * np.sqrt(np.fmax(noisier, 1) + place @ place)
    return float(after.mean() + place @ slopes), -special.stdtrit(free, _FALSE_ALARMS / 2) * error
