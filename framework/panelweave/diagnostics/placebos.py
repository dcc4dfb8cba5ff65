"""Untreated units, each fitted in turn as if it had been treated."""

import numpy as np
import pandas as pd

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate
from panelweave.core.resample import cast, content_order
from panelweave.diagnostics.quality import root_mean_square
from panelweave.estimands.interface import opening_patches
from panelweave.numerics.arrays import Floats, Index, thinned
from panelweave.resampling.fit import Fit
from panelweave.tables.fitted import stacked


def _gaps(panel: Panel, found: Counterfactual) -> Floats:
    """(N, T): observed minus counterfactual for the treated rows, NaN elsewhere."""
    gaps = np.full(panel.y.shape, np.nan)
    cells = [(patch, patch.block.anchors) for patch in opening_patches(panel, found)]
    for patch, columns in (*cells, *((patch, patch.block.columns) for patch in found.patches)):
        at = np.ix_(patch.block.rows, columns)
        gaps[at] = panel.y[at] - patch.cells(panel, columns)
    return gaps


def placebo_in_space(fit: Fit, most: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Treat each control in turn like each cohort: the post/pre ratios, and the paths.

    Past `most` refits, an even spread of the controls is used, and `compared` says how many.
    """
    panel, pattern, order = fit.panel, fit.panel.pattern, content_order(fit.panel)
    controls = order[np.isin(order, pattern.controls)]
    if len(controls) < 2:
        raise PanelweaveError("A placebo in space needs at least two never-treated donors.")
    real = _gaps(panel, fit.counterfactual)
    treated = order[np.isfinite(real[order]).any(axis=1)]
    dates = np.unique(pattern.adoption[treated])
    ratios, paths = [], []
    for date in dates:
        members = thinned(treated[pattern.adoption[treated] == date], max(most // len(dates), 1))
        actors = thinned(controls, max(most // len(dates), 10))

        def play(number: int, actors: Index = actors, role: Index = members[:1]) -> Floats:
            staged = cast(panel, controls, (controls == actors[number]).nonzero()[0], role)
            path: Floats = _gaps(staged, fit.refit(staged))[staged.pattern.treated[0]]
            return path

        gaps = np.array([*real[members], *replicate(play, len(actors), jobs=fit.jobs)])
        before, after = (
            np.array([root_mean_square(gap) for gap in side]) for side in np.hsplit(gaps, [date])
        )
        score = after / np.maximum(before, 1e-12 * np.nanmax(np.abs(gaps)) + 1e-300)
        is_real = np.arange(len(gaps)) < len(members)
        exceeded = (score[~is_real] >= score[:, None]).sum(axis=1) + is_real
        units = panel.units[np.concatenate([members, actors])]
        cohort = panel.labels.periods[date]
        ratios.append(
            {
                "cohort": cohort,
                "unit": units,
                "treated": is_real,
                "rmse_before": before,
                "rmse_after": after,
                "ratio": score,
                "p_value": np.where(is_real, exceeded / (len(actors) + 1), np.nan),
                "compared": len(actors),
            }
        )
        paths.append(
            {
                "cohort": cohort,
                "unit": np.repeat(units, pattern.periods),
                "treated": np.repeat(is_real, pattern.periods),
                "time": np.tile(panel.labels.periods, len(units)),
                "gap": gaps.ravel(),
            }
        )
    return stacked(ratios), stacked(paths)
