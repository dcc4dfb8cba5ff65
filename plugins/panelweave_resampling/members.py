"""Placebos for outcomes under each arm, which need no refit.

Every member of an arm is predicted from the other members, and its real outcome is known. Those
errors include the member's own noise, so they give intervals for the realised outcome.
"""

import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Flags, Floats, ratio, rectangle
from panelweave_resampling.history import (
    History,
    column_runs,
    known_mean,
    recency,
    root_mean_square,
)
from panelweave_resampling.resemblance import UNLIKE
from panelweave_resampling.yardstick import Reference, enough, oriented

_LEAST_SHARE = 0.1


def from_members(fit: pw.Fit, target: pw.Target) -> pw.Inference:
    """Each row's variance is the sum, over the arms it uses, of their mean squared errors."""
    squares = [(_errors(fit, term)[1] ** 2).mean(axis=0) for term in target.functional.terms]
    se = _added(target, squares)
    return pw.Inference.from_se(
        target.estimates,
        se,
        fit.level,
        "placebo, each arm's members left out in turn",
        degrees=_fewest(target),
        notes=_lacking(target, se),
        basis="The intervals are for the realised outcome. Judged against each arm's members, "
        "left out in turn, taking every unit to be as noisy as they are.",
    )


def from_scaled_members(fit: pw.Fit, target: pw.Target, *, expected: bool) -> pw.Inference:
    """The same, with each error rescaled from the member's noise and misfit to the unit's."""
    patches = dict.fromkeys(term.patch for term in target.functional.terms)
    periods = min(int(patch.block.anchors[-1]) + 1 for patch in patches)
    outcomes, noise, rounding = _before(fit, periods)
    records = {patch: _record(outcomes, noise, patch, expected) for patch in patches}
    tails = 2 if fit.alternative == "two-sided" else 1
    # Members' errors are taken to be symmetric, so one tail at a level is two at a lower one.
    levels = 1 - (1 - fit.level) * 2 / tails, 0.95
    squares: list[list[Floats]] = [[], []]
    notes: list[str] = []
    for term in target.functional.terms:
        (members, errors), (scales, own) = _errors(fit, term), records[term.patch]
        theirs = scales[members] if len(errors) > 1 else np.full(1, np.nan)
        notes += _unlike(fit.panel.pattern, term.patch.block, scales > UNLIKE * theirs.max())
        scores = errors / theirs[:, None]
        size = np.sqrt(known_mean(scores**2, 0))
        reference = Reference.of(ratio(scores, size), len(scores), "two-sided")
        if expected:
            length = (term.collapse(np.eye(len(term.columns))) ** 2).sum(axis=0)
            size = _without(size, known_mean((own / scales)[members] ** 2) * length, len(scores))
        for each, level in zip(squares, levels, strict=True):
            heavy = reference.critical(level) / reference.student(level)
            each.append(np.maximum(scales[:, None] * size * heavy, rounding) ** 2)
    (spread, se), fewest = (_added(target, each) for each in squares), _fewest(target)
    found = pw.Inference.from_se(target.estimates, spread, levels[0], "", degrees=fewest)
    p_value = found.p_value
    if tails == 1:
        p_value = special.stdtr(fewest, -oriented(target.estimates / spread, fit.alternative))
    covered = "expected" if expected else "realised"
    return pw.Inference(
        se,
        found.lower,
        found.upper,
        np.maximum(p_value, enough(fewest, fit.level) / (fewest + 1)),
        f"scaled_placebo, each arm's members left out in turn, for the {covered} outcome",
        (*_lacking(target, se), *dict.fromkeys(notes)),
        basis=f"The intervals are for the {covered} outcome. Judged against each arm's members, "
        "left out in turn and rescaled from their noise before treatment to each unit's.",
    )


def _errors(fit: pw.Fit, term: pw.Term) -> tuple[Flags, Floats]:
    """Which of a term's rows are members, and their errors: one row of NaN unless there are two."""
    patch = term.patch
    members = np.isin(patch.block.rows, patch.block.donors)
    observed = fit.panel.y[patch.block.rows[members]][:, term.columns]
    errors = term.collapse(patch.cells(fit.panel, term.columns)[members] - observed)
    return members, errors if len(errors) > 1 else np.full((1, errors.shape[1]), np.nan)


def _before(fit: pw.Fit, periods: int) -> tuple[Floats, Floats, float]:
    """The outcomes before the start, each unit's noise in them, and the size of rounding."""
    history = History.of(fit, periods, np.arange(len(fit.panel.y)))
    return history.outcomes, history.measure(periods, history.controls)[0], history.rounding


def _record(
    outcomes: Floats, noise: Floats, patch: pw.Patch, expected: bool
) -> tuple[Floats, Floats]:
    """For a patch's rows: the scale of their errors, and their noise that does not persist."""
    block, weights = patch.block, patch.unit_weights
    anchors = block.anchors[block.anchors < outcomes.shape[1]]
    means = known_mean(outcomes)[block.donors]
    gaps = rectangle(outcomes, block.rows, anchors)
    for some in column_runs(gaps):
        if weights is None:
            gaps[:, some] -= patch.left @ patch.right[anchors[some]].T
        else:
            donors = rectangle(outcomes, block.donors, anchors[some])
            gaps[:, some] -= weights.apply(np.where(np.isnan(donors), means[:, None], donors))
    misfit = root_mean_square(gaps, recency(np.array([len(anchors)]), len(anchors))[0])
    own = root_mean_square(np.diff(gaps, axis=1)) / np.sqrt(2) if expected else 0 * misfit
    return noise[block.rows] + np.nan_to_num(misfit), np.nan_to_num(own)


def _without(size: Floats, own: Floats, members: int) -> Floats:
    """An error's size without the variance `own`, as far as so few members can prove."""
    share = ratio(own, size**2 * (1 + 2 * np.sqrt(2 / members)))
    return size * np.sqrt(np.fmax(1 - share, _LEAST_SHARE))


def _added(target: pw.Target, squares: list[Floats]) -> Floats:
    """Each row's standard error, from the squared errors of each of its terms."""
    variance = np.zeros(target.functional.size)
    for term, each in zip(target.functional.terms, squares, strict=True):
        used = term.row_weights != 0
        np.add.at(variance, term.keys[used], (term.row_weights[:, None] ** 2 * each)[used])
    return ratio(np.sqrt(variance), target.mass)[target.keys]


def _fewest(target: pw.Target) -> Floats:
    """For each row, the members of the smallest arm that it uses."""
    fewest = np.full(target.functional.size, np.inf)
    for term in target.functional.terms:
        members = np.isin(term.patch.block.rows, term.patch.block.donors).sum()
        np.minimum.at(fewest, term.keys[term.row_weights != 0], max(members, 1))
    return fewest[target.keys]


def _lacking(target: pw.Target, se: Floats) -> list[str]:
    lacking = (np.isnan(se) & np.isfinite(target.estimates)).any()
    return ["No placebo interval for an arm with fewer than two members to predict."] * int(lacking)


def _unlike(pattern: pw.Pattern, block: pw.Block, rows: Flags) -> list[str]:
    if not rows.any():
        return []
    return [
        f"Unlike every member of arm {pattern.labels.arms[block.arm]!r}, with over {UNLIKE:g} "
        f"times their noise and misfit before the start: {pattern.name(block.rows[rows])}. Their "
        "intervals under it are widened to match, but no member can check them, so they cannot be "
        "trusted."
    ]
