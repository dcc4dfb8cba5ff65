"""Any weights, corrected by a ridge regression for what they fail to match."""

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, in_batches, scatters
from panelweave_peers.predictor_match import balance_table

_PENALTIES = np.logspace(0, -8, 21)
_FEWEST_PERIODS = 3
_MOST_TARGETS_TO_TUNE = 20


class Augmented(pw.WeightLearner):
    """Other weights plus a ridge correction for the gap that they leave.

    With X (n, m) the donors less their mean in each period, w the `base` weights and g (m,) the
    target less its fit by w, the weights are `w + X (X'X + penalty I)^-1 g`. The correction sums
    to zero, and may make weights negative.
    """

    name = "augmented"
    cite = "Ben-Michael, Feller and Rothstein (2021). The Augmented Synthetic Control Method."

    base: pw.WeightLearner = pw.slot("simplex", "The weights to correct.")
    penalty: float | None = pydantic.Field(
        None,
        gt=0,
        description="The ridge, in squared outcome units; cross-validated if not given.",
    )

    def traits(self) -> frozenset[str]:
        inner, trait = self.base.traits(), pw.LearnerTrait
        kept = inner & {trait.UNNORMALISED, trait.UNPENALISED, trait.BY_LABEL, trait.BATCHED}
        kept |= inner & {trait.BASELINE, trait.PREDICTORS}
        return kept | ({trait.UNPENALISED} if trait.PRESET in inner else set())

    def objection(self, panel: pw.Panel) -> str | None:
        return self.base.objection(panel)

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        first, (donors, targets) = self.base(problem), problem.centred()
        spread, notes = donors - donors.mean(axis=1, keepdims=True), first.notes
        if (penalty := self._settled(problem)) is None:
            penalty = self._cross_validated(problem, spread, first)
            if len(donors) < _FEWEST_PERIODS:
                notes += (
                    pw.Note(
                        "penalty_not_tuned",
                        "there are too few periods to choose the penalty; the largest was used",
                    ),
                )
        weights = first.dense()
        correction = _ridge(spread, targets - donors @ weights, penalty)
        # Any rounding in the correction's sum would be multiplied by the outcomes' level.
        weights = weights + correction - correction.mean(axis=0)
        tables = dict(first.tables)
        if problem.predictors is not None:
            tables.update([balance_table(problem.predictors, weights)])
        return pw.Weights(
            weights,
            converged=first.converged,
            gap=first.gap,
            penalty=first.penalty,
            subspace=first.subspace,
            notes=notes,
            tuning={**first.tuning, self._key(): penalty},
            tables=tuple(tables.items()),
        )

    def learn_together(self, problem: pw.WeightProblem, counts: Floats, of_donors: bool) -> Floats:
        if not of_donors or (penalty := self._settled(problem)) is None:
            return super().learn_together(problem, counts, of_donors)
        weights, converged = self.base.relearn(problem, donors=counts)
        donors, targets = problem.centred()
        gaps = targets.T - weights @ donors.T
        spread = donors - donors.mean(axis=1, keepdims=True)
        for batch in in_batches(len(counts) if penalty else 0, 3 * min(donors.shape) ** 2):
            weights[batch] += _recounted_ridge(spread, gaps[batch], counts[batch], penalty)
        weights[~converged] = np.nan
        return weights

    def _key(self) -> str:
        """The penalty's name in `tuning`, apart from that of a base of the same kind."""
        depth = sum(isinstance(part, Augmented) for part in self.parts())
        return "penalty" if depth == 1 else f"penalty_{depth}"

    def _settled(self, problem: pw.WeightProblem) -> float | None:
        """The penalty that was given, or that the first fit chose."""
        kept = problem.previous.tuning.get(self._key()) if problem.previous else None
        return self.penalty or kept

    def _cross_validated(
        self, problem: pw.WeightProblem, spread: Floats, first: pw.Weights
    ) -> float:
        """Predict each period but the last from the others, learning the base weights again.

        The largest penalty within one standard error of the best wins. It is zero if the donors
        are all alike, which leaves nothing to correct with.
        """
        left, values, _ = np.linalg.svd(spread, full_matrices=False)
        length = len(left)
        penalties = values[0] ** 2 * _PENALTIES
        if values[0] <= 1e-12 * np.linalg.norm(problem.donors):
            return 0.0
        if length < _FEWEST_PERIODS:
            return float(penalties[0])
        # Row t of I - H, over its own entry, turns gaps into the error of a fit without period t.
        shrinkage = values**2 / (values**2 + penalties[:, None])
        own = 1 - problem.intercept / length - left[:-1] ** 2 @ shrinkage.T
        order = np.argsort((problem.targets**2).sum(axis=0))
        errors = np.zeros(own.shape)
        for target in order[:: -(-len(order) // _MOST_TARGETS_TO_TUNE)]:
            one = problem.for_targets(np.array([target]))
            weights = self._without_one_period(one, first.dense(np.array([target]))[:, 0])
            # Fold t's gaps are needed in period t, on average, and along the singular vectors.
            outcomes, donors = one.targets[:, 0], one.donors
            gaps = outcomes[:-1] - np.vecdot(weights, donors[:-1])
            gaps -= problem.intercept * (outcomes.mean() - weights @ donors.mean(axis=0))
            along = outcomes @ left - weights @ (donors.T @ left)
            errors += ((gaps[:, None] - (left[:-1] * along) @ shrinkage.T) / own) ** 2
        means = errors.mean(axis=0)
        best = means.argmin()
        bar = means[best] + errors[:, best].std(ddof=1) / len(errors) ** 0.5
        return float(penalties[np.argmax(means <= bar)])

    def _without_one_period(self, problem: pw.WeightProblem, start: Floats) -> Floats:
        """(m - 1, n): the base weights of one target without each period but the last."""
        length, count = problem.donors.shape
        # A start changes the answer of a learner that stops early, but not of an exact one.
        if {pw.LearnerTrait.BATCHED, pw.LearnerTrait.CONVEX} <= self.base.traits():
            problem = attrs.evolve(problem, start=start)
        weights = np.empty((length - 1, count))
        for batch in in_batches(length - 1, 2 * max(length, min(length, count) ** 2)):
            folds = 1 - np.eye(batch.stop - batch.start, length, batch.start)
            weights[batch] = self.base.relearn(problem, observations=folds)[0]
        return weights


def _recounted_ridge(spread: Floats, gaps: Floats, counts: Floats, penalty: float) -> Floats:
    """(B, n): the corrections for (B, m) gaps, in resamples with (B, n) copies of the donors."""
    heads = counts.sum(axis=1, keepdims=True)
    if spread.shape[0] <= spread.shape[1]:
        corrections = _solve(scatters(spread.T, counts), gaps, penalty) @ spread
    else:
        # Each resample centres the donors at its own mean, and scales them by their copies.
        roots, products = np.sqrt(counts), spread.T @ spread
        means = counts / heads @ products
        shifts = means - np.vecdot(means, counts / heads)[:, None] / 2
        grams = (products - shifts[:, None] - shifts[..., None]) * roots[:, None] * roots[..., None]
        # Rounding blurs a resample that lacks a donor far larger than the rest.
        grams[np.einsum("bii->b", grams) < 1e-7 * products.trace()] = np.nan
        sides = gaps @ spread
        sides -= np.vecdot(sides, counts)[:, None] / heads
        corrections = _solve(grams, roots * sides, penalty) / roots.clip(1)
    corrections -= np.vecdot(corrections, counts)[:, None] / heads
    totals: Floats = corrections * counts
    return totals


def _solve(grams: Floats, sides: Floats, penalty: float) -> Floats:
    """(B, k): solve with the penalty on each diagonal, which rounding must not swallow."""
    diagonals = np.einsum("bii->bi", grams)
    diagonals += np.maximum(penalty, 1e-13 * diagonals.sum(axis=1, keepdims=True))
    solutions: Floats = np.linalg.solve(grams, sides[..., None])[..., 0]
    return solutions


def _ridge(spread: Floats, gaps: Floats, penalty: float) -> Floats:
    """Regress the gaps on the (m, n) donors, through the smaller of the two Gram matrices."""
    if not penalty:
        return np.zeros((spread.shape[1], *gaps.shape[1:]))
    wide = spread.shape[0] <= spread.shape[1]
    gram = spread @ spread.T if wide else spread.T @ spread
    gram.flat[:: len(gram) + 1] += max(penalty, 1e-13 * gram.trace())
    if wide:
        gaps = np.linalg.solve(gram, gaps)
    correction: Floats = spread.T @ gaps if wide else np.linalg.solve(gram, spread.T @ gaps)
    return correction
