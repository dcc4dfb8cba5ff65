"""A floor under the standard error where the outcome hardly ever changes, as with rare events.

There the placebos, resamples and residuals are nearly all zero, and any variance would claim
that a single event in a treated unit is an effect known to several digits.
"""

import attrs
import numpy as np
from scipy import special

from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.interface import ratio
from panelweave.estimands.target import Target
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, thinned
from panelweave.resampling.fit import Fit
from panelweave.resampling.noise import unit_changes
from panelweave.variances.inference import Inference

_RARE = 1 / 3
"""Changes are rare if a smaller share of the untreated periods has one."""
_SAMPLED_UNITS, _KEYS_AT_ONCE = 200, 256


def rare_change(panel: Panel) -> float | None:
    """The usual size of a change if changes are rare, zero if there is none, and else None."""
    # A sample of the units settles the usual case, without a pass over a large panel.
    sample = thinned(np.arange(len(panel.y)), _SAMPLED_UNITS)
    for rows, limit in ((sample, 2 * _RARE), (slice(None), _RARE)):
        outcomes, untreated = panel.y[rows], panel.pattern.untreated()[rows]
        changes = np.abs(unit_changes(outcomes))
        known = untreated[:, 1:] & untreated[:, :-1] & np.isfinite(changes)
        moved = changes > 1e-11 * np.fmax.reduce(np.abs(outcomes), axis=None)
        if (moved & known).sum() >= limit * known.sum():
            return None
    if not moved[known].any() and np.diff(outcomes, axis=1)[known].any():
        return None  # Units that follow a common path exactly have no noise to allow for.
    return float(np.sqrt(np.mean(changes[moved] ** 2))) if moved.any() else 0.0


def with_floor(inference: Inference, fit: Fit, target: Target, change: float) -> Inference:
    """The inference, no more certain than one `change` more or less in one cell allows."""
    name = target.estimand.name
    if not change:
        reason = f"No interval for {name!r}: the outcome never changes, so its noise is unknown."
        return Inference.absent(len(target.keys), [Note("no_variation", reason)])
    if MethodTrait.FORECASTS in target.estimand.needs:
        return inference
    floor, estimates = _largest_move(fit.panel, target, change), target.estimates
    if not (raised := inference.se < floor).any():
        return inference
    tails = 2 if fit.alternative == "two-sided" else 1
    half = special.ndtri(1 - (1 - fit.level) / tails) * floor
    extreme = {"less": -estimates, "greater": estimates}.get(fit.alternative, np.abs(estimates))
    p_value = np.maximum(inference.p_value, tails * special.ndtr(-ratio(extreme, floor)))
    deviations = inference.deviations
    if deviations is not None and not np.nan_to_num(deviations[:, raised]).any(axis=0).all():
        deviations = None
    note = Note(
        "rare_changes",
        f"The outcome seldom changes, so the untreated cells cannot show how far {name!r} may be "
        f"off. Its interval was widened to allow for one change of the usual size ({change:.3g}) "
        "in one cell, and is rough. Longer periods or larger units would help.",
    )
    return attrs.evolve(
        inference.noting(note),
        se=np.where(raised, floor, inference.se),
        lower=np.where(raised, np.minimum(inference.lower, estimates - half), inference.lower),
        upper=np.where(raised, np.maximum(inference.upper, estimates + half), inference.upper),
        p_value=np.where(raised, p_value, inference.p_value),
        deviations=deviations,
        basis=f"{inference.basis} Widened, since the outcome seldom changes.".strip(),
    )


def _largest_move(panel: Panel, target: Target, change: float) -> Floats:
    """(rows,): how far each row moves when its most heavily weighted cell changes."""
    functional, heaviest = target.functional, np.zeros(target.functional.size)
    for term in functional.terms:
        widest = 1.0 if term.column_weights is None else np.abs(term.column_weights).max()
        weights = np.abs(term.signed_weights)[:, None] * widest * (term.mass() > 0)
        np.maximum.at(heaviest, term.keys, weights)
    means = ratio(*functional.sums(panel))
    steps, rows = np.nan_to_num(ratio(change * heaviest, target.mass)), target.report(means)
    if functional.finish is None:
        return np.abs(target.report(means + steps) - rows)
    largest = np.zeros(len(rows))
    for first in range(0, len(steps), _KEYS_AT_ONCE):
        moves = np.eye(min(_KEYS_AT_ONCE, len(steps) - first), len(steps), first) * steps
        largest = np.fmax(largest, np.abs(target.report(means + moves) - rows).max(axis=0))
    return largest
