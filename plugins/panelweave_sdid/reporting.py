"""Warnings and tables about the weights."""

from collections.abc import Iterator

import panelweave as pw
from panelweave.toolkit import Rows, label_text


def both_weights(patch: pw.Patch) -> tuple[tuple[str, pw.Weights], ...]:
    assert patch.unit_weights is not None and patch.time_weights is not None
    return ("unit", patch.unit_weights), ("time", patch.time_weights)


def warnings(panel: pw.Panel, patches: list[pw.Patch]) -> Iterator[pw.Note]:
    """Each block's warnings, as sentences that name the block."""
    for patch in patches:
        for clause in _clauses(panel, patch):
            yield pw.Note.of(clause, f"{patch.block.title(panel.pattern)}: {clause}.")


def _clauses(panel: pw.Panel, patch: pw.Patch) -> Iterator[pw.Note]:
    for side, weights in both_weights(patch):
        for note in weights.notes:
            yield pw.Note.of(note, f"in the {side} weights, {note}")
    for side, weights in both_weights(patch):
        if not weights.converged:
            gap = f" (gap {weights.gap:.2g})" if weights.gap else ""
            yield pw.Note("not_converged", f"the {side} weights stopped short of the optimum{gap}")
    if len(patch.block.anchors) == 1:
        yield pw.Note(
            "one_pre_period", "with one period before treatment, no trend can be matched or checked"
        )
    if len(patch.block.donors) == 1:
        yield pw.Note("one_donor", f"the only donor is {panel.pattern.name(patch.block.donors)}")


def tables(panel: pw.Panel, patches: list[pw.Patch]) -> Iterator[tuple[str, Rows]]:
    """What the learners report, with the cohort that each row is about."""
    for patch in patches:
        anchors, first = patch.block.anchors, patch.block.columns[0]
        start = panel.labels.periods[first]
        cohort = panel.labels.periods[anchors[-1] + 1 if anchors[-1] < first else first]
        where = {"cohort": cohort, **({} if start == cohort else {"start": start})}
        for side, weights in both_weights(patch):
            if weights.gap is not None:
                facts = {"zeta": weights.penalty, "duality_gap": weights.gap}
                yield "solver", {**where, "weights": side, **facts}
            if weights.tuning:
                yield "tuning", {**where, "weights": side, **weights.tuning}
            if weights.subspace is not None:
                title = f"{side} weights, {' '.join(map(label_text, where.values()))}"
                yield "spectrum", weights.subspace.table(title)
            yield from ((name, {**where, **rows}) for name, rows in weights.tables)
        if patch.coefficients is not None:
            change = {"covariate": panel.labels.covariates, "change": patch.coefficients}
            yield "joint_covariates", {**where, **change}
