"""Whether the treated units were like the controls before treatment. It takes no refit."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, content_order, known_mean, ratio
from panelweave_resampling.history import CLEARLY, History, history_lengths, rank_score
from panelweave_resampling.replicates import ENOUGH_TREATED

_SAMPLE = 100
_BY_CHANCE = 2.0
_NOISIER = 2.0


@attrs.frozen(eq=False)
class Balance:
    """Up to a hundred treated units and as many controls, as they were before the usual start.

    The measures are those of `History`, rounded so that ties are ties.
    """

    treated: Flags
    noise: Floats
    level: Floats
    size: Floats
    trend: Floats

    @classmethod
    def of(cls, fit: pw.Fit) -> Balance:
        pattern, dates = fit.panel.pattern, history_lengths(fit)
        date, order = int(np.median(dates)), content_order(fit.panel)
        sides = [
            order[np.isin(order, side)]
            for side in (pattern.treated[dates >= date], pattern.controls)
        ]
        rows = np.concatenate([side[:: -(-len(side) // _SAMPLE) or 1] for side in sides])
        treated = pattern.adoption[rows] < pattern.periods
        # Where every unit is treated in the end, there is no other side to stand out from.
        others = (~treated | treated.all()).nonzero()[0]
        history = History.of(attrs.evolve(fit, panel=fit.panel.take(rows)), date, others)
        noise, level = history.own_noise(date), history.level(date)
        size = history.noise_and_size(date, treated.nonzero()[0])[1]
        measures = np.array([noise, level, size, known_mean(history.changes)])
        return cls(treated, *(measures / (100 * history.rounding)).round())

    def apart(self, *measures: Floats) -> float:
        """By how many standard errors the sides' ranks differ, in the measure where most."""
        known = [(values, np.isfinite(values)) for values in measures]
        return max(abs(rank_score(values[at], 1.0 * self.treated[at])) for values, at in known)


def many_like_the_controls(fit: pw.Fit, target: pw.Target) -> bool:
    """Whether every row rests on many treated units that could have been picked at random."""
    weights = fit.panel.weights[fit.panel.pattern.treated]
    effective = weights.sum() ** 2 / (weights**2).sum()
    if min(effective + 1e-9, target.support(fit.panel).min()) < ENOUGH_TREATED:
        return False
    balance = Balance.of(fit)
    return balance.apart(balance.noise, balance.level, balance.trend) < _BY_CHANCE


def noisier_note(fit: pw.Fit) -> list[str]:
    balance = Balance.of(fit)
    treated, controls = (
        np.maximum(balance.noise[at], 1) for at in (balance.treated, ~balance.treated)
    )
    times = float(np.sqrt(ratio(known_mean(treated**2), known_mean(controls**2))))
    if not times > _NOISIER:
        return []
    text = (
        f"Before treatment the treated units were {times:.1f} times as noisy as the controls, so "
        "plain placebo intervals are too narrow. Use the variance `scaled_placebo`."
    )
    return [pw.Note("noisier_than_controls", text)]


def imbalance_note(fit: pw.Fit, name: str) -> list[str]:
    """Units' spread among themselves cannot show a drift that all the treated share."""
    balance = Balance.of(fit)
    if balance.apart(balance.noise, balance.size) <= CLEARLY:
        return []
    text = (
        "Before treatment the treated units were unlike the controls in size or noise. Such units "
        f"tend to drift apart, which {name} intervals do not count, so they cannot be trusted. "
        'Use the variance `scaled_placebo`, add controls like them, or set `transform = "log"`.'
    )
    return [pw.Note("unlike_controls", text)]
