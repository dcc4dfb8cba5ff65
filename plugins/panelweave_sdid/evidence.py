"""Warnings and tables about the weights."""

from collections.abc import Iterator

import numpy as np

import panelweave as pw
from panelweave.toolkit import Rows, label_text


def sides(patch: pw.Patch) -> tuple[tuple[str, pw.Weights], ...]:
    assert patch.unit_weights is not None and patch.time_weights is not None
    return ("unit", patch.unit_weights), ("time", patch.time_weights)


def warnings(panel: pw.Panel, patches: list[pw.Patch], converged: bool) -> Iterator[str]:
    for patch in patches:
        block = patch.block
        notes = [f"in the {side} weights, {n}" for side, each in sides(patch) for n in each.notes]
        notes += [
            f"the {side} weights stopped short of the optimum (gap {each.gap or np.nan:.2g})"
            for side, each in sides(patch)
            if not each.converged
        ]
        converged |= any(not each.converged for _, each in sides(patch))
        if len(block.anchors) == 1:
            notes.append("with one period before treatment, no trend can be matched or checked")
        if len(block.donors) == 1:
            notes.append(f"the only donor is {panel.pattern.name(block.donors)}")
        yield from (f"{block.title(panel.pattern)}: {note}." for note in notes)
    if not converged:
        yield 'The joint search for the covariates did not converge; try `adjust = "projected"`.'


def tables(panel: pw.Panel, patches: list[pw.Patch]) -> Iterator[tuple[str, Rows]]:
    for patch in patches:
        anchors, first = patch.block.anchors, patch.block.columns[0]
        start = panel.labels.periods[first]
        cohort = panel.labels.periods[anchors[-1] + 1 if anchors[-1] < first else first]
        where = {"cohort": cohort, **({} if start == cohort else {"start": start})}
        for side, weights in sides(patch):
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
