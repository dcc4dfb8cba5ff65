"""Carries a closed-form variance over from a mix's members to the mix."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, ratio


def of_rescaled(
    variance: pw.VarianceEstimator,
    member: pw.Fit,
    targets: Sequence[pw.Target],
    outer: pw.Counterfactual,
    levels: Floats,
) -> list[pw.Inference]:
    """Exact given the levels: a cell of the `outer` fit is its unit's level times the member's."""
    inner = dict(zip(outer, member.counterfactual, strict=True))
    scaled, factors = [], []
    for target in targets:
        # A row about one unit is rescaled as a whole. In other rows, each unit's cells are.
        by_row = pw.EstimandTrait.PER_UNIT in target.estimand.traits()
        terms = []
        for term in target.functional.terms:
            signs = 1.0 if term.signs is None else term.signs
            own = term.signs if by_row else signs * levels[term.patch.block.rows]
            terms.append(attrs.evolve(term, patch=inner[term.patch], signs=own))
        factor = _row_levels(target, levels) if by_row else np.ones(len(target.keys))
        functional = attrs.evolve(target.functional, terms=tuple(terms))
        scaled.append(
            attrs.evolve(target, functional=functional, estimates=target.estimates / factor)
        )
        factors.append(factor)
    return [
        attrs.evolve(
            own,
            se=own.se * factor,
            lower=own.lower * factor,
            upper=own.upper * factor,
            replicates=None,
        )
        for own, factor in zip(variance.infer_for(member, scaled), factors, strict=True)
    ]


def _row_levels(target: pw.Target, levels: Floats) -> Floats:
    """The level of the unit that each of a target's rows is about."""
    sums = target.functional.by_key(lambda term: term.mass() * levels[term.patch.block.rows, None])
    return ratio(sums, target.mass)[target.keys]


def of_mean(
    variance: pw.VarianceEstimator,
    members: Sequence[pw.Fit],
    targets: Sequence[pw.Target],
    shares: Floats,
) -> list[pw.Inference]:
    """An upper bound: a mean's standard error is at most the mean of its parts' (Minkowski)."""
    by_member = [
        variance.infer_for(member, [_on_member(target, member) for target in targets])
        for member in members
    ]
    return [
        _mean_inference(target, inferences, shares, members[0].level)
        for target, *inferences in zip(targets, *by_member, strict=True)
    ]


def _on_member(target: pw.Target, member: pw.Fit) -> pw.Target:
    """The target's cells in a member's patches. Intervals stay centred on the mix's estimates."""
    functional = target.estimand.define(member.panel, member.counterfactual)
    mass = functional.sums(member.panel)[1]
    if mass.shape != target.mass.shape or not np.allclose(mass, target.mass):
        raise pw.PanelweaveError(
            "The members reach different cells, so their closed-form variances cannot be "
            "combined. Give them the same `reducer`, or use the variance `auto`."
        )
    return attrs.evolve(target, functional=functional)


def _mean_inference(
    target: pw.Target, members: Sequence[pw.Inference], shares: Floats, level: float
) -> pw.Inference:
    margins = shares @ np.array([(own.upper - own.lower) / 2 for own in members])
    normal = margins / special.ndtri((1 + level) / 2)
    mean = pw.Inference.from_se(target.estimates, normal, level, members[0].how)
    bound = pw.Note(
        "interval_conservative",
        "The standard error is the mean of the members' own. That is an upper bound, reached only "
        "if they err alike; the variance `auto` measures the ensemble's own error.",
    )
    mean = attrs.evolve(mean, se=shares @ np.array([own.se for own in members]))
    return mean.noting(*(note for own in members for note in own.notes), bound)
