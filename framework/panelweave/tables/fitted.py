"""The tables that describe a fit, read off any method's patches."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.counterfactual import Patch, Rows
from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.core.panel import Panel
from panelweave.estimands.functional import denominators, opening_patches, ratio
from panelweave.estimands.retransformation import future_shocks, smearing
from panelweave.estimands.totals import Total
from panelweave.numerics.arrays import Floats, Index, Names
from panelweave.resampling.fit import Fit

MOST_WEIGHTS = 2_000_000


def stacked(pieces: Iterable[Rows]) -> pd.DataFrame:
    """One frame from pieces whose single values repeat down their rows."""
    frames = [
        pd.DataFrame(rows, index=None if any(map(np.ndim, rows.values())) else [0])
        for rows in pieces
    ]
    return pd.concat(frames, ignore_index=True).infer_objects() if frames else pd.DataFrame()


def period_labels(fit: Fit) -> Names:
    """The panel's periods, then those that were forecast."""
    calendar = fit.panel.labels.calendar
    return np.array([*calendar.labels.tolist(), *calendar.future(fit.request.horizon)], object)


def data_table(fit: Fit) -> pd.DataFrame:
    """The target outcome and the arm of every cell."""
    panel = fit.panel
    rows = {
        "unit": np.repeat(panel.units, panel.pattern.periods),
        "time": np.tile(panel.labels.periods, len(panel.y)),
        "arm": np.array(panel.labels.arms, object)[panel.pattern.arms[0].ravel()],
        "outcome": panel.labels.natural(panel.y.ravel()),
    }
    return stacked([rows])


def _effect_cells(fit: Fit) -> Iterator[tuple[Patch, Index]]:
    """The patches of treated units with the columns to read: first the fit before treatment."""
    for patch in opening_patches(fit.panel, fit.counterfactual):
        yield patch, patch.block.anchors
    for patch in (*fit.counterfactual.patches, *fit.counterfactual.margins):
        yield patch, patch.block.columns


def modelled_cells(fit: Fit) -> Iterator[tuple[Patch, Index]]:
    """Every patch, with the columns at which it is shown."""
    yield from _effect_cells(fit)
    for patch in (*fit.counterfactual.arms, *fit.counterfactual.forecasts):
        yield patch, patch.block.columns


def _mean_cells(fit: Fit) -> Callable[[Patch, Index], Floats]:
    """A function that gives a patch's cells as means in the user's units.

    After a fit in logs, the treated cells are scaled by one factor, so that they add up to `total`.
    """
    panel, counterfactual, scaling = fit.panel, fit.counterfactual, 0.0
    if not panel.labels.transformed:
        return lambda patch, columns: patch.cells(panel, columns)
    if counterfactual.patches:
        total = Total().resolved(panel, counterfactual)
        amounts = total.amounts(panel, total.define(panel, counterfactual))
        scaling = 0.0 if total.by_size else (amounts.log_total_ratio - amounts.mean_log_ratio)[0]

    def means(patch: Patch, columns: Index) -> Floats:
        treated = np.isin(columns, patch.block.columns) * (patch in counterfactual.patches)
        logs = patch.cells(panel, columns) + smearing(panel, patch) + scaling * treated
        return panel.labels.natural(logs + future_shocks(patch, columns))

    return means


def cell_table(fit: Fit) -> pd.DataFrame:
    """Every cell that the method models, as a mean in the user's units, and its effect."""
    panel, periods, natural = fit.panel, period_labels(fit), fit.panel.labels.natural
    pieces, order, means = [], [], _mean_cells(fit)
    for patch, columns in modelled_cells(fit):
        rows = np.repeat(patch.block.rows, len(columns))
        at = np.tile(columns, len(patch.block.rows))
        inside = at < panel.pattern.periods
        observed = natural(np.where(inside, panel.y[rows, at * inside], np.nan))
        cells = means(patch, columns).ravel()
        pieces.append(
            {
                "unit": panel.units[rows],
                "time": periods[at],
                "arm": panel.labels.arms[patch.block.arm],
                "treated": inside & (panel.pattern.arms[0][rows, at * inside] != 0),
                "observed": observed,
                "counterfactual": cells,
                "effect": observed - cells,
            }
        )
        order.append((rows * len(panel.labels.arms) + patch.block.arm) * len(periods) + at)
    first = np.unique(np.concatenate(order), return_index=True)[1]
    return stacked(pieces).iloc[first].reset_index(drop=True)


def _cell_weights(panel: Panel, rows: Index, columns: Index) -> Floats:
    sizes = denominators(panel, rows, columns)
    return panel.weights[rows, None] * (1.0 if sizes is None else sizes)


def cohort_paths(fit: Fit, natural: bool = False) -> dict[int, tuple[Floats, Floats]]:
    """By adoption column: the cohort's mean observed and counterfactual paths, each (T,)."""
    panel, sums, means = fit.panel, {}, _mean_cells(fit) if natural else None
    for patch, columns in _effect_cells(fit):
        rows = patch.block.rows
        observed, cells = panel.y[rows][:, columns], patch.cells(panel, columns)
        if means:
            observed, cells = panel.labels.natural(observed), means(patch, columns)
        known, weights = np.isfinite(observed + cells), _cell_weights(panel, rows, columns)
        layers = [np.where(known, weights * values, 0.0) for values in (observed, cells, 1.0)]
        dates = panel.pattern.adoption[rows]
        for date in np.unique(dates).tolist():
            if date not in sums:
                sums[date] = np.zeros((3, panel.pattern.periods))
            sums[date][:, columns] += [(dates == date) @ layer for layer in layers]
    return {
        date: (ratio(observed, mass), ratio(modelled, mass))
        for date, (observed, modelled, mass) in sorted(sums.items())
    }


def path_table(fit: Fit) -> pd.DataFrame:
    """Each cohort's mean path, observed and counterfactual, with any time weights."""
    pattern, periods = fit.panel.pattern, fit.panel.labels.periods
    time_weights = defaultdict[int, Floats](lambda: np.full(pattern.periods, np.nan))
    for patch in opening_patches(fit.panel, fit.counterfactual):
        if patch.time_weights is not None:
            date = pattern.adoption[patch.block.rows[0]]
            time_weights[date][patch.block.anchors] = patch.time_weights.dense()[:, 0]
    paths = cohort_paths(fit, natural=True)
    for date, (observed, _) in paths.items():
        # Before and after a spell there may be outcomes with no counterfactual beside them.
        rows, bare = (pattern.adoption == date).nonzero()[0], np.isnan(observed).nonzero()[0]
        cells = fit.panel.labels.natural(fit.panel.y[rows][:, bare])
        weights = _cell_weights(fit.panel, rows, bare) * np.isfinite(cells)
        observed[bare] = ratio(np.nansum(weights * cells, axis=0), weights.sum(axis=0))
    return stacked(
        {
            "cohort": [periods[date]] * len(periods),
            "units": int((pattern.adoption == date).sum()),
            "time": periods,
            "treated": pattern.arms[0][pattern.adoption == date].any(axis=0),
            "observed": observed,
            "counterfactual": cells,
            "time_weight": time_weights[date],
        }
        for date, (observed, cells) in paths.items()
    )


def mean_unit_weights(fit: Fit, patch: Patch) -> Floats | None:
    """(donors,): the weights that build the mean of a patch's rows."""
    if (weights := patch.unit_weights) is None:
        return None
    shares = np.ones(1) if weights.targets == 1 else fit.panel.weights[patch.block.rows]
    return weights.mix(shares / max(shares.sum(), 1e-300))


def donor_table(fit: Fit) -> pd.DataFrame:
    """Each donor's weight in the overall effect, largest first."""
    totals, used, mass = np.zeros(len(fit.panel.y)), np.zeros(len(fit.panel.y), bool), 0.0
    for patch in fit.counterfactual.patches:
        if (weights := mean_unit_weights(fit, patch)) is not None:
            cells = fit.panel.weights[patch.block.rows].sum() * len(patch.block.columns)
            totals[patch.block.donors] += cells * weights
            used[patch.block.donors], mass = True, mass + cells
    if not mass:
        return pd.DataFrame()
    order = np.argsort(-np.abs(totals), kind="stable")
    order = order[used[order]]
    return stacked([{"donor": fit.panel.units[order], "weight": totals[order] / mass}])


def _cohort(fit: Fit, patch: Patch) -> int:
    """The adoption column of a block's rows: the first after its anchors, if any is."""
    dates, last = fit.panel.pattern.adoption[patch.block.rows], patch.block.anchors[-1]
    later = dates[(dates > last) & (dates < fit.panel.pattern.periods)]
    return int(later.min() if len(later) else min(dates.min(), patch.block.columns[0]))


def weight_table(fit: Fit, unit: Any = None) -> pd.DataFrame:
    """Unit and time weights, block by block, for all targets or those of one unit."""
    panel, counterfactual = fit.panel, fit.counterfactual
    wanted = np.ones(len(panel.y), bool)
    if unit is not None:
        wanted = np.array([label_text(label) == label_text(unit) for label in panel.units])
        if not wanted.any():
            raise PanelweaveError(f"No unit is called {unit!r}. {suggest(unit, panel.units)}")
    pieces, entries = [], 0
    covered = {(patch.block.key, len(patch.block.donors)) for patch in counterfactual.arms}
    effects = [
        patch
        for patch in counterfactual.patches
        if (patch.block.key, len(patch.block.donors)) not in covered
    ]
    for patch in (*effects, *counterfactual.arms):
        block, targets = patch.block, wanted[patch.block.rows].nonzero()[0]
        sides = (
            ("unit", patch.unit_weights, panel.units[block.donors]),
            ("time", patch.time_weights, panel.labels.periods[block.anchors]),
        )
        for kind, weights, labels in sides:
            if weights is None or not len(targets):
                continue
            shared = weights.targets == 1 and len(block.rows) > 1
            entries += len(labels) * (1 if shared else len(targets))
            if entries > MOST_WEIGHTS + 2 * len(panel.y):
                raise PanelweaveError(
                    "There are too many weights to list for every unit at once. Ask for one "
                    "unit's with `weights(unit=...)`."
                )
            matrix = weights.dense(None if weights.targets == 1 else targets)
            names = np.array([None]) if shared else panel.units[block.rows[targets]]
            pieces.append(
                {
                    "kind": kind,
                    "label": pd.Series(np.tile(labels, len(names)), dtype=object),
                    "weight": matrix.T.ravel(),
                    "target": np.repeat(names.astype(object), len(labels)),
                    "arm": panel.labels.arms[block.arm],
                    "cohort": panel.labels.periods[_cohort(fit, patch)],
                    "start": panel.labels.periods[block.columns[0]],
                }
            )
    return stacked(pieces)
