"""Checks that fit the method again: placebos in time and in space, and dropping donors."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.estimand import opening_patches
from panelweave.core.fit import Fit, Target
from panelweave.core.method import Request
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate
from panelweave.core.sampling import cast, content_order
from panelweave.core.traits import Trait
from panelweave.core.variance import VarianceEstimator
from panelweave.fitting.analysis import analyse
from panelweave.fitting.estimands.averages import Att
from panelweave.fitting.quality import root_mean_square
from panelweave.fitting.rows import NUMBERS, estimate_rows
from panelweave.fitting.stages import spells_for, unstaged
from panelweave.fitting.tables import donor_table, stacked
from panelweave.numerics.arrays import Floats, Index


def _with_effects(fit: Fit) -> Fit:
    """The fit, redone for effects on the treated if its estimands needed none."""
    if Trait.EFFECTS not in fit.method.traits() or not len(fit.panel.pattern.treated):
        raise PanelweaveError("This check needs treated units and a method that gives effects.")
    request = Request(diagnose=False)
    found = fit.counterfactual if fit.request.effects else fit.method(fit.panel, request)
    return attrs.evolve(fit, request=request, counterfactual=found)


def placebo_in_time(fit: Fit, shifts: Sequence[int] | None = None) -> pd.DataFrame:
    """The effect of pretending that treatment began some periods earlier. It should be zero."""
    method = unstaged(_with_effects(fit).method)
    panel = spells_for(method, fit.panel).absorbing(fit.panel)
    pattern = panel.pattern
    dates = pattern.adoption[pattern.treated]
    history = int(np.median(dates))
    if shifts is None:
        shifts = sorted({max(history * sixths // 6, 1) for sixths in (1, 2, 3)})
    if not shifts or not 0 < min(shifts) <= max(shifts) < dates.max():
        raise PanelweaveError(
            f"A placebo in time needs shifts between 1 and {dates.max() - 1} periods, which is "
            "all the history there is."
        )
    past = panel.during(np.arange(dates.max()))
    outcomes = past.outcomes.copy()
    outcomes[np.broadcast_to(past.pattern.arms != 0, outcomes.shape)] = np.nan
    if method.missing == "error":
        method = method.model_copy(update={"missing": "drop"})
    pieces, auto = [], VarianceEstimator.build("auto")
    for shift in shifts:
        arms = past.pattern.arms.copy()
        arms[0, pattern.treated] = np.arange(dates.max()) >= dates[:, None] - shift
        early = past.with_outcomes(outcomes).with_arms(arms)
        found = analyse(early, method, [Att()], auto, level=fit.level, seed=fit.seed, jobs=fit.jobs)
        rows = estimate_rows(found)
        pieces.append({"shift": shift, **{column: rows[column] for column in NUMBERS}})
    return stacked(pieces)


def _gaps(panel: Panel, found: Counterfactual) -> Floats:
    """(N, T): observed minus counterfactual for the treated rows, NaN elsewhere."""
    gaps = np.full(panel.y.shape, np.nan)
    cells = [(patch, patch.block.anchors) for patch in opening_patches(panel, found)]
    for patch, columns in (*cells, *((patch, patch.block.columns) for patch in found.patches)):
        at = np.ix_(patch.block.rows, columns)
        gaps[at] = panel.y[at] - patch.cells(panel, columns)
    return gaps


def _thinned(rows: Index, most: int) -> Index:
    places: Index = np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(np.intp)
    return rows[places]


def placebo_in_space(fit: Fit, most: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Treat each control in turn like each cohort: the post/pre ratios, and the paths.

    Past `most` refits, an even spread of the controls is used, and `compared` says how many.
    """
    fit = _with_effects(fit)
    panel, pattern, order = fit.panel, fit.panel.pattern, content_order(fit.panel)
    controls = order[np.isin(order, pattern.controls)]
    if len(controls) < 2:
        raise PanelweaveError("A placebo in space needs at least two never-treated donors.")
    real = _gaps(panel, fit.counterfactual)
    treated = order[np.isfinite(real[order]).any(axis=1)]
    dates = np.unique(pattern.adoption[treated])
    ratios, paths = [], []
    for date in dates:
        members = _thinned(treated[pattern.adoption[treated] == date], max(most // len(dates), 1))
        actors = _thinned(controls, max(most // len(dates), 10))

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


def leave_one_out(fit: Fit, most: int = 50) -> pd.DataFrame:
    """The overall effect without each of the `most` heaviest donors."""
    fit = _with_effects(fit)
    panel, weights = fit.panel, donor_table(fit)
    if weights.empty:
        rows = _thinned(panel.pattern.controls, most)
        weights = pd.DataFrame({"donor": panel.units[rows], "weight": np.nan})
    if len(weights) < 2:
        raise PanelweaveError("Leaving a donor out needs at least two donors.")
    weights = weights.head(most)
    rows = pd.Index(panel.units).get_indexer(pd.Index(weights["donor"]))
    whole = Target.of(Att(), panel, fit.counterfactual)

    def without(number: int) -> float:
        eligible = panel.pattern.eligible & (np.arange(len(panel.y)) != rows[number])
        rest = attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, eligible=eligible))
        return float(Target.of(Att(), rest, fit.method(rest, fit.request)).estimates[0])

    estimates = np.array(replicate(without, len(rows), jobs=fit.jobs))
    return weights.assign(estimate=estimates, change=estimates - whole.estimates[0])
