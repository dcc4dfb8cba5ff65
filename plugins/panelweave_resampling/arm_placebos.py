"""Placebos for outcomes under each arm, which need no refit.

Every member of an arm is predicted from the other members, and its real outcome is known. Those
errors include the member's own noise, so they give intervals for the realised outcome.
"""

import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Flags, Floats, known_mean, ratio, rectangle, root_mean_square
from panelweave_resampling.history import History, recency
from panelweave_resampling.placebo_table import UNLIKE
from panelweave_resampling.reference_scores import ReferenceScores, enough, oriented
from panelweave_resampling.replicates import admitting_approximation

_CELLS_AT_ONCE = 200_000
_LEAST_SHARE = 0.1


def from_members(fit: pw.Fit, target: pw.Target) -> pw.Inference:
    """Each row's variance is the sum, over the arms it uses, of their mean squared errors."""
    squares = [(_errors(fit, term)[1] ** 2).mean(axis=0) for term in target.functional.terms]
    se = _row_errors(target, squares)
    inference = pw.Inference.from_se(
        target.estimates,
        se,
        fit.level,
        "placebo, each arm's members left out in turn",
        degrees=_fewest_members(target),
        notes=_lone_member_note(target, se),
        basis="The intervals are for the realised outcome. Judged against each arm's members, "
        "left out in turn, taking every unit to be as noisy as they are.",
    )
    return _admitting_approximation(inference, target)


def from_scaled_members(fit: pw.Fit, target: pw.Target, *, expected: bool) -> pw.Inference:
    """The same, with each error rescaled from the member's noise and misfit to the unit's."""
    patches = dict.fromkeys(term.patch for term in target.functional.terms)
    periods = min(int(patch.block.anchors[-1]) + 1 for patch in patches)
    outcomes, noise, rounding = _history(fit, periods)
    unit_scales = {patch: _unit_scales(outcomes, noise, patch, expected) for patch in patches}
    tails = 2 if fit.alternative == "two-sided" else 1
    # Members' errors are taken to be symmetric, so one tail at a level is two at a lower one.
    levels = 1 - (1 - fit.level) * 2 / tails, 0.95
    squares: list[list[Floats]] = [[], []]
    notes: list[str] = []
    for term in target.functional.terms:
        (members, errors), (scales, own) = _errors(fit, term), unit_scales[term.patch]
        member_scales = scales[members] if len(errors) > 1 else np.full(1, np.nan)
        notes += _unlike_note(
            fit.panel.pattern, term.patch.block, scales > UNLIKE * member_scales.max()
        )
        scores = errors / member_scales[:, None]
        size = np.sqrt(known_mean(scores**2, 0))
        reference = ReferenceScores.of(ratio(scores, size), len(scores), "two-sided")
        if expected:
            length = (term.collapse(np.eye(len(term.columns))) ** 2).sum(axis=0)
            size = _less_own_noise(
                size, known_mean((own / scales)[members] ** 2) * length, len(scores)
            )
        for at_level, level in zip(squares, levels, strict=True):
            tail_factor = reference.critical(level) / reference.student(level)
            at_level.append(np.maximum(scales[:, None] * size * tail_factor, rounding) ** 2)
    (spread, se), fewest = (
        (_row_errors(target, at_level) for at_level in squares),
        _fewest_members(target),
    )
    student = pw.Inference.from_se(target.estimates, spread, levels[0], "", degrees=fewest)
    p_value = student.p_value
    if tails == 1:
        p_value = special.stdtr(fewest, -oriented(target.estimates / spread, fit.alternative))
    covered = "expected" if expected else "realised"
    inference = pw.Inference(
        se,
        student.lower,
        student.upper,
        np.maximum(p_value, enough(fewest, fit.level) / (fewest + 1)),
        f"scaled_placebo, each arm's members left out in turn, for the {covered} outcome",
        (*_lone_member_note(target, se), *dict.fromkeys(notes)),
        basis=f"The intervals are for the {covered} outcome. Judged against each arm's members, "
        "left out in turn and rescaled from their noise before treatment to each unit's.",
    )
    return _admitting_approximation(inference, target)


def _admitting_approximation(inference: pw.Inference, target: pw.Target) -> pw.Inference:
    """Say so for the row whose p-value lies furthest below what its members' ranks could give."""
    members = _fewest_members(target)
    row = np.nan_to_num(inference.p_value * (members + 1), nan=np.inf).argmin()
    if not inference.p_value[row] * (members[row] + 1) < 1 - 1e-9:
        return inference
    return admitting_approximation(inference, int(members[row]), "Student's t")


def _errors(fit: pw.Fit, term: pw.Term) -> tuple[Flags, Floats]:
    """Which of a term's rows are members, and their errors: one row of NaN unless there are two."""
    patch = term.patch
    members = np.isin(patch.block.rows, patch.block.donors)
    observed = fit.panel.y[patch.block.rows[members]][:, term.columns]
    errors = term.collapse(patch.cells(fit.panel, term.columns)[members] - observed)
    return members, errors if len(errors) > 1 else np.full((1, errors.shape[1]), np.nan)


def _history(fit: pw.Fit, periods: int) -> tuple[Floats, Floats, float]:
    """The outcomes before the start, each unit's noise in them, and the size of rounding."""
    history = History.of(fit, periods, np.arange(len(fit.panel.y)))
    return history.outcomes, history.noise_and_size(periods, history.controls)[0], history.rounding


def _unit_scales(
    outcomes: Floats, noise: Floats, patch: pw.Patch, expected: bool
) -> tuple[Floats, Floats]:
    """For a patch's rows: the scale of their errors, and their noise that does not persist."""
    block, weights = patch.block, patch.unit_weights
    anchors = block.anchors[block.anchors < outcomes.shape[1]]
    means = known_mean(outcomes)[block.donors]
    gaps = rectangle(outcomes, block.rows, anchors)
    width = max(_CELLS_AT_ONCE // len(gaps), 8)
    for some in (slice(first, first + width) for first in range(0, len(anchors), width)):
        if weights is None:
            gaps[:, some] -= patch.left @ patch.right[anchors[some]].T
        else:
            donors = rectangle(outcomes, block.donors, anchors[some])
            gaps[:, some] -= weights.apply(np.where(np.isnan(donors), means[:, None], donors))
    misfit = root_mean_square(gaps, recency(np.array([len(anchors)]), len(anchors))[0])
    own = root_mean_square(np.diff(gaps, axis=1)) / np.sqrt(2) if expected else 0 * misfit
    return noise[block.rows] + np.nan_to_num(misfit), np.nan_to_num(own)


def _less_own_noise(size: Floats, own: Floats, members: int) -> Floats:
    """An error's size without the variance `own`, as far as so few members can prove."""
    share = ratio(own, size**2 * (1 + 2 * np.sqrt(2 / members)))
    return size * np.sqrt(np.fmax(1 - share, _LEAST_SHARE))


def _row_errors(target: pw.Target, squares: list[Floats]) -> Floats:
    """Each row's standard error, from the squared errors of each of its terms."""
    variance = np.zeros(target.functional.size)
    for term, square in zip(target.functional.terms, squares, strict=True):
        used = term.row_weights != 0
        np.add.at(variance, term.keys[used], (term.row_weights[:, None] ** 2 * square)[used])
    return ratio(np.sqrt(variance), target.mass)[target.keys]


def _fewest_members(target: pw.Target) -> Floats:
    """For each row, the members of the smallest arm that it uses."""
    fewest = np.full(target.functional.size, np.inf)
    for term in target.functional.terms:
        members = np.isin(term.patch.block.rows, term.patch.block.donors).sum()
        np.minimum.at(fewest, term.keys[term.row_weights != 0], max(float(members), 1.0))
    by_row: Floats = fewest[target.keys]
    return by_row


def _lone_member_note(target: pw.Target, se: Floats) -> list[str]:
    lacking = (np.isnan(se) & np.isfinite(target.estimates)).any()
    text = "No placebo interval for an arm with fewer than two members to predict."
    return [pw.Note("no_interval", text)] if lacking else []


def _unlike_note(pattern: pw.Pattern, block: pw.Block, rows: Flags) -> list[str]:
    if not rows.any():
        return []
    text = (
        f"Unlike every member of arm {pattern.labels.arms[block.arm]!r}, with over {UNLIKE:g} "
        f"times their noise and misfit before the start: {pattern.name(block.rows[rows])}. Their "
        "intervals under it are widened to match, but no member can check them, so they cannot be "
        "trusted."
    )
    return [pw.Note("unlike_members", text)]
