"""Analytic intervals for regressions on donors.

To first order an estimate's error is linear in the noise. For row weights x, column weights y,
the rows' combined donor weights w, and `a = pinv(X_k)' (donors' outcomes) y`, its coefficients
are `w (y - a)'` on the donors' cells and `x a'` on the rows' own. The paper's interval sets a = 0.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

import attrs
import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, ratio, rectangle
from panelweave_si.method import SyntheticInterventions

REGRESSION = {"regression": "each unit's own regression on donors"}


@attrs.frozen(eq=False)
class _Loadings:
    """A term's coefficients along time, (key columns, slots): on its own rows, and on donors."""

    term: pw.Term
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
        if pw.Trait.FORECASTS in estimand.needs:
            return "it serves periods inside the panel only"
        return "it serves weighted means only" if pw.Trait.DERIVED in estimand.traits() else None

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        return [self._infer(fit, target) for target in targets]

    def _infer(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        functional, size = target.functional, target.functional.size
        loadings = [self._loadings(fit, term) for term in functional.terms]
        noise, weight, fourth, blind = np.zeros((4, size))
        for each in loadings:
            patch, keys, squares = each.term.patch, each.term.keys.ravel(), each.rows**2
            sums, spent = patch.state.residuals
            free = patch.state.targets.shape[1] - (spent if self.learned_weights else 0.0)
            blind += np.bincount(keys, squares.ravel(), size) * (free < 1)
            if each.term.weighed and free >= 1:
                noise += np.bincount(keys, (squares * sums[:, None]).ravel(), size) / free
                weight += np.bincount(keys, squares.ravel(), size)
                fourth += np.bincount(keys, (squares**2).ravel(), size) / free
        spread = _unit_by_unit(loadings, target)
        if spread is None:
            spread = _key_by_key(loadings, target, len(fit.panel.y))
        se = np.where(blind > 0, np.nan, np.sqrt(ratio(noise, weight) * spread.clip(0)))
        se = (se if functional.total else ratio(se, target.mass))[target.keys]
        notes = []
        if blind.any():
            notes.append(
                "Some rows have no interval: their rank leaves no period before the start from "
                "which to estimate the noise. Lower the rank."
            )
        if not self.learned_weights:
            notes.append(
                "si_plugin ignores the error in the weights and covers far less than it claims. "
                "Prefer two_sided."
            )
        degrees = np.nan_to_num(ratio(weight**2, fourth)[target.keys].round(6), nan=1.0)
        return pw.Inference.from_se(
            target.estimates,
            se,
            fit.level,
            f"{self.name}, for the {self.interval}",
            degrees=degrees if self.learned_weights else None,
            notes=notes,
        )

    def _loadings(self, fit: pw.Fit, term: pw.Term) -> _Loadings:
        """Slots are the panel's columns, then the covariates, then each arm's unseen outcomes."""
        panel, patch, block = fit.counterfactual.panel or fit.panel, term.patch, term.patch.block
        periods, extra = panel.pattern.periods, len(panel.covariates)
        along = term.collapse(np.eye(len(term.columns))).T
        chosen, learned = np.zeros((2, len(along), periods * (1 + len(panel.labels.arms)) + extra))
        chosen[:, term.columns] = along
        if (weights := patch.unit_weights) is None:
            learned[:, term.columns % len(block.anchors)] = along
        elif self.learned_weights and weights.inverse is not None:
            outcomes = term.collapse(rectangle(panel.y, block.donors, term.columns))
            slots = np.append(block.anchors, periods + np.arange(extra))
            learned[:, slots] = outcomes.T @ patch.state.donors @ weights.inverse
        own = term.observed * chosen + term.modelled * learned
        if self.interval == "outcome" and not term.observed:
            own[:, periods * (1 + block.arm) + extra + term.columns] = along
        return _Loadings(term, own, term.modelled * (chosen - learned))


class TwoSided(SiPlugin):
    """Counts the noise on both sides of the start: in the donors' outcomes and in the weights."""

    name = "two_sided"
    needs: ClassVar[Mapping[str, str]] = {
        **REGRESSION,
        "linear": "weights from an unshrunk regression, such as `pcr`",
    }
    learned_weights: ClassVar[bool] = True

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        """First choice, except for effects when it fails on the donors and resampling can serve."""
        doubted = pw.Trait.EFFECTS in target.estimand.needs and self._audits(fit, effects=True)
        return 2.5 if doubted else 6.0

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        kinds = {
            pw.Trait.EFFECTS in target.estimand.needs for target in targets if fit.request.diagnose
        }
        notes = [note for effects in sorted(kinds) for note in self._audits(fit, effects)]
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
        members, free = np.isin(block.rows, block.donors), patch.state.targets.shape[1] - spent
        if patch.unit_weights is None or free < 1 or not members.any():
            return
        ones, mean = np.ones(len(block.rows)), np.full(len(block.columns), 1 / len(block.columns))
        term = pw.Term(patch, block.columns, np.zeros((len(ones), 1), np.intp), ones, mean)
        length = float((self._loadings(fit, term).own ** 2).sum())
        variances = sums / free * (1 + patch.unit_weights.squared_norms) * length
        limits = special.stdtrit(free, (1 + fit.level) / 2) * np.sqrt(variances)
        errors = np.abs(term.values(fit.counterfactual.panel or fit.panel)[:, 0])
        covered = (errors <= limits + 1e-9 * np.abs(patch.state.donors[0]).max())[members]
        unlikely = special.bdtr(covered.sum(), len(covered), fit.level) < 0.001
        if unlikely and covered.mean() < fit.level - 0.1:
            yield (
                f"{block.title(fit.panel.pattern)}: the prediction intervals hold the observed "
                f"mean for only {covered.sum():,} of its {len(covered):,} members, so the "
                "intervals are too narrow here. They assume low rank plus independent noise; "
                "the variance `placebo` uses the members' real errors instead."
            )


def _unit_by_unit(loadings: list[_Loadings], target: pw.Target) -> Floats | None:
    """The squared length of the coefficients, if each key is one unit's and no donor is shared."""
    if pw.Trait.PER_UNIT not in target.estimand.traits():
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
                across[2 * place + 1, block.donors] = weights.mix(rows)
            along += [each.own[column], each.donors[column]]
        times = np.array(along)
        total[key] = np.vdot(across @ across.T, times @ times.T)
    return total
