"""Two forecasters, weighted for each series by how well they would have forecast it."""

import contextlib

import attrs
import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats

_MOST_REFITS = 12
_FEWEST_ERRORS = 3
_NEGLIGIBLE = 0.02
_HEAD_START = 10.0
_UNIT_ROOT = 6.0
"""T (1 - root) is about this when an autoregression is fitted to a series that wanders."""


class Blend(pw.Forecaster):
    """An autoregression where series clearly revert to a mean, and smoothing where they do not.

    The two are weighted for each series by their one-step errors over the history. The first has
    a head start if its dynamics are stable, and a handicap if they are near a unit root.
    """

    name = "blend"
    offers = frozenset({pw.ForecasterTrait.GAPS, pw.ForecasterTrait.LINEARISED})

    forecaster: pw.Forecaster = pw.slot("var", "Gets the weight that its errors earn.")
    fallback: pw.Forecaster = pw.slot("smoothing", "Gets the rest, or all if the first refuses.")

    def traits(self) -> frozenset[str]:
        return self.offers & (
            self.forecaster.traits() & self.fallback.traits() | {pw.ForecasterTrait.GAPS}
        )

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        safe = self.fallback(series, horizon, cycle)
        try:
            bold = self.forecaster(series, horizon, cycle)
        except pw.PanelweaveError as refusal:
            chosen = self.forecaster != pw.Forecaster.build("var")
            notes = (*safe.notes, *[f"only {self.fallback.name!r} was used. {refusal}"] * chosen)
            return attrs.evolve(safe, notes=notes, facts={**safe.facts, "weight": 0.0})
        pairs = (self.forecaster, bold), (self.fallback, safe)
        misses = np.array([_misses(part, found, series, cycle) for part, found in pairs])
        weights = _weights(misses, series, bold.facts.get("largest_root"))
        used = [each for each, share in ((bold, weights), (safe, 1 - weights)) if share.any()]
        cycles = [each.facts.get("cycle", cycle) for each in used]
        facts = {**bold.facts, "cycle": max(cycles, key=bool), "weight": float(weights.mean())}
        mixed = used[0] if len(used) == 1 else _mixture(bold, safe, weights)
        return attrs.evolve(mixed, facts=facts)


def _misses(part: pw.Forecaster, found: pw.Forecast, series: Floats, cycle: int | None) -> Floats:
    """(T, r): the one-step errors that came with a forecast, or else those of a few refits."""
    if found.misses is not None:
        return found.misses
    misses = np.full(series.shape, np.nan)
    known = np.isfinite(series[:, 0])
    rows = (known[1:] & known[:-1]).nonzero()[0] + 1
    for row in rows[rows >= len(series) / 2][-_MOST_REFITS:]:
        with contextlib.suppress(pw.PanelweaveError):
            misses[row] = series[row] - part(series[:row], 1, cycle).mean[0]
    return misses


def _weights(misses: Floats, series: Floats, root: float | None) -> Floats:
    """(r,): the first forecaster's share, from the (2, T, r) errors of both."""
    shared = np.isfinite(misses).all(axis=(0, 2))
    if shared.sum() < _FEWEST_ERRORS:
        return np.zeros(series.shape[1])
    floor = 1e-24 * np.nanmean(series**2, axis=0) + 1e-300
    bold, safe = (misses[:, shared] ** 2).mean(axis=1) + floor
    # Half the log-likelihood ratio, of which half is the series' own and half that of all.
    odds = shared.sum() / 4 * (np.log(safe) - np.log(bold))
    odds = (odds + odds.mean()) / 2
    if root is not None:
        odds += min(len(series) * (1 - root) - _UNIT_ROOT, _HEAD_START)
    weights: Floats = special.expit(odds)
    if root is not None and root > 1 + 1e-6:
        # Any small share of an explosive path soon outgrows the rest.
        return np.full(len(weights), float((bold < 0.01 * safe).all() and odds.min() > 0))
    return np.where(np.minimum(weights, 1 - weights) < _NEGLIGIBLE, weights.round(), weights)


def _mixture(first: pw.Forecast, second: pw.Forecast, weights: Floats) -> pw.Forecast:
    """The weighted forecast. The gap between the two counts as error."""
    mean = weights * first.mean + (1 - weights) * second.mean
    found = pw.Forecast(mean, notes=(*first.notes, *second.notes))
    gap = (first.mean - second.mean) * np.sqrt(weights * (1 - weights))
    covariance, estimation, slopes = [], [gap[:, :, None] * gap[:, None, :]], []
    for each, share in (first, weights), (second, 1 - weights):
        if each.covariance is None or each.estimation is None or each.sensitivity is None:
            return found
        scale = np.sqrt(np.outer(share, share))
        covariance.append(scale * each.covariance)
        estimation.append(scale * each.estimation)
        slopes.append(share[:, None, None] * each.sensitivity)
    short, long = sorted(slopes, key=lambda each: each.shape[2])
    long[:, :, : short.shape[2]] += short
    return attrs.evolve(
        found,
        covariance=np.sum(covariance, axis=0),
        estimation=np.sum(estimation, axis=0),
        sensitivity=long,
        degrees=min(first.degrees, second.degrees),
    )
