"""Closed-form standard errors, clustered by unit or by `cluster`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, counted, ratio, untreated_holes
from panelweave_peers import influence
from panelweave_peers.regression import TREATMENT_REGRESSION, TWO_WAY_REGRESSION
from panelweave_peers.small_samples import Leverage, totals, welch
from panelweave_peers.weighted_sums import WeightedSums

_FEW = 10
# By a method's trait: how the units move its counterfactual.
_INFLUENCES = {
    TREATMENT_REGRESSION: influence.through_treatment_regression,
    TWO_WAY_REGRESSION: influence.through_imputation,
    pw.MethodTrait.DOUBLE_DIFFERENCE: influence.through_double_difference,
}


class Clustered(pw.VarianceEstimator):
    """A closed form, clustered by unit or `cluster`, for methods whose weights ignore outcomes.

    Such an estimate is a weighted sum of outcomes. Its variance is the sum over clusters of the
    square of each one's influence on it, which allows any correlation within a cluster.
    """

    name = "clustered"
    needs: ClassVar[Mapping[str, str]] = {pw.MethodTrait.PRESET: "weights that ignore the outcomes"}
    offers = frozenset({pw.VarianceTrait.CLUSTERS})

    around: Literal["estimate", "cohort"] | None = pydantic.Field(
        None,
        description="What a treated unit's effect is compared with: the `estimate`, or the mean of "
        "its `cohort` in each period, which takes differences between cohorts as fixed. By "
        "default `cohort` for `imputation`, as its authors have it, and otherwise `estimate`.",
    )
    small_sample: bool = pydantic.Field(
        True, description="Widen the interval, but not `se`, when few clusters carry the weight."
    )

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.MethodTrait.EFFECTS not in estimand.needs:
            return "it serves effects on the treated only"
        method = _unstaged(method)
        if not method.traits() & _INFLUENCES.keys():
            return "it knows the closed forms of a double difference and of regressions only"
        if self.around == "cohort" and TREATMENT_REGRESSION in method.traits():
            return "a regression with one effect has no cohort means; remove `around`"
        if "joint_covariates" in method.traits():
            return "it accounts for covariates only when they are projected out"
        if method.missing == "impute" and _has_holes_to_fill(panel):
            return "it cannot account for filled holes; choose another `method.missing`"
        if pw.EstimandTrait.PER_UNIT in estimand.traits():
            return "each row is about one unit, whose own noise it cannot show"
        if len(np.unique(_groups(panel)[panel.pattern.treated])) < 2:
            return f"it needs at least two treated {_noun(panel)}s, and there is one"
        return None

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        """A plain regression is run to be compared with others, so it gets its usual errors."""
        plain = TREATMENT_REGRESSION in _unstaged(fit.method).traits()
        return pw.Preference.FORMULA if plain else pw.Preference.NEVER

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        return [self._infer(fit, target) for target in targets]

    def _infer(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        panel, groups = fit.panel, _groups(fit.panel)
        form = next(trait for trait in _INFLUENCES if trait in _unstaged(fit.method).traits())
        sums = WeightedSums.of(panel, target)
        means, masses = np.full(len(target.mass), np.nan), sums.masses
        means[sums.keys] = sums.total(sums.cells.weights * sums.cells.values)
        means = ratio(means, target.mass)
        by_cohort = self.around == "cohort" if self.around else form == TWO_WAY_REGRESSION
        around_mean = sums.own_cells(means[sums.keys])
        own = sums.own_cells(None) if by_cohort else around_mean
        others = sum((_INFLUENCES[form](*stage) for stage in sums.stages()), sums.zeros())
        if form == TREATMENT_REGRESSION:
            # The fit absorbs part of a treated unit's noise, which is its own all the same.
            own, others = own + others * (masses > 0), others * (masses == 0)
        strata = sums.cohorts() * by_cohort
        treated, donors = Leverage.of(masses, groups, strata), sums.donors(groups)
        # A row that is zero by construction, such as a base period, has no error either.
        rounding = 1e-14 * np.nanmax(np.abs(panel.y[panel.pattern.treated]))

        def reported(moves: Floats) -> Floats:
            by_cluster = moves if panel.clusters is None else totals(groups, moves)
            changes = _reported(target, means, sums.keys, by_cluster)
            return np.where(np.linalg.norm(changes, axis=0) > rounding, changes, 0.0)

        deviations = reported(own + others)
        se = np.linalg.norm(deviations, axis=0) * _usual_correction(form, panel, groups) ** 0.5
        alone = treated.alone | (donors < 1 + 1e-9)
        # A row that is made from several means, such as a running sum, has no count of its own.
        if target.functional.finish is None:
            rows = np.searchsorted(sums.keys, target.keys) % len(sums.keys)
            degrees, lone = (treated.degrees[rows], donors[rows] - 1), alone[rows]
        else:
            degrees = target.support(panel) - 1.0, donors.min(keepdims=True) - 1
            lone = np.full(len(se), alone.all())
        se[lone] = np.nan
        how = f"closed form over {len(deviations):,} {_noun(panel)}s"
        notes = list(self._warnings(panel, target, lone, alone, float(donors.min())))
        if by_cohort and len(single := treated.single[:, ~alone].nonzero()[0]):
            name = panel.pattern.name(single)
            notes.append(
                pw.Note(
                    "lone_treated_unit",
                    f"`se` leaves out the noise of {name}: no other {_noun(panel)} is treated over "
                    "the same periods to compare with. The interval "
                    + ("counts it." if self.small_sample else "is too narrow."),
                )
            )
        scale, freedom = se, None
        if self.small_sample:
            own = np.where(treated.single, around_mean, own) / treated.shrinkage
            shrinkage: Floats = np.where(alone, 1, 1 - 1 / donors)
            deviations = reported(own + others / np.sqrt(shrinkage))
            scale = np.maximum(np.linalg.norm(deviations, axis=0), se)
            freedom = welch(np.linalg.norm(reported(own), axis=0), scale, *degrees)
        inference = pw.Inference.from_se(
            target.estimates,
            scale,
            fit.level,
            how,
            degrees=freedom,
            notes=notes,
            deviations=deviations,
        )
        return attrs.evolve(inference, se=se)

    def _warnings(
        self, panel: pw.Panel, target: pw.Target, lone: Flags, alone: Flags, donors: float
    ) -> Iterator[str]:
        name, noun = target.estimand.name, _noun(panel)
        why = f"the closed form cannot show the noise of a single treated or donor {noun}"
        if lone.any():
            yield pw.Note(
                "no_interval",
                f"No interval for {counted(int(lone.sum()), 'row')} of {name!r}: {why}.",
            )
        elif alone.any():
            yield pw.Note(
                "interval_too_narrow",
                f"The interval for {name!r} is too narrow: in some of its parts, {why}.",
            )
        treated = len(np.unique(_groups(panel)[panel.pattern.treated]))
        for count, side in ((treated, "treated"), (round(donors), "donor")):
            if count < _FEW and not lone.all():
                some = counted(count, f"{side} {noun}")
                yield pw.Note(
                    "few_clusters",
                    f"With only {some}, the {self.name} standard error is itself uncertain.",
                )


def _usual_correction(form: str, panel: pw.Panel, groups: Index) -> float:
    """The factor on the variance that each estimator's usual software applies."""
    clusters = groups.max() + 1
    if form == TREATMENT_REGRESSION:
        used = panel.pattern.eligible | (panel.pattern.adoption < panel.pattern.periods)
        seen = np.isfinite(panel.y + panel.covariates.sum(axis=0))[used]
        # Unit effects lie within the clusters, so they are not counted among the terms.
        terms = 1 + len(panel.covariates) + seen.any(axis=0).sum()
        clusters = len(np.unique(groups[used]))
        return float(clusters / (clusters - 1) * (seen.sum() - 1) / max(seen.sum() - terms, 1))
    if form == TWO_WAY_REGRESSION or clusters == len(groups):
        return 1.0
    return float(clusters / (clusters - 1))


def _unstaged(method: pw.Method) -> pw.Method:
    """The method that the user chose, which the framework wraps to fit it in stages."""
    return next(part for part in method.parts() if isinstance(part, pw.Method))


def _has_holes_to_fill(panel: pw.Panel) -> bool:
    """Cells after a campaign's end are untreated too, but no fit reads them."""
    before = np.arange(panel.pattern.periods) < panel.pattern.adoption[:, None]
    return not panel.complete and bool((untreated_holes(panel) & before).any())


def _noun(panel: pw.Panel) -> str:
    return "unit" if panel.clusters is None else "cluster"


def _groups(panel: pw.Panel) -> Index:
    if panel.clusters is None:
        return np.arange(len(panel.y))
    return np.unique(panel.clusters, return_inverse=True)[1]


def _reported(target: pw.Target, means: Floats, keys: Index, moves: Floats) -> Floats:
    """(clusters, rows): what (clusters, keys) moves of the sums do to the reported rows."""
    if target.functional.finish is None:  # Each row is then a multiple of one sum.
        per_sum = target.report(ratio(1.0, target.mass))
        return moves.take(np.searchsorted(keys, target.keys) % len(keys), axis=1) * per_sum
    pieces = []
    for some in np.array_split(moves, min(1 + len(moves) * len(means) // 1_000_000, len(moves))):
        moved = np.tile(means, (len(some), 1))
        moved[:, keys] += some / target.mass[keys]
        pieces.append(target.report(moved) - target.report(means))
    return np.concatenate(pieces)
