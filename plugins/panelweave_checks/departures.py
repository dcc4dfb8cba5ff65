"""Scores how far the treated units left the controls' course before treatment.

Every unit's changes are compared with what the other units' covariance over time predicts of them,
so that a unit never helps to fit itself. For a departure of a given shape, generalised least
squares gives the most powerful score. The controls' own scores show how large one is by chance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg, special

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, column_medians, content_order, thinned

SHAPES = ("trend", "drift", "dip", "jump")
_MOST_PERIODS, _MOST_COHORTS, _MOST_UNITS = 100, 30, 20_000
_LEAST_CONTROLS, _ENOUGH_CONTROLS = 3, 8
_STATIONARY_SHARE = 0.5
"""How far the controls' covariance is shrunk to one that depends on the lag alone."""
_PRIOR_PERIODS, _PRIOR_UNITS = 4, 10
"""What the controls count for in a unit's noise, and in the spread of a cohort's scores."""
_TAIL = 1.5
"""Scores beyond this many robust deviations are drawn in, so that no single unit decides."""


def shapes(onset: int, periods: int) -> Floats:
    """(shapes, periods): each departure, of size one, for units that react from `onset`.

    A trend runs throughout, and a drift from shortly before the onset. A dip lies in the last two
    periods before it, and a jump in the last one.
    """
    time, lead = np.arange(periods), max(min(periods - onset, onset // 3), 1)
    drift = (time + 1 - (onset - lead)).clip(0)
    dip = (time >= max(onset - 2, 1)) & (time < onset)
    return np.array([time, drift, dip, time == onset - 1], float)


class CohortHistory(NamedTuple):
    """Units that react together: their `weights`, and (units, shapes) standardised scores.

    `gains` say how much a departure of size one adds to each of the treated units' scores.
    `controls` number the units or clusters behind `control_scores`.
    """

    onset: int
    weights: Floats
    scores: Floats
    gains: Floats
    controls: Index
    control_scores: Floats


@attrs.frozen(eq=False)
class Departures:
    """For each shape, the treated units' mean score less the controls', and its error."""

    cohorts: list[CohortHistory]
    means: Floats
    errors: Floats
    degrees: int

    @classmethod
    def of(cls, panel: pw.Panel, outcomes: Floats) -> Departures:
        """From a panel whose units are treated from when they may first react."""
        if not (cohorts := list(_cohorts(panel, outcomes))):
            raise pw.PanelweaveError(
                f"It needs two periods before treatment, and {_LEAST_CONTROLS} units or clusters "
                "that are untreated then and differ from one another."
            )
        total = sum(cohort.weights.sum() for cohort in cohorts)
        cohorts = [cohort._replace(weights=cohort.weights / total) for cohort in cohorts]
        means, variances = np.zeros((2, len(SHAPES)))
        # A control serves several cohorts, so its influences are added up before squaring.
        influences = np.zeros((len(outcomes), len(SHAPES)))
        for cohort in cohorts:
            treated, controls = _drawn_in(cohort.scores), _drawn_in(cohort.control_scores)
            centre, count = controls.mean(axis=0), len(controls)
            means += cohort.weights @ (treated - centre)
            squares = len(treated) * treated.var(axis=0)
            squares += _PRIOR_UNITS * controls.var(axis=0, ddof=1)
            variances += (cohort.weights**2).sum() * squares / (len(treated) - 1 + _PRIOR_UNITS)
            influences[cohort.controls] += cohort.weights.sum() * (controls - centre) / (count - 1)
        errors = np.sqrt(variances + (influences**2).sum(axis=0))
        degrees = max(len(cohort.controls) for cohort in cohorts) - 1
        return cls(cohorts, means, errors.clip(1e-6), degrees)

    @property
    def statistics(self) -> Floats:
        """(shapes,): Student's t."""
        return self.means / self.errors

    @property
    def p_values(self) -> Floats:
        """(shapes,): two-sided, for each shape by itself."""
        p_values: Floats = 2 * special.stdtr(self.degrees, -np.abs(self.statistics))
        return p_values

    @property
    def _tests(self) -> int:
        """On a short history the shapes coincide."""
        return min(len(SHAPES), max(cohort.onset for cohort in self.cohorts) - 1)

    @property
    def p_value(self) -> float:
        """For all the shapes together, by Šidák's rule."""
        return float(-special.powm1(1 - self.p_values.min(), self._tests))

    def critical(self, level: float) -> float:
        """The statistic at which the joint test rejects."""
        return float(-special.stdtrit(self.degrees, (1 - (1 - level) ** (1 / self._tests)) / 2))

    def _treated(self, shape: int) -> tuple[Floats, Floats, Floats]:
        """The weights, scores and gains of all the treated units, for one shape."""
        return (
            np.concatenate([cohort.weights for cohort in self.cohorts]),
            np.concatenate([cohort.scores[:, shape] for cohort in self.cohorts]),
            np.concatenate([cohort.gains[:, shape] for cohort in self.cohorts]),
        )

    def size(self, shape: int) -> float:
        """The best estimate of a departure's size, if it has this shape."""
        weights, scores, gains = self._treated(shape)
        return float(weights @ (gains * scores) / (weights @ gains**2))

    def size_for(self, shape: int, statistic: float) -> float:
        """The size of departure at which a shape's statistic is expected to reach a value."""
        weights, _, gains = self._treated(shape)
        sizes = self.errors[shape] / (weights @ gains) * np.geomspace(0.5, 1e4, 40)
        # The scores' own noise is averaged over three of its quantiles.
        scores = sizes[:, None, None] * gains[:, None] + np.array([-1.2, 0.0, 1.2])
        expected = _drawn_in(scores).mean(axis=2) @ weights / self.errors[shape]
        return float(np.interp(statistic, expected, sizes))


def _drawn_in(scores: Floats) -> Floats:
    return np.arcsinh(scores / _TAIL)


def _cohorts(panel: pw.Panel, outcomes: Floats) -> Iterator[CohortHistory]:
    pattern, order = panel.pattern, content_order(panel)
    adoption = pattern.adoption[order]
    onsets, sizes = np.unique_counts(adoption[(adoption >= 2) & (adoption < pattern.periods)])
    onsets = onsets[np.argsort(-sizes, kind="stable")[:_MOST_COHORTS]]
    groups = np.arange(len(order))
    if panel.clusters is not None:
        groups = np.unique(panel.clusters, return_inverse=True)[1]
    for onset in onsets.tolist():
        # Units that are treated later may share a departure, so they serve only if need be.
        later = pattern.periods if len(pattern.controls) >= _ENOUGH_CONTROLS else onset + 1
        window = slice(max(onset - _MOST_PERIODS, 0), onset)
        sides = []
        for members in (adoption == onset, (adoption >= later) & pattern.eligible[order]):
            rows = thinned(order[members], _MOST_UNITS // (2 * len(onsets)))
            sides.append(rows[2 * np.isfinite(outcomes[rows, window]).mean(axis=1) > 1])
        treated, controls = sides[0][panel.weights[sides[0]] > 0], sides[1]
        if not len(treated) or len(np.unique(groups[controls])) < _LEAST_CONTROLS:
            continue
        paths = outcomes[np.append(treated, controls), window]
        rounding = 1e-10 * np.nanmax(np.abs(paths))
        changes = _changes(paths, len(treated))
        own, weights, _ = _by_group(
            changes[: len(treated)], groups[treated], panel.weights[treated]
        )
        others, _, names = _by_group(
            changes[len(treated) :], groups[controls], np.ones(len(controls))
        )
        if not np.abs(others).max() > rounding:
            continue
        is_control = np.arange(len(own) + len(others)) >= len(own)
        directions = np.diff(shapes(onset, pattern.periods)[:, window])
        scores, gains = _scores(np.vstack([own, others]), is_control, directions)
        yield CohortHistory(
            onset, weights, scores[: len(own)], gains[: len(own)], names, scores[len(own) :]
        )


def _changes(paths: Floats, treated: int) -> Floats:
    """Changes less the median control's. A unit goes straight across its holes."""
    common = np.nan_to_num(column_medians(np.diff(paths[treated:])))
    gaps, time = paths - np.append(0.0, common.cumsum()), np.arange(paths.shape[1])
    for row in np.isnan(gaps).any(axis=1).nonzero()[0]:
        known = np.isfinite(gaps[row])
        gaps[row] = np.interp(time, time[known], gaps[row, known])
    changes: Floats = np.diff(gaps)
    return changes


def _by_group(changes: Floats, groups: Index, weights: Floats) -> tuple[Floats, Floats, Index]:
    """Each cluster's mean changes, its weight and its number."""
    names, places = np.unique(groups, return_inverse=True)
    sums, totals = np.zeros((len(names), changes.shape[1])), np.bincount(places, weights)
    np.add.at(sums, places, weights[:, None] * changes)
    return sums / totals[:, None], totals, names


def _typical(sizes: Floats) -> Floats:
    """The median along the first axis, or the mean where most sizes are nil, as in rare counts."""
    median, mean = np.median(sizes, axis=0), sizes.mean(axis=0)
    return np.where(median > 1e-9 * mean, median, mean).clip(1e-150)


def _scores(changes: Floats, is_control: Flags, directions: Floats) -> tuple[Floats, Floats]:
    """(units, shapes): the scores of (units, steps) changes along some directions, and gains."""
    steps, count = changes.shape[1], int(is_control.sum())
    noise = changes.var(axis=1) if steps > 1 else np.zeros(len(changes))
    spread = noise if noise[is_control].max() > 1e-12 * changes.var() else (changes**2).mean(axis=1)
    noise = (steps * noise + _typical(spread[is_control]) / 2) / (steps + 0.5)
    changes = changes - np.average(changes[is_control], axis=0, weights=1 / noise[is_control])

    scaled = changes[is_control] / np.sqrt(noise[is_control, None])
    sample = scaled.T @ scaled / count
    stationary = linalg.toeplitz([np.trace(sample, lag) / steps for lag in range(steps)])
    covariance = (1 - _STATIONARY_SHARE) * sample + _STATIONARY_SHARE * stationary
    precision = np.linalg.inv(covariance + (1e-3 * stationary[0, 0] + 1e-12) * np.eye(steps))

    # Sherman and Morrison's formula takes each control out of the covariance that judges it.
    whitened = changes @ precision
    own_share = np.where(is_control, (1 - _STATIONARY_SHARE) / count / noise, 0.0)[:, None]
    distance, along = (whitened * changes).sum(axis=1, keepdims=True), whitened @ directions.T
    inflation = 1 / (1 - own_share * distance)
    lengths = (directions @ precision * directions).sum(axis=1) + own_share * inflation * along**2
    scores, distance = along * inflation / np.sqrt(lengths), distance * inflation

    # A unit's noise is what the departure leaves unexplained, so a departure cannot inflate it.
    usual = _typical(distance[is_control]) / steps
    unexplained = np.maximum((distance - scores**2) / max(steps - 1, 1), 1e-3 * usual)
    own_weight = (steps - 1) / (steps - 1 + _PRIOR_PERIODS)
    scale = np.sqrt(unexplained**own_weight * usual ** (1 - own_weight))
    scores = scores / scale - np.median((scores / scale)[is_control], axis=0)
    deviation = np.maximum(1.48 * _typical(np.abs(scores[is_control])), 1e-6)
    return scores / deviation, np.sqrt(lengths) / scale / deviation
