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
from panelweave_si.method import SyntheticInterventions
from panelweave_si.state import State

REGRESSION = {"regression": "each unit's own regression on donors"}
_FEW_HOLES = 0.1


@attrs.frozen(eq=False)
class _Loadings:
    """A term's coefficients along time, (key columns, slots): on its own rows, and on donors."""

    term: pw.Term
    state: State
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
    needs: ClassVar[Mapping[str, str]] = REGRESSION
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
        loadings = [self._loadings(fit, term) for term in functional.terms]
        noise, weight, fourth, blind, split = np.zeros((5, size))
        for each in loadings:
            patch, keys, squares = each.term.patch, each.term.keys.ravel(), each.rows**2
            sums, spent = each.state.residuals
            free = each.state.features.shape[1] - (spent if self.learned_weights else 0.0)
            totals = np.bincount(keys, squares.ravel(), size)
            blind += totals * (free < 1)
            split += np.bincount(keys, _splitting(fit.panel, each).ravel(), size)
            if each.term.weighed and free >= 1:
                noise += np.bincount(keys, (squares * sums[:, None]).ravel(), size) / free
                weight += totals
                apart = np.bincount(keys, (squares**2).ravel(), size)
                fourth += (totals**2 if _pooled(patch) else apart) / free
        spread = _unit_by_unit(loadings, target)
        if spread is None:
            spread = _key_by_key(loadings, target, len(fit.panel.y))
        se = np.where(blind + split > 0, np.nan, np.sqrt(ratio(noise, weight) * spread.clip(0)))
        se = (se if functional.total else ratio(se, target.mass))[target.keys]
        notes = []
        if blind.any():
            notes.append(
                "Some rows have no interval: their rank leaves no period before the start from "
                "which to estimate the noise. Lower the rank."
            )
        if split.any():
            notes.append(
                "Some rows have no interval: they take only part of a cohort, and the weights fit "
                "its mean alone. Use the variance `scaled_placebo`."
            )
        if not fit.panel.complete and untreated_holes(fit.panel).mean() > _FEW_HOLES:
            notes.append(
                f"{self.name} takes filled cells for data, so with this many holes its intervals "
                "are too narrow. Use the variance `scaled_placebo`."
            )
        if not self.learned_weights:
            notes.append(
                "si_plugin ignores the error in the weights and covers far less than it claims. "
                "Prefer two_sided."
            )
        degrees = np.nan_to_num(ratio(weight**2, fourth)[target.keys].round(6), nan=1.0)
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

    def _loadings(self, fit: pw.Fit, term: pw.Term) -> _Loadings:
        """Slots are the panel's columns, then the covariates, then each arm's unseen outcomes."""
        panel, patch, block = fit.counterfactual.panel or fit.panel, term.patch, term.patch.block
        state = _pooled_state(panel, patch) if _pooled(patch) else patch.state
        periods, extra = panel.pattern.periods, 0 if _pooled(patch) else len(panel.covariates)
        along = term.collapse(np.eye(len(term.columns))).T
        chosen, learned = np.zeros((2, len(along), periods * (1 + len(panel.labels.arms)) + extra))
        chosen[:, term.columns] = along
        if (weights := patch.unit_weights) is None:
            learned[:, term.columns % len(block.anchors)] = along
        elif self.learned_weights and weights.inverse is not None:
            outcomes = term.collapse(rectangle(panel.y, block.donors, term.columns))
            slots, donors = np.append(block.anchors, periods + np.arange(extra)), state.donors
            if patch.time_weights is not None:
                learned[:, slots] = along.sum(axis=1)[:, None] * patch.time_weights.dense().T
                outcomes = outcomes - donors @ learned[:, slots].T
                # The weights sum to one, so only differences between donors can move the estimate.
                outcomes -= outcomes.mean(axis=0)
            learned[:, slots] += outcomes.T @ donors @ weights.inverse
        own = term.observed * chosen + term.modelled * learned
        if self.interval == "outcome" and not term.observed:
            own[:, periods * (1 + block.arm) + extra + term.columns] = along
        return _Loadings(term, state, own, term.modelled * (chosen - learned))


class TwoSided(SiPlugin):
    """Counts the noise on both sides of the start: in the donors' outcomes and in the weights."""

    name = "two_sided"
    needs: ClassVar[Mapping[str, str]] = {
        pw.MethodTrait.LINEAR: "weights from an unshrunk regression, such as `pcr`"
    }
    learned_weights: ClassVar[bool] = True

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if "regression" not in method.traits():
            if pw.MethodTrait.DOUBLE_DIFFERENCE not in method.traits():
                return f"it needs {REGRESSION['regression']}, or a double difference"
            if self.interval == "outcome":
                return '`interval = "outcome"` is for outcomes under each arm'
        return super().objection(method, panel, estimand)

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        """High for each unit's own regression, except for effects when it fails on the donors."""
        if "regression" not in fit.method.traits():
            return 0.0
        doubted = pw.MethodTrait.EFFECTS in target.estimand.needs and self._audits(
            fit, effects=True
        )
        return 2.5 if doubted else 6.0

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        kinds = {
            pw.MethodTrait.EFFECTS in target.estimand.needs
            for target in targets
            if fit.request.diagnose
        }
        notes = [note for effects in sorted(kinds) for note in self._audits(fit, effects)]
        if "regression" not in fit.method.traits():
            notes.append(
                "two_sided assumes independent noise. Real units drift, and its intervals are then "
                "far too narrow; `scaled_placebo` uses the controls' real errors instead."
            )
        found = super().infer(fit, targets)
        return [attrs.evolve(each, notes=(*each.notes, *notes)) for each in found]

    def _audits(self, fit: pw.Fit, effects: bool) -> list[str]:
        """A warning for each arm whose members, predicted from each other, are not covered."""
        found, method = fit.counterfactual, fit.method
        patches = found.arms
        if effects and isinstance(method, SyntheticInterventions):
            longest = max(found.patches, key=lambda patch: len(patch.block.columns))
            enough = len(longest.block.donors) > 1
            patches = (method.left_out(found.panel or fit.panel, longest),) if enough else ()
        return [note for patch in patches for note in self._audit(fit, patch)]

    def _audit(self, fit: pw.Fit, patch: pw.Patch) -> Iterator[str]:
        (sums, spent), block = patch.state.residuals, patch.block
        members, free = np.isin(block.rows, block.donors), patch.state.features.shape[1] - spent
        if patch.unit_weights is None or free < 1 or not members.any():
            return
        ones, mean = np.ones(len(block.rows)), np.full(len(block.columns), 1 / len(block.columns))
        term = pw.Term(patch, block.columns, np.zeros((len(ones), 1), np.intp), ones, mean)
        length = float((self._loadings(fit, term).own ** 2).sum())
        variances = sums / free * (1 + patch.unit_weights.squared_norms) * length
        limits = special.stdtrit(free, (1 + fit.level) / 2) * np.sqrt(variances)
        errors = np.abs(term.values(fit.counterfactual.panel or fit.panel)[:, 0])
        covered = (errors <= limits + 1e-9 * np.abs(patch.state.features[block.donors[0]]).max())[
            members
        ]
        unlikely = special.bdtr(covered.sum(), len(covered), fit.level) < 0.001
        if unlikely and covered.mean() < fit.level - 0.1:
            yield (
                f"{block.title(fit.panel.pattern)}: the prediction intervals hold the observed "
                f"mean for only {covered.sum():,} of its {len(covered):,} members, so the "
                "intervals are too narrow here. They assume low rank plus independent noise; "
                "`scaled_placebo` uses the members' real errors instead."
            )


def _pooled(patch: pw.Patch) -> bool:
    """Whether a patch is a double difference, with one regression for all its rows."""
    return patch.time_weights is not None


def _shares(panel: pw.Panel, block: pw.Block) -> Floats:
    weights = panel.weights[block.rows]
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


def _pooled_state(panel: pw.Panel, patch: pw.Patch) -> State:
    """The regression of the rows' mean path, with its residuals on the scale of one unit."""
    block, weights, features = patch.block, patch.unit_weights, panel.y[:, patch.block.anchors]
    assert weights is not None
    shares, free = _shares(panel, block), weights.intercept is not None
    gaps = shares @ features[block.rows] - weights.apply(features[block.donors])[0]
    squares = ((gaps - free * gaps.mean()) ** 2).sum() / (shares @ shares + weights.squared_norms)
    return State(features, block, None, (squares.repeat(len(shares)), weights.degrees + free))


def _splitting(panel: pw.Panel, each: _Loadings) -> Flags:
    """(n, b): the entries whose key is far from the mean that a double difference has fitted."""
    keys, rows = each.term.keys, each.rows
    if not _pooled(each.term.patch):
        return np.zeros(keys.shape, bool)
    whole = _shares(panel, each.term.patch.block)[:, None] * rows.sum(axis=0)
    apart = np.abs(rows - whole).sum(axis=0) > _FEW_HOLES * 2 * np.abs(rows).sum(axis=0)
    return np.broadcast_to(apart | (keys != keys[0]).any(axis=0), keys.shape)


def _unit_by_unit(loadings: list[_Loadings], target: pw.Target) -> Floats | None:
    """The squared length of the coefficients, if each key is one unit's and no donor is shared."""
    if pw.EstimandTrait.PER_UNIT not in target.estimand.traits():
        return None
    size = target.functional.size
    total = np.zeros(size)
    for each in loadings:
        weights = each.term.patch.unit_weights
        norms = np.zeros(1) if weights is None else weights.squared_norms
        lengths = (each.own**2).sum(axis=1) + norms[:, None] * (each.donors**2).sum(axis=1)
        total += np.bincount(each.term.keys.ravel(), (each.rows**2 * lengths).ravel(), size)
    entries = [(each, each.term.keys.ravel(), each.rows.ravel()) for each in loadings]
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


def _key_by_key(loadings: list[_Loadings], target: pw.Target, units: int) -> Floats:
    """The squared length of the coefficients, from their rank-one pieces."""
    pieces: dict[int, list[tuple[_Loadings, int, Floats]]] = {}
    for each in loadings:
        for column, (keys, rows) in enumerate(zip(each.term.keys.T, each.rows.T, strict=True)):
            for key in np.unique(keys).tolist():
                pieces.setdefault(key, []).append((each, column, rows * (keys == key)))
    total = np.zeros(target.functional.size)
    for key, parts in pieces.items():
        across, along = np.zeros((2 * len(parts), units)), []
        for place, (each, column, rows) in enumerate(parts):
            block, weights = each.term.patch.block, each.term.patch.unit_weights
            across[2 * place, block.rows] = rows
            if weights is not None:
                shares = rows.sum(keepdims=True) if _pooled(each.term.patch) else rows
                across[2 * place + 1, block.donors] = weights.mix(shares)
            along += [each.own[column], each.donors[column]]
        times = np.array(along)
        total[key] = np.vdot(across @ across.T, times @ times.T)
    return total
