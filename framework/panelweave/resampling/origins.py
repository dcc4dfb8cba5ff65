"""Forecasts from earlier origins of what was later observed, beside naive forecasts."""

from collections.abc import Sequence

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate
from panelweave.methods.interface import Request
from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.resampling.fit import Fit
from panelweave.resampling.noise import known_mean


@attrs.frozen(eq=False)
class Trial:
    """One origin. Its m columns are the panel's periods that lie within the horizon.

    `errors` (4, N, m) are those of the method, of the unit's last value, of its mean, and of its
    value in the same period of the last cycle. They are NaN wherever a forecast or the outcome is
    lacking. `steps` (m,) count from zero, and `arms` and `observed` (N, m) describe the cells.
    """

    errors: Floats
    steps: Index
    arms: Index
    observed: Flags
    refusal: str


def trials(fit: Fit, origins: Sequence[int]) -> list[Trial]:
    """Each origin is the first column that the method, fitted from scratch, does not see."""
    return replicate(
        lambda number: _trial(fit, origins[number]),
        len(origins),
        jobs=fit.jobs,
        title="backtest",
        progress=fit.progress,
    )


def _trial(fit: Fit, origin: int) -> Trial:
    panel, steps = fit.panel, fit.panel.labels.calendar.steps
    ahead = steps[origin:] - steps[origin - 1] - 1
    ahead = ahead[ahead < max(fit.request.horizon, 1)]
    columns = origin + np.arange(len(ahead))
    actual, arms = panel.y[:, columns], panel.pattern.arms[0][:, columns]
    guesses, refusal = np.full((4, *actual.shape), np.nan), ""
    past = panel.during(np.arange(origin))
    request = Request(effects=False, horizon=int(ahead.max(initial=0)) + 1, diagnose=False)
    try:
        for patch in fit.method(past, request).forecasts:
            rows, arm = patch.block.rows, patch.block.arm
            cells = patch.left @ patch.right[origin + ahead].T
            naive = _naive(past, arm, ahead, fit.method.season(panel))
            own = np.broadcast_arrays(cells, *(forecast[rows] for forecast in naive))
            guesses[:, rows] = np.where(arms[rows] == arm, own, guesses[:, rows])
    except PanelweaveError as error:
        refusal = str(error)
    errors = guesses - actual
    # Rounding must not decide which of two exact forecasts was better.
    errors[np.abs(errors) <= 1e-12 * np.abs(actual)] = 0.0
    return Trial(errors, ahead, arms, np.isfinite(actual), refusal)


def _naive(past: Panel, arm: int, ahead: Index, cycle: int | None) -> list[Floats]:
    """Each unit's last and mean outcome under an arm (N, 1), and those of the last cycle (N, m)."""
    seen = (past.pattern.arms[0] == arm) & np.isfinite(past.y)
    outcomes, steps = np.where(seen, past.y, np.nan), past.labels.calendar.steps
    last = outcomes[np.arange(len(seen)), -1 - seen[:, ::-1].argmax(axis=1)]
    last_cycle = np.full((len(seen), len(ahead)), np.nan)
    if cycle:
        wanted = steps[-1] + 1 - cycle + ahead % cycle
        columns = np.searchsorted(steps, wanted)
        last_cycle = np.where(steps[columns] == wanted, outcomes[:, columns], np.nan)
    return [last[:, None], known_mean(outcomes)[:, None], last_cycle]
