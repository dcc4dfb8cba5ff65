"""From the placebos' scores, error over expected error, to critical values and p-values."""

import functools

import attrs
import numpy as np
from scipy import special

from panelweave.toolkit import Flags, Floats, Index


def oriented(scores: Floats, alternative: str) -> Floats:
    """Scores such that larger is more extreme."""
    return {"less": -scores, "greater": scores}.get(alternative, np.abs(scores))


def enough(placebos: Index | Floats, level: float) -> Flags:
    """Whether a rank among so many placebos can be significant."""
    return np.asarray((placebos + 1) * (1 - level) > 1 + 1e-9)


@attrs.frozen(eq=False)
class ReferenceScores:
    """What a score is held against: the placebos' scores, and Student's law, whichever is wider.

    Ranks count the real fit as one more placebo, and are interpolated so that an interval
    excludes zero exactly when the p-value is under `1 - level`. `ranked` is (placebos, columns).
    """

    ranked: Floats
    degrees: float
    alternative: str

    @classmethod
    def of(cls, scores: Floats, degrees: float, alternative: str) -> ReferenceScores:
        return cls(np.sort(oriented(scores, alternative), axis=0), degrees, alternative)

    @functools.cached_property
    def counts(self) -> Index:
        """(columns,): how many placebos gave a score."""
        counts: Index = np.isfinite(self.ranked).sum(axis=0)
        return counts

    @property
    def _tails(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def _at(self, ranks: Index) -> Floats:
        """(columns,): the score of each rank, counted from one."""
        places = (np.minimum(ranks, self.counts) - 1).clip(0)
        scores: Floats = self.ranked[places, np.arange(len(places))]
        return scores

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
