"""From placebo errors and each fit's record before treatment, to intervals and p-values."""

import functools

import attrs
import numpy as np
from scipy import special

from panelweave.toolkit import Flags, Floats, Index
from panelweave_resampling.history import known_mean


@attrs.frozen(eq=False)
class Signs:
    """Three things, known before treatment, that foretell how far off a fit will be.

    `noise` is how much its units and its gap wobble, `level` how far its units lie above the
    controls, and `lean` the error if its recent gap to the counterfactual simply lasted.
    """

    noise: Floats
    level: Floats
    lean: Floats

    def __getitem__(self, which: slice | Index | Flags) -> "Signs":
        return Signs(self.noise[which], self.level[which], self.lean[which])


@attrs.frozen(eq=False)
class Yardstick:
    """How errors grew with each sign among the placebos, for each column of errors."""

    per_noise: Floats
    per_level: Floats
    per_lean: Floats

    @classmethod
    def of(cls, errors: Floats, signs: Signs, degrees: float) -> "Yardstick":
        """From (placebos, columns) errors. Divided by their scales, they have mean square one."""
        ratios, levels = errors / signs.noise, signs.level / signs.noise
        leverage = known_mean(levels**2 + 0 * ratios, 0)
        leverage = np.where(leverage > 1e-12, leverage, np.inf)
        slope = known_mean(levels * ratios, 0) / leverage
        # The slope is itself uncertain, which matters for a fit far from the placebos' levels.
        doubt = known_mean((ratios - slope * levels) ** 2, 0) / leverage / degrees
        slope = np.sqrt(slope**2 + doubt)
        first = cls(np.sqrt(known_mean(ratios**2, 0)), slope, np.ones(len(slope)))
        scales = first.scale(signs)
        size = np.sqrt(known_mean((errors / np.where(scales > 0, scales, 1.0)) ** 2, 0))
        return cls(first.per_noise * size, slope * size, size)

    def scale(self, signs: Signs) -> Floats:
        """The size of error to expect from fits with these signs."""
        drift = np.hypot(self.per_level * signs.level, self.per_lean * signs.lean)
        return np.hypot(self.per_noise * signs.noise, drift)


def oriented(scores: Floats, alternative: str) -> Floats:
    """Scores such that larger is more extreme."""
    return {"less": -scores, "greater": scores}.get(alternative, np.abs(scores))


def enough(placebos: Index | Floats, level: float) -> Flags:
    """Whether a rank among so many placebos can be significant."""
    return np.asarray((placebos + 1) * (1 - level) > 1 + 1e-9)


@attrs.frozen(eq=False)
class Reference:
    """What a score is held against: the placebos' scores, and Student's law, whichever is wider.

    Ranks count the real fit as one more placebo, and are interpolated so that an interval
    excludes zero exactly when the p-value is under `1 - level`. `ranked` is (placebos, columns).
    """

    ranked: Floats
    degrees: float
    alternative: str

    @classmethod
    def of(cls, scores: Floats, degrees: float, alternative: str) -> "Reference":
        return cls(np.sort(oriented(scores, alternative), axis=0), degrees, alternative)

    @functools.cached_property
    def counts(self) -> Index:
        counts: Index = np.isfinite(self.ranked).sum(axis=0)
        return counts

    @property
    def _tails(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def _at(self, ranks: Index) -> Floats:
        places = (np.minimum(ranks, self.counts) - 1).clip(0)
        found: Floats = self.ranked[places, np.arange(len(places))]
        return found

    def student(self, level: float) -> float:
        """The critical score of Student's law alone."""
        return float(special.stdtrit(self.degrees, 1 - (1 - level) / self._tails))

    def critical(self, level: float) -> Floats:
        """(columns,): the score at which the p-value is `1 - level`."""
        share, rank = np.modf(level * (self.counts + 1))
        low, high = (self._at(rank.astype(np.intp) + step) for step in (0, 1))
        by_rank = np.where(enough(self.counts, level), low + share * (high - low), -np.inf)
        return np.maximum(by_rank, self.student(level))

    def p_value(self, scores: Floats, level: float) -> Floats:
        """For one score in each column."""
        scores = oriented(scores, self.alternative)
        rank = (self.ranked < scores).sum(axis=0)
        low, high = self._at(rank), self._at(rank + 1)
        share = np.divide(scores - low, high - low, out=np.zeros(len(rank)), where=high > low)
        by_rank = (1 - (rank + share) / (self.counts + 1)).clip(1 / (self.counts + 1))
        by_law = self._tails * special.stdtr(self.degrees, -scores)
        p_value: Floats = np.maximum(by_rank * enough(self.counts, level), by_law)
        return p_value

    def joint(self, scores: Floats, level: float) -> Floats:
        """(columns,): critical scores that hold in all columns at once."""
        worst = np.fmax.reduce(oriented(scores, self.alternative), axis=1, keepdims=True)
        by_rank = attrs.evolve(self, ranked=np.sort(worst, axis=0)).critical(level)
        by_law = self.student(level ** (1 / max(int((self.counts > 0).sum()), 1)))
        return np.maximum(np.maximum(by_rank, by_law), self.critical(level))
