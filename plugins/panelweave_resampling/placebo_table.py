"""The real fit beside its placebos, and a warning when it is like none of them."""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Rows
from panelweave_resampling.error_scale import ErrorPredictors

UNLIKE = 2.0
"""A fit with this many times the worst placebo's noise, or expected error, is unlike them all."""


def placebo_table(estimand: str, predictors: ErrorPredictors, scales: Floats) -> Rows:
    """The table `placebos`, for the row in which the real fit stands out the most."""
    noise = predictors.noise
    excess = np.array([values[0] / np.fmax.reduce(values[1:]) for values in (noise, scales)])
    row = np.nan_to_num(excess).max(axis=0).argmax()
    measures = np.column_stack(
        [values[:, row] for values in (predictors.misfit, noise, predictors.level, scales)]
    )
    ranked = np.sort(measures[1:], axis=0)
    counts = np.isfinite(ranked).sum(axis=0)
    low, middle, high = ranked[[0 * counts, counts // 2, counts - 1], np.arange(4)]
    return {
        "estimand": estimand,
        "measure": ["rmse_before", "noise", "level", "expected_error"],
        "treated": measures[0],
        "placebo_lowest": low,
        "placebo_median": middle,
        "placebo_highest": high,
        "unlike": (measures[0] > UNLIKE * high) & [False, True, False, True],
    }


def unlike_note(table: Rows) -> list[str]:
    if not table["unlike"].any():
        return []
    if table["unlike"][1]:
        times = table["treated"][1] / table["placebo_highest"][1]
        why = f"their noise and misfit before treatment are {times:.1f} times the worst placebo's"
    else:
        why = "they lie further from the controls, or from their own fit, than any placebo does"
    text = (
        f"For {table['estimand']!r} the treated units are unlike every control: {why}. The "
        "interval is widened to match, but no placebo can check it, so it cannot be trusted. Add "
        'controls like them, or set `transform = "log"` for an outcome that grows with size.'
    )
    return [pw.Note("unlike_controls", text)]
