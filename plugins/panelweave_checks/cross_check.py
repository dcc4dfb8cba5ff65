"""A second opinion on any method's counterfactual, from the donors alone."""

from typing import NamedTuple

import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, Index, fill_holes, listing, short_side, thinned, truncate

_MOST_UNITS = 300
_MOST_BLOCKS = 20
_MOST_COMPONENTS = 10
_FALSE_ALARMS = 1e-4
_MATERIAL = 0.05


class Disagreement(NamedTuple):
    """A block's mean effect, its counterfactual less the regression's, and that one's margin."""

    block: pw.Block
    effect: float
    gap: float
    margin: float


class CrossCheck(pw.Diagnostic):
    """Calls the estimate unreliable if it is far from what the donors' own history predicts.

    Among the donors, regress the mean outcome after a block's start on the earlier outcomes. That
    regression is exact for unit and period effects and for a few factors, needs no rank, and its
    residuals show how well it really predicts. A counterfactual far outside its margin of error
    rests on a model that these data contradict.
    """

    name = "cross_check"
    title = "Second opinion"
    runs = "fit"
    order = 5

    def applies(self, fit: pw.Fit) -> bool:
        return bool(fit.counterfactual.patches)

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        panel = fit.panel

        def mass(block: pw.Block) -> float:
            return float(panel.weights[block.rows].sum() * len(block.columns))

        largest = sorted(
            fit.counterfactual.patches, key=lambda p: -len(p.block.rows) * len(p.block.columns)
        )
        compared = [*filter(None, (_compare(panel, patch) for patch in largest[:_MOST_BLOCKS]))]
        doubts = [doubt for doubt in compared if abs(doubt.gap) > doubt.margin]
        doubts.sort(key=lambda doubt: -mass(doubt.block) * abs(doubt.gap))
        total = sum(mass(part.block) * abs(part.effect) for part in compared)
        if sum(mass(doubt.block) * abs(doubt.gap) for doubt in doubts) <= _MATERIAL * total:
            return pw.Diagnosis()
        titles, gap = (f"[{doubt.block.title(panel.pattern)}]" for doubt in doubts), doubts[0].gap
        text = (
            f"The estimate is unreliable for {listing(titles, 3)}. A regression among the donors, "
            f"of later on earlier outcomes, puts the {'first ' * (len(doubts) > 1)}counterfactual "
            f"{abs(gap):.3g} {'lower' if gap > 0 else 'higher'}, and errs by at most about "
            f"{doubts[0].margin:.2g}. The model of {fit.method.name!r}, as configured, does not "
            "fit these data; `panelweave compare` ranks the methods on them."
        )
        return pw.Diagnosis(
            "caution",
            gap,
            "A regression among the donors contradicts the counterfactual: see the warning.",
            notes=[pw.Note("unreliable_model", text)],
            headline="Caution: the donors' own history contradicts this estimate.",
        )


def _compare(panel: pw.Panel, patch: pw.Patch) -> Disagreement | None:
    block = patch.block
    if len(block.donors) < 8 or not len(block.anchors) or panel.labels.simultaneous:
        return None
    rows, donors = (_sample(panel, side, block.anchors) for side in (block.rows, block.donors))
    shares, start = panel.weights[rows], len(block.anchors)
    units, columns = np.append(rows, donors), np.append(block.anchors, block.columns)
    y = panel.y[units][:, columns] - patch.explained(panel, units, columns)
    cells = patch.left[np.searchsorted(block.rows, rows)] @ patch.right[block.columns].T
    effects = y[: len(rows), start:] - cells
    # The treated may be back under control, and a donor treated, in some of these cells.
    untreated = panel.pattern.arms[0, units][:, columns] == 0
    filled = _filled(np.where(untreated, y, np.nan), len(rows), start)
    if filled is None or not shares.any() or np.isnan(effects).all():
        return None
    guess, margin = _predict(filled, shares / shares.sum(), start)
    gap = float(np.average(cells.mean(axis=1), weights=shares)) - guess
    margin = max(margin, 1e-6 * float(np.nanmax(np.abs(filled))))
    return Disagreement(block, float(np.nanmean(effects)), gap, margin)


def _sample(panel: pw.Panel, rows: Index, anchors: Index) -> Index:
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
        return fill_holes(pw.Panel.of(y, corner))[0].y
    except pw.PanelweaveError:
        return None


def _predict(y: Floats, shares: Floats, start: int) -> tuple[float, float]:
    """The mean later outcome of the first rows, weighted by `shares`, and its margin of error."""
    treated, before = y[: len(shares), :start], y[len(shares) :, :start]
    after, centre, count = y[len(shares) :, start:].mean(axis=1), before.mean(axis=0), len(before)
    values, vectors = short_side(centred := before - centre)
    rank = min(int((values > 1e-9 * np.abs(before).max()).sum()), count // 3, _MOST_COMPONENTS)
    scores, values, axes = truncate(centred, values, vectors, rank)
    slopes, free = scores.T @ after, count - rank - 1
    residuals = after - after.mean() - scores @ slopes
    place = (path := shares @ treated - centre) @ axes / values
    # The margin is that for one unit, however many are treated, since they may share their
    # errors. It grows where their path lies far from the donors', or is noisier than theirs.
    leverage = 1 / count + (scores**2).sum(axis=1)
    typical = np.sqrt((residuals**2 / (1 - leverage).clip(1e-3)).mean())
    unexplained = ((centred - scores * values @ axes.T) ** 2).sum() / free
    rounding = 1e-18 * (centre @ centre) + 1e-150
    noisier = ((path - place * values @ axes.T) ** 2).sum() / (unexplained + rounding)
    error = typical * np.sqrt(np.fmax(noisier, 1) + place @ place)
    return float(after.mean() + place @ slopes), -special.stdtrit(free, _FALSE_ALARMS / 2) * error
