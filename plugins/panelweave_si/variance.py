"""Analytic intervals for regressions on donors.

To first order an estimate's error is linear in the noise. For row weights x, column weights y,
the rows' combined donor weights w, and `a = pinv(X_k)' (donors' outcomes) y`, its coefficients
are `w (y - a)'` on the donors' cells and `x a'` on the rows' own. The paper's interval sets a = 0.
A double difference regresses its rows' mean, and its time weights are added to a as fixed numbers.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

import attrs
import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Flags, Floats, ratio, rectangle, untreated_holes
from panelweave_si.method import REGRESSION
from panelweave_si.regression import Residuals

_OWN_REGRESSION = "each unit's own regression on donors"
_FEW_HOLES = 0.1
_MOST_IMBALANCE = 0.2
"""How far a row's weights on a cohort's units may lie from those of the mean that was fitted."""


@attrs.frozen(eq=False)
class _NoiseCoefficients:
    """How one term's error depends on the noise in each period: on its `own` rows, and on `donors`.

    Both are (key columns, slots). The slots are the panel's columns, then the covariates, then each
    arm's unobserved outcomes.
    """

    term: pw.Term
    residuals: Residuals
    own: Floats
    donors: Floats

    @property
    def rows(self) -> Floats:
        """(n, b): the weight of each entry. Rows with holes count in proportion."""
        term = self.term
        whole = attrs.evolve(term, counted=None, weighed=True).mass()
        share = np.nan_to_num(ratio(attrs.evolve(term, weighed=True).mass(), whole))
        return term.signed_weights[:, None] * share


class SiPlugin(pw.VarianceEstimator):
    """The paper's interval (equations 3 and 4), which ignores the error in the weights."""

    name = "si_plugin"
    needs: ClassVar[Mapping[str, str]] = {REGRESSION: _OWN_REGRESSION}
    learned_weights: ClassVar[bool] = False

    interval: Literal["mean", "outcome"] = pydantic.Field(
        "mean", description="Cover the expected outcome, or predict the outcome with its noise."
    )

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.MethodTrait.FORECASTS in estimand.needs:
            return "it serves periods inside the panel only"
        return (
            "it serves weighted means only"
            if pw.EstimandTrait.DERIVED in estimand.traits()
            else None
        )

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        return [self._infer(fit, target) for target in targets]

    def _infer(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        functional, size = target.functional, target.functional.size
        coefficients = [self._coefficients(fit, term) for term in functional.terms]
        noise, weight, uncertainty, unmeasured, split = np.zeros((5, size))
        for part in coefficients:
            patch, keys, squares = part.term.patch, part.term.keys.ravel(), part.rows**2
            residual_squares = part.residuals.squares
            residual_degrees = (
                part.residuals.count - part.residuals.parameters * self.learned_weights
            )
            totals = np.bincount(keys, squares.ravel(), size)
            unmeasured += totals * (residual_degrees < 1)
            split += np.bincount(keys, _splits_cohort(fit.panel, part).ravel(), size)
            if part.term.weighed and residual_degrees >= 1:
                noise += (
                    np.bincount(keys, (squares * residual_squares[:, None]).ravel(), size)
                    / residual_degrees
                )
                weight += totals
                fourth_powers = np.bincount(keys, (squares**2).ravel(), size)
                uncertainty += (
                    totals**2 if _is_double_difference(patch) else fourth_powers
                ) / residual_degrees
        lengths = _unit_by_unit(coefficients, target)
        if lengths is None:
            lengths = _key_by_key(coefficients, target, len(fit.panel.y))
        se = np.where(
            unmeasured + split > 0, np.nan, np.sqrt(ratio(noise, weight) * lengths.clip(0))
        )
        se = (se if functional.total else ratio(se, target.mass))[target.keys]
        notes = list(self._warnings(fit.panel, unmeasured.any(), split.any()))
        degrees = np.nan_to_num(ratio(weight**2, uncertainty)[target.keys].round(6), nan=1.0)
        covered = "expected" if self.interval == "mean" else "realised"
        return pw.Inference.from_se(
            target.estimates,
            se,
            fit.level,
            f"{self.name}, for the {self.interval}",
            degrees=degrees if self.learned_weights else None,
            notes=notes,
            basis=f"The intervals are for the {covered} outcome. Judged by a formula that takes "
            "outcomes to be a few shared factors plus independent noise.",
        )

    def _warnings(self, panel: pw.Panel, unmeasured: np.bool_, split: np.bool_) -> Iterator[str]:
        if unmeasured:
            yield pw.Note(
                "no_interval_rank",
                "Some rows have no interval: their rank leaves no period before the start from "
                "which to estimate the noise. Lower the rank.",
            )
        if split:
            yield pw.Note(
                "no_interval_part_of_cohort",
                "Some rows have no interval: they take only part of a cohort, and the weights fit "
                "its mean alone. Use the variance `scaled_placebo`.",
            )
        if not panel.complete and untreated_holes(panel).mean() > _FEW_HOLES:
            yield pw.Note(
                "interval_ignores_filling",
                f"{self.name} takes filled cells for data, so with this many holes its intervals "
                "are too narrow. Use the variance `scaled_placebo`.",
            )
        if not self.learned_weights:
            yield pw.Note(
                "interval_ignores_weights",
                "si_plugin ignores the error in the weights and covers far less than it claims. "
                "Prefer two_sided.",
            )

    def _coefficients(self, fit: pw.Fit, term: pw.Term) -> _NoiseCoefficients:
        """The coefficients of the module's formula, for one term."""
        panel, patch, block = fit.counterfactual.panel or fit.panel, term.patch, term.patch.block
        residuals = (
            _mean_path_residuals(panel, patch)
            if _is_double_difference(patch)
            else patch.state.residuals
        )
        periods, covariates = (
            panel.pattern.periods,
            0 if _is_double_difference(patch) else len(panel.covariates),
        )
        column_weights = (
            np.eye(len(term.columns)) if term.column_weights is None else term.column_weights[None]
        )
        direct, through_weights = np.zeros(
            (2, len(column_weights), periods * (1 + len(panel.labels.arms)) + covariates)
        )
        direct[:, term.columns] = column_weights
        if (weights := patch.unit_weights) is None:
            through_weights[:, term.columns % len(block.anchors)] = column_weights
        elif self.learned_weights and (
            weights.inverse_root is not None or weights.inverse is not None
        ):
            outcomes = term.collapse(rectangle(panel.y, block.donors, term.columns))
            slots = np.append(block.anchors, periods + np.arange(covariates))
            donors = (
                rectangle(panel.y, block.donors, block.anchors)
                if _is_double_difference(patch)
                else patch.state.donors
            )
            if patch.time_weights is not None:
                through_weights[:, slots] = (
                    column_weights.sum(axis=1)[:, None] * patch.time_weights.dense().T
                )
                outcomes = outcomes - donors @ through_weights[:, slots].T
                # The weights sum to one, so only differences between donors can move the estimate.
                outcomes -= outcomes.mean(axis=0)
            through_weights[:, slots] += _times_inverse(outcomes.T @ donors, weights)
        own = term.observed * direct + term.modelled * through_weights
        if self.interval == "outcome" and not term.observed:
            own[:, periods * (1 + block.arm) + covariates + term.columns] = column_weights
        return _NoiseCoefficients(term, residuals, own, term.modelled * (direct - through_weights))


class TwoSided(SiPlugin):
    """Counts the noise on both sides of the start: in the donors' outcomes and in the weights."""

    name = "two_sided"
    needs: ClassVar[Mapping[str, str]] = {
        pw.MethodTrait.LINEAR: "weights from an unshrunk regression, such as `pcr`"
    }
    learned_weights: ClassVar[bool] = True

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if REGRESSION not in method.traits():
            if pw.MethodTrait.DOUBLE_DIFFERENCE not in method.traits():
                return f"it needs {_OWN_REGRESSION}, or a double difference"
            if self.interval == "outcome":
                return '`interval = "outcome"` is for outcomes under each arm'
        return super().objection(method, panel, estimand)

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        """High for each unit's own regression, except for effects when it fails on the donors."""
        if REGRESSION not in fit.method.traits():
            return pw.Preference.NEVER
        doubted = pw.MethodTrait.EFFECTS in target.estimand.needs and self._undercoverage(
            fit, effects=True
        )
        return pw.Preference.DOUBTED if doubted else pw.Preference.CHECKED_FORMULA

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        kinds = {
            pw.MethodTrait.EFFECTS in target.estimand.needs
            for target in targets
            if fit.request.diagnose
        }
        notes = [note for effects in sorted(kinds) for note in self._undercoverage(fit, effects)]
        if REGRESSION not in fit.method.traits():
            notes.append(
                pw.Note(
                    "interval_assumes_independence",
                    "two_sided assumes independent noise. Real units drift, and its intervals "
                    "are then far too narrow; `scaled_placebo` uses the controls' real errors "
                    "instead.",
                )
            )
        return [inference.noting(*notes) for inference in super().infer(fit, targets)]

    def _undercoverage(self, fit: pw.Fit, effects: bool) -> list[str]:
        """A warning for each arm whose donors, predicted from each other, are not covered."""
        counterfactual = fit.counterfactual
        patches, panel = counterfactual.arms, counterfactual.panel or fit.panel
        if effects and REGRESSION in fit.method.traits():
            longest = max(counterfactual.patches, key=lambda patch: len(patch.block.columns))
            enough = len(longest.block.donors) > 1
            patches = (longest.state.leave_one_out(panel).patch(panel),) if enough else ()
        return [note for patch in patches for note in self._arm_undercoverage(fit, patch)]

    def _arm_undercoverage(self, fit: pw.Fit, patch: pw.Patch) -> Iterator[str]:
        residuals, block = patch.state.residuals, patch.block
        is_donor, degrees = (
            np.isin(block.rows, block.donors),
            residuals.count - residuals.parameters,
        )
        if patch.unit_weights is None or degrees < 1 or not is_donor.any():
            return
        ones, mean = np.ones(len(block.rows)), np.full(len(block.columns), 1 / len(block.columns))
        term = pw.Term(patch, block.columns, np.zeros((len(ones), 1), np.intp), ones, mean)
        length = float((self._coefficients(fit, term).own ** 2).sum())
        variances = residuals.squares / degrees * (1 + patch.unit_weights.squared_norms) * length
        limits = special.stdtrit(degrees, (1 + fit.level) / 2) * np.sqrt(variances)
        errors = np.abs(term.values(fit.counterfactual.panel or fit.panel)[:, 0])
        rounding = 1e-9 * np.abs(patch.state.features.take(block.donors[:1])).max()
        covered = (errors <= limits + rounding)[is_donor]
        unlikely = special.bdtr(covered.sum(), len(covered), fit.level) < 0.001
        if unlikely and covered.mean() < fit.level - 0.1:
            yield pw.Note(
                "interval_undercovers",
                f"{block.title(fit.panel.pattern)}: the prediction intervals hold the observed "
                f"mean for only {covered.sum():,} of its {len(covered):,} members, so the "
                "intervals are too narrow here. They assume low rank plus independent noise; "
                "`scaled_placebo` uses the members' real errors instead.",
            )


def _is_double_difference(patch: pw.Patch) -> bool:
    """Whether a patch is a double difference, with one regression for all its rows."""
    return patch.time_weights is not None


def _times_inverse(moments: Floats, weights: pw.Weights) -> Floats:
    """`moments @ weights.inverse`, without forming that matrix if the learner gave its root."""
    if (root := weights.inverse_root) is not None:
        through_root: Floats = moments @ root @ root.T
        return through_root
    assert weights.inverse is not None
    product: Floats = moments @ weights.inverse
    return product


def _row_shares(panel: pw.Panel, block: pw.Block) -> Floats:
    """Each row's share in the block's mean."""
    weights = panel.weights[block.rows]
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


def _mean_path_residuals(panel: pw.Panel, patch: pw.Patch) -> Residuals:
    """The residuals of a double difference's regression, on the scale of one unit."""
    block, weights, features = patch.block, patch.unit_weights, panel.y[:, patch.block.anchors]
    assert weights is not None
    shares, intercept = _row_shares(panel, block), weights.intercept is not None
    gaps = shares @ features[block.rows] - weights.apply(features[block.donors])[0]
    squares = ((gaps - intercept * gaps.mean()) ** 2).sum() / (
        shares @ shares + weights.squared_norms
    )
    return Residuals(squares.repeat(len(shares)), len(block.anchors), weights.degrees + intercept)


def _splits_cohort(panel: pw.Panel, part: _NoiseCoefficients) -> Flags:
    """(n, b): the entries whose key averages only part of a double difference's cohort."""
    keys, rows = part.term.keys, part.rows
    if not _is_double_difference(part.term.patch):
        return np.zeros(keys.shape, bool)
    whole = _row_shares(panel, part.term.patch.block)[:, None] * rows.sum(axis=0)
    apart = np.abs(rows - whole).sum(axis=0) > _MOST_IMBALANCE * np.abs(rows).sum(axis=0)
    return np.broadcast_to(apart | (keys != keys[0]).any(axis=0), keys.shape)


def _unit_by_unit(coefficients: list[_NoiseCoefficients], target: pw.Target) -> Floats | None:
    """The squared length of the coefficients, if each key is one unit's and no donor is shared."""
    if pw.EstimandTrait.PER_UNIT not in target.estimand.traits():
        return None
    size = target.functional.size
    total = np.zeros(size)
    for part in coefficients:
        weights = part.term.patch.unit_weights
        norms = np.zeros(1) if weights is None else weights.squared_norms
        lengths = (part.own**2).sum(axis=1) + norms[:, None] * (part.donors**2).sum(axis=1)
        total += np.bincount(part.term.keys.ravel(), (part.rows**2 * lengths).ravel(), size)
    entries = [(part, part.term.keys.ravel(), part.rows.ravel()) for part in coefficients]
    by_key = np.zeros(size)
    for (one, keys, rows), (other, its_keys, its_rows) in itertools.combinations(entries, 2):
        by_key[keys] = rows
        both = by_key[its_keys] * its_rows
        by_key[keys] = 0.0
        if both.any():
            shared = np.intersect1d(one.term.patch.block.donors, other.term.patch.block.donors)
            if len(shared) or len(one.own) + len(other.own) > 2:
                return None
            total[its_keys] += 2 * both * float(one.own[0] @ other.own[0])
    return total


def _key_by_key(coefficients: list[_NoiseCoefficients], target: pw.Target, units: int) -> Floats:
    """The squared length of each key's coefficients, which are sums of rank-one pieces."""
    pieces: dict[int, list[tuple[_NoiseCoefficients, int, Floats]]] = {}
    for part in coefficients:
        for column, (keys, rows) in enumerate(zip(part.term.keys.T, part.rows.T, strict=True)):
            for key in np.unique(keys).tolist():
                pieces.setdefault(key, []).append((part, column, rows * (keys == key)))
    total = np.zeros(target.functional.size)
    for key, of_key in pieces.items():
        by_unit, by_slot = np.zeros((2 * len(of_key), units)), []
        for place, (part, column, rows) in enumerate(of_key):
            block, weights = part.term.patch.block, part.term.patch.unit_weights
            by_unit[2 * place, block.rows] = rows
            if weights is not None:
                shares = rows.sum(keepdims=True) if _is_double_difference(part.term.patch) else rows
                by_unit[2 * place + 1, block.donors] = weights.mix(shares)
            by_slot += [part.own[column], part.donors[column]]
        slots = np.array(by_slot)
        total[key] = np.vdot(by_unit @ by_unit.T, slots @ slots.T)
    return total
