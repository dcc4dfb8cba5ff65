"""Time weights with a correction that lets them extrapolate."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, recounted_grams
from panelweave_mixes.decay import donor_periods
from panelweave_mixes.recounted import combined, median, squared_distances

_PENALTIES = np.logspace(1, -5, 19)
"""The ridges that are tried, as shares of the regressors' total variation."""
_FEWEST_DONORS = 5
_NOISE_FLOOR = 0.25
"""This share of the median donor's noise is added to each, so that none counts without limit."""
_TAIL_DEGREES = 4
_MEDIAN_SQUARE = 0.455
"""The median of a squared standard normal."""


class Extrapolated(pw.WeightLearner):
    """As time weights: other weights, plus a ridge correction that can follow trends and seasons.

    What the `base` weights miss of the donors' later means is regressed on their earlier outcomes.
    The correction sums to zero, and may make weights negative. Older periods are shrunk more, by
    a ridge that maximises the marginal likelihood. Noisy donors count less, and in a second pass
    so do those with outlying errors, as under Student's t.
    """

    name = "extrapolated"
    offers = frozenset({pw.LearnerTrait.PERIODS})

    base: pw.WeightLearner = pw.slot("decay", "The time weights to correct.")

    def traits(self) -> frozenset[str]:
        trait = pw.LearnerTrait
        kept = {trait.UNNORMALISED, trait.UNPENALISED, trait.BATCHED, trait.STACKS}
        kept |= {trait.BASELINE, trait.PREDICTORS}
        return self.offers | (self.base.traits() & kept)

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        copies = np.ones((problem.targets.shape[1], len(problem.targets)))
        periods, first = donor_periods(problem), self.base(problem)
        start, notes = first.dense().T, first.notes
        regression = _Regression.of(problem, periods, start, copies)
        if (penalty := self._kept_penalty(problem)) is None:
            penalty = regression.likeliest_penalty()
        if len(problem.targets) < _FEWEST_DONORS:
            text = f"with fewer than {_FEWEST_DONORS} donors nothing is extrapolated"
            notes += (pw.Note("not_extrapolated", text),)
        return pw.Weights(
            (start + regression.correction(penalty)).T,
            converged=first.converged,
            gap=first.gap,
            subspace=first.subspace,
            notes=notes,
            tuning={**first.tuning, self._key(): penalty},
        )

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if of_donors or (penalty := self._kept_penalty(problem)) is None:
            return super().learn_together(problem, counts, of_donors)
        start, converged = self.base.relearn(problem, observations=counts)
        regression = _Regression.of(problem, donor_periods(problem), start, counts)
        return np.where(converged[:, None], start + regression.correction(penalty), np.nan)

    def _key(self) -> str:
        """The ridge's name in `tuning`, apart from that of a base of the same kind."""
        depth = sum(isinstance(part, Extrapolated) for part in self.parts())
        return "ridge" if depth == 1 else f"ridge_{depth}"

    def _kept_penalty(self, problem: pw.WeightProblem) -> float | None:
        return problem.previous.tuning.get(self._key()) if problem.previous else None


@attrs.frozen(eq=False)
class _Regression:
    """The (B, n) `gaps` that B sets of base weights leave, on n units' earlier outcomes.

    `features` is (n, r) or (B, n, r). Slopes on them are slopes on the m periods, each scaled by
    its `prior` standard deviation; with more periods than units, after a rotation by `axes`.
    `noise` and `copies` are (B, n). Features below `rounding` in size are not worth fitting.
    """

    features: Floats
    axes: Floats | None
    prior: Floats
    gaps: Floats
    noise: Floats
    copies: Floats
    intercept: bool
    rounding: float

    @classmethod
    def of(
        cls, problem: pw.WeightProblem, periods: Index, start: Floats, copies: Floats
    ) -> _Regression:
        earlier, variances = problem.donors, 1 / (2 + periods.max() - periods)
        prior = np.sqrt(variances / variances.mean())
        features = earlier - (earlier @ variances / variances.sum())[..., None]
        if problem.intercept:
            features -= features.mean(axis=-2, keepdims=True)
        features *= prior
        axes = None
        if features.shape[-1] > features.shape[-2]:
            axes, triangle = np.linalg.qr(features.mT)
            features = triangle.mT
        gaps = problem.targets.T - combined(start, earlier.mT)
        rounding = 1e-20 * float(np.vdot(earlier, earlier))
        noise = _noise(earlier[..., np.argsort(periods)], copies)
        return cls(features, axes, prior, gaps, noise, copies, problem.intercept, rounding)

    def likeliest_penalty(self) -> float:
        """The ridge for the first fit. Zero stands for no correction at all."""
        flat = np.vdot(self.features, self.features) <= self.rounding
        if flat or self.copies.shape[1] < _FEWEST_DONORS:
            return 0.0
        return self._likeliest(self._robust_weights(self._likeliest(self._weights(1 / self.noise))))

    def correction(self, penalty: float) -> Floats:
        """(B, m): what to add to the base weights."""
        if not penalty:
            return np.zeros((len(self.gaps), len(self.prior)))
        slopes = self._slopes(self._robust_weights(penalty), penalty)
        on_periods = self.prior * (slopes if self.axes is None else combined(slopes, self.axes.mT))
        variances = self.prior**2
        return on_periods - on_periods.sum(axis=1, keepdims=True) * variances / len(variances)

    def _weights(self, precisions: Floats) -> Floats:
        """(B, n): each unit's part in its resample's fit. They sum to one."""
        weights = self.copies * precisions
        shares: Floats = weights / weights.sum(axis=1, keepdims=True)
        return shares

    def _centred(self, values: Floats, weights: Floats) -> Floats:
        centred: Floats = values - self.intercept * np.vecdot(weights, values)[:, None]
        return centred

    def _slopes(self, weights: Floats, penalty: float) -> Floats:
        """(B, r): the weighted ridge regression."""
        grams = recounted_grams(self.features, weights)
        if self.intercept:
            means = combined(weights, self.features)
            grams -= means[:, :, None] * means[:, None]
        np.einsum("bii->bi", grams)[:] += penalty
        sides = combined(weights * self._centred(self.gaps, weights), self.features)
        return np.linalg.solve(grams, sides[:, :, None])[:, :, 0]

    def _robust_weights(self, penalty: float) -> Floats:
        """The weights for a second pass, which fall with each unit's error in the first."""
        weights = self._weights(1 / self.noise)
        fitted = combined(self._slopes(weights, penalty), self.features.mT)
        squares = self._centred(self.gaps - fitted, weights) ** 2 / self.noise
        typical = median(squares, self.copies) / _MEDIAN_SQUARE
        typical += 1e-12 * squares.max(axis=1, keepdims=True) + 1e-100
        return self._weights(1 / self.noise / (_TAIL_DEGREES + squares / typical))

    def _likeliest(self, weights: Floats) -> float:
        """The ridge under which the first target's gaps are likeliest, if slopes are normal."""
        shares, gaps = weights[0], self._centred(self.gaps, weights)[0] * np.sqrt(weights[0])
        features = self.features - self.intercept * shares @ self.features
        left, values, _ = np.linalg.svd(features * np.sqrt(shares)[:, None], full_matrices=False)
        penalties = (values @ values) * _PENALTIES
        explained = values**2 / (values**2 + penalties[:, None])
        unexplained = (gaps @ gaps - explained @ (gaps @ left) ** 2).clip(self.rounding * 1e-6)
        degrees = len(gaps) - self.intercept
        deviances = degrees * np.log(unexplained) - np.log1p(-explained).sum(axis=1)
        return float(penalties[deviances.argmin()])


def _noise(earlier: Floats, copies: Floats) -> Floats:
    """(B, n): the squared size of each unit's own changes, relative to its resample's median."""
    changes = np.diff(earlier, axis=-1)
    rounding = 1e-20 * np.vecdot(earlier, earlier).max() + 1e-300
    changes -= changes.mean(axis=-2, keepdims=True)
    common = combined(copies / copies.sum(axis=1, keepdims=True), changes)
    squares = squared_distances(changes, common)
    # Where most units never change, the median is zero.
    mean = (np.vecdot(copies, squares) / copies.sum(axis=1))[:, None]
    noise: Floats = squares / (median(squares, copies) + 0.01 * mean + rounding) + _NOISE_FLOOR
    return noise
