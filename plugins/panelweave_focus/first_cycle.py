"""A season from a history that holds it only once.

A path is taken to be a pattern that repeats every cycle, plus something that does not: a random
walk, noise, a trend. Each mix of the two gives the path's changes an autocovariance, and so a
likelihood and a best linear forecast. The periods seen twice tell the mixes apart, and the path
that all units share shows the pattern with little noise. That path and the units' departures from
it each get an average of the mixes, weighted by their likelihood.
"""

import attrs
import numpy as np
from scipy import special

from panelweave.toolkit import Flags, Floats, UnitForecast, thinned

LONGEST_CYCLE = 400
_STRENGTHS = 4.0 ** np.arange(6)
"""The variance of the seasonal changes, over that of the other changes."""
_STRENGTH_PRIOR_POWER = -0.15
_DRIFT_VARIANCE = 0.3
_INDEPENDENT_UNITS = 3
"""Units' departures are correlated, so all together count as this many independent paths."""
_MOST_UNITS_TO_SCORE = 60
_EVIDENCE_SLOPE, _BENEFIT_OF_DOUBT = 6.0, 0.3
_NEGLIGIBLE = 0.02
_LAST_CYCLE_SHARE = 0.25
"""The plain value of a cycle ago gets this weight, as an odd last period cannot mislead it."""
_PEAK_ERROR = 0.1
"""A peak repeats less exactly than an ordinary period: give or take this share of its height."""


@attrs.frozen(eq=False)
class _Mixes:
    """Autocovariances of the changes, (mixes, lags): of all, and of the part that never repeats."""

    total: Floats
    irregular: Floats
    strengths: Floats

    @classmethod
    def of(cls, lags: int, cycle: int) -> _Mixes:
        lag = np.arange(lags)

        def differenced(levels: Floats) -> Floats:
            changes: Floats = 2 * levels[lag] - levels[lag + 1] - levels[np.abs(lag - 1)]
            return changes / float(changes[0])

        further = np.arange(lags + 1)
        walk, momentum = 1.0 * (lag == 0), 0.8**lag
        noise, reverting = differenced(1.0 * (further == 0)), differenced(0.7**further)
        shapes = np.array(
            [
                walk,
                *(noise + share * walk for share in (0.02, 0.2, 1.0)),
                reverting + 0.02 * walk,
                momentum + 0.2 * walk,
                0.3 * momentum + walk,
                0.1 * momentum + noise,
            ]
        )
        shapes /= shapes[:, :1]
        irregular = np.vstack([shapes, shapes + _DRIFT_VARIANCE])
        spiky = differenced(1.0 * (further % cycle == 0))
        smooth = (cycle * (lag % cycle == 0) - 1) / (cycle - 1)
        seasons = np.vstack([0 * walk, np.outer(_STRENGTHS, spiky), np.outer(_STRENGTHS, smooth)])
        total = (irregular[:, None] + seasons).reshape(-1, lags)
        strengths = np.tile(seasons[:, 0], len(irregular))
        return cls(total, irregular.repeat(len(seasons), axis=0), strengths)

    def log_likelihoods(self, changes: Floats) -> Floats:
        """(mixes, rows): of each row at its own best scale, by the Durbin-Levinson recursion."""
        length = changes.shape[1]
        slopes, variances = np.zeros((len(self.total), 0)), self.total[:, :1]
        squares, log_determinants = changes[:, 0] ** 2 / variances, np.log(variances)
        for step in range(1, length):
            explained = (slopes * self.total[:, 1:step]).sum(axis=1, keepdims=True)
            partial = (self.total[:, step, None] - explained) / variances
            slopes = np.hstack([partial, slopes - partial * slopes[:, ::-1]])
            variances = variances * (1 - partial**2)
            squares += (changes[:, step] - slopes @ changes[:, :step].T) ** 2 / variances
            log_determinants += np.log(variances)
        scores: Floats = -(length * np.log(squares + 1e-20) + log_determinants) / 2
        return scores

    def weigh(self, scores: Floats) -> tuple[Floats, float]:
        """The weights of the seasonal mixes, and the log of their odds against the others."""
        seasonal = self.strengths > 0
        priors = special.log_softmax(_STRENGTH_PRIOR_POWER * np.log(self.strengths[seasonal]))
        weights = np.zeros(len(scores))
        weights[seasonal] = special.softmax(scores[seasonal] + priors)
        weights[weights < 0.01 * weights.max()] = 0.0
        against = special.logsumexp(scores[~seasonal], b=1 / (~seasonal).sum())
        odds = special.logsumexp(scores[seasonal] + priors) - against
        return weights / weights.sum(), float(odds)

    def forecast(self, changes: Floats, weights: Floats) -> Floats:
        """(3, rows, h): the move from the last value, its variance, and the shocks' part of it."""
        length = changes.shape[1]
        past, future = np.arange(length), np.arange(length, self.total.shape[1])
        sums = np.zeros((3, len(changes), len(future)))
        for mix in np.flatnonzero(weights):
            autocovariance = self.total[mix]
            precision = np.linalg.inv(autocovariance[np.abs(past[:, None] - past)])
            cross = autocovariance[future[:, None] - past].cumsum(axis=0)
            variance = _variance_of_sums(autocovariance[: len(future)])
            variance -= (cross @ precision * cross).sum(axis=1)
            shocks = np.minimum(_variance_of_sums(self.irregular[mix, : len(future)]), variance)
            whitened = changes @ precision
            scales = (whitened * changes).mean(axis=1, keepdims=True)
            sums += weights[mix] * np.array(
                [whitened @ cross.T, scales * variance, scales * shocks]
            )
        return sums


def _variance_of_sums(autocovariance: Floats) -> Floats:
    """The variance of the sum of 1, 2, 3 and so on changes in a row."""
    variances: Floats = (2 * autocovariance.cumsum() - autocovariance[0]).cumsum()
    return variances


def first_cycle_forecast(
    paths: Floats, pool: Flags, horizon: int, cycle: int
) -> UnitForecast | None:
    """The seasonal forecast of (n, T) paths, or None if those in the `pool` show no season."""
    changes = np.diff(paths, axis=1)
    sizes = np.sqrt((changes**2).mean(axis=1))
    moving = np.flatnonzero(pool & (sizes > 1e-12 * np.abs(paths).max(axis=1)))
    if not len(moving):
        return None
    common = (changes[moving] / sizes[moving, None]).mean(axis=0, keepdims=True)
    loadings = changes @ common.T / ((common**2).sum() + 1e-20)
    departures = changes - loadings * common
    relative = departures[moving] / sizes[moving, None]
    own_share = float((relative**2).mean())
    # Sorted by their data, so that the order of the units plays no part.
    scored = thinned(np.argsort(relative @ np.cos(np.arange(common.size))), _MOST_UNITS_TO_SCORE)

    mixes = _Mixes.of(common.size + horizon, cycle)
    scores = mixes.log_likelihoods(np.vstack([common, relative[scored]]))
    common_weights, common_odds = mixes.weigh(scores[:, 0])
    own_weights, own_odds = mixes.weigh(_INDEPENDENT_UNITS * scores[:, 1:].mean(axis=1))
    odds = (1 - own_share) * common_odds + own_share * own_odds
    weight = float(special.expit(_EVIDENCE_SLOPE * (odds + _BENEFIT_OF_DOUBT)))
    if weight < _NEGLIGIBLE:
        return None

    shared = mixes.forecast(common, common_weights) * [loadings, loadings**2, loadings**2]
    moves, variance, shocks = shared + mixes.forecast(departures, own_weights)
    last_cycle = paths[:, -cycle:]
    mean = paths[:, -1:] + moves
    mean += _LAST_CYCLE_SHARE * (last_cycle[:, np.arange(horizon) % cycle] - mean)
    peaks = (_PEAK_ERROR * (mean - last_cycle.mean(axis=1, keepdims=True))) ** 2
    return UnitForecast(weight, mean, variance - shocks + peaks, shocks, common.size)
