"""The jackknife: each unit, or cluster, is left out in turn."""

from collections.abc import Sequence

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index, Resample, leave_out, ratio, rectangle, refit_all
from panelweave_resampling.balance import imbalance_note
from panelweave_resampling.replicates import (
    ENOUGH_TREATED,
    MOST_CELLS_TO_REFIT,
    EffectVariance,
    count_groups,
    few_treated_note,
    from_spread,
    noun,
    too_few_treated,
)

_MOST_REFITS = 5_000


class Jackknife(EffectVariance):
    """The spread of the estimates when each unit, or cluster, is left out.

    For a double difference the weights stay fixed and are renormalised, so there is no refit
    (SDID appendix, equations 44 to 46). Other methods, and panels with holes, are refitted.
    """

    name = "jackknife"

    refit: bool = pydantic.Field(False, description="Learn the weights again without each unit.")

    def _has_closed_form(self, method: pw.Method, panel: pw.Panel) -> bool:
        return (
            pw.MethodTrait.DOUBLE_DIFFERENCE in method.traits()
            and panel.complete
            and not self.refit
        )

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        pattern = panel.pattern
        if reason := super().objection(method, panel, estimand) or too_few_treated(panel, estimand):
            return reason
        if len(pattern.controls) and count_groups(panel, pattern.controls) < 2:
            return f"it needs at least two control {noun(panel)}s"
        if pw.MethodTrait.DOUBLE_DIFFERENCE in method.traits():
            dates = pattern.adoption[pattern.treated]
            for cohort in (pattern.treated[dates == date] for date in np.unique(dates)):
                if count_groups(panel, cohort) < 2:
                    return (
                        f"it needs two treated {noun(panel)}s in every cohort, and that of "
                        f"{pattern.name(cohort)} has one"
                    )
        refits = count_groups(panel, np.arange(len(pattern.ids)))
        if not self._has_closed_form(method, panel) and refits > _MOST_REFITS:
            return f"without a closed form it would need {refits:,} refits"
        return None

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        large = fit.panel.y.size > MOST_CELLS_TO_REFIT
        if not (large and self._has_closed_form(fit.method, fit.panel)):
            return pw.Preference.NEVER
        many = target.support(fit.panel).min() >= ENOUGH_TREATED
        return pw.Preference.FORMULA if many else pw.Preference.NEVER

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        panel = fit.panel
        groups: Index = np.arange(len(panel.y))
        if panel.clusters is not None:
            groups = np.unique(panel.clusters, return_inverse=True)[1]
        count = int(groups.max()) + 1
        notes: list[str] = []
        if self._has_closed_form(fit.method, panel):
            replicates = [_with_fixed_weights(fit, target, groups, count) for target in targets]
            how = f"jackknife over {count:,} {noun(panel)}s, weights fixed"
        else:

            def draw(number: int) -> Resample:
                return leave_out(panel, groups == number)

            replicates, notes = refit_all(fit, targets, draw, count, self.name)
            how = f"jackknife over {count:,} {noun(panel)}s, refitted"
        notes += few_treated_note(fit, self.name) + imbalance_note(fit, self.name)
        basis = f"Judged against the estimates without each of {count:,} {noun(panel)}s in turn."
        lone = [target.support(panel) < 2 for target in targets]
        return [
            from_spread(fit, target, rows, how, basis, notes, lone=single, inflation=count - 1)
            for target, rows, single in zip(targets, replicates, lone, strict=True)
        ]


def _with_fixed_weights(fit: pw.Fit, target: pw.Target, groups: Index, count: int) -> Floats:
    """(groups, rows): the estimates without each group."""
    panel, functional = fit.panel, target.functional
    used = np.unique(np.concatenate([term.keys.ravel() for term in functional.terms]))
    top, bottom = (np.tile(side[used], (count, 1)) for side in functional.sums(panel))
    for term in functional.terms:
        own = groups[term.patch.block.rows]
        places = np.searchsorted(used, term.keys)
        np.subtract.at(top, (own[:, None], places), term.values(panel))
        np.subtract.at(bottom, (own[:, None], places), term.mass())
        for keys, shift in zip(places.T, _donor_shifts(fit, term, groups, count), strict=True):
            for key in np.unique(keys):
                weights = np.bincount(own, term.signed_weights * (keys == key), count)
                top[:, key] += term.modelled * shift * (weights.sum() - weights)
    bottom[bottom <= 1e-12 * bottom.max(axis=0)] = 0.0
    step, rows = max(1, 1_000_000 // functional.size), []
    for first in range(0, count, step):
        means = np.full((min(step, count - first), functional.size), np.nan)
        means[:, used] = ratio(top[first : first + step], bottom[first : first + step])
        rows.append(target.report(means))
    return np.concatenate(rows)


def _donor_shifts(fit: pw.Fit, term: pw.Term, groups: Index, count: int) -> list[Floats]:
    """For each column of the term's keys: how leaving out each group moves the synthetic unit."""
    patch, block, panel = term.patch, term.patch.block, fit.panel
    assert patch.unit_weights is not None and patch.time_weights is not None
    omega, members = patch.unit_weights.dense()[:, 0], groups[block.donors]

    def donors(columns: Index) -> Floats:
        cells = rectangle(panel.y, block.donors, columns)
        cells -= patch.explained(panel, block.donors, columns)
        return cells

    baseline = donors(block.anchors) @ patch.time_weights.dense()
    changes = term.collapse(donors(term.columns) - baseline)
    if not omega.any():
        return [np.zeros(count)] * changes.shape[1]
    rest = omega.sum() - np.bincount(members, omega, count)
    if np.abs(rest).min() < 1e-9:
        raise pw.PanelweaveError(
            f"variance: the jackknife needs two {noun(panel)}s with weight among the donors, and "
            f"{block.title(panel.pattern)} has one. Use placebo or bootstrap."
        )
    means = omega @ changes
    return [
        (mean - np.bincount(members, omega * change, count)) * omega.sum() / rest - mean
        for mean, change in zip(means, changes.T, strict=True)
    ]
