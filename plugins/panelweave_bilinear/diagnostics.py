"""Diagnostics: lowered ranks, clipping, the spectra, and whether the layers belong together."""

from collections.abc import Iterator, Sequence

import numpy as np

import panelweave as pw
from panelweave.toolkit import (
    Floats,
    Rows,
    counted,
    listing,
    numerical_rank,
    rule_name,
    short_side,
    truncate,
)
from panelweave_bilinear.pooling import Decompositions, PooledMatrix

_MOST_RELATIVE_SIZE = 10.0
_MOST_MISFIT = 4.0


def relative_sizes(panel: pw.Panel) -> Floats:
    """Each layer's root mean square over its untreated cells, relative to the target's."""
    sizes = np.empty(len(panel.outcomes))
    for layer, values in enumerate(panel.outcomes):
        cells = values[panel.pattern.untreated(layer) & np.isfinite(values)]
        sizes[layer] = np.sqrt(cells @ cells / max(len(cells), 1)) or 1.0
    return sizes / float(sizes[0])


def block_notes(
    panel: pw.Panel, patches: Sequence[pw.Patch], decompositions: Decompositions
) -> Iterator[str]:
    """Warnings of lowered ranks and of clipping, and those of the decompositions."""

    def named(chosen: list[pw.Patch]) -> str:
        titles = listing((f"[{patch.block.title(panel.pattern)}]" for patch in chosen), 3)
        return f"{len(chosen)} of {counted(len(patches), 'block')}: {titles}"

    if lowered := [patch for patch in patches if patch.state.rank < patch.state.asked]:
        least = min(patch.state.rank for patch in lowered)
        yield pw.Note(
            "rank_lowered",
            f"The rank was lowered from {lowered[0].state.asked} to as little as {least}, all that "
            f"the anchors support, in {named(lowered)}.",
        )
    if clipped := [patch for patch in patches if patch.state.clipped]:
        yield pw.Note(
            "eigenvalues_clipped",
            f"Clipping acted in {named(clipped)}. The anchors barely span a factor there, and its "
            "part of the counterfactual is shrunk.",
        )
    notes = {note for _, subspace in decompositions.cache.values() for note in subspace.notes}
    for note in map(pw.Note.of, sorted(notes)):
        if note.code != "rank_lowered":
            yield pw.Note.of(note, f"In a pooled matrix, {note}.")


def block_tables(
    panel: pw.Panel, patches: Sequence[pw.Patch], decompositions: Decompositions, rule: int | str
) -> Iterator[tuple[str, Rows]]:
    """The rows of the tables `blocks` and `spectrum`."""
    periods, blocks = panel.labels.periods, [patch.block for patch in patches]
    yield (
        "blocks",
        {
            "cohort": periods[panel.pattern.adoption[[block.rows[0] for block in blocks]]],
            "start": periods[[block.columns[0] for block in blocks]],
            "units": [len(block.rows) for block in blocks],
            "periods": [len(block.columns) for block in blocks],
            "donors": [len(block.donors) for block in blocks],
            "rank": [patch.state.rank for patch in patches],
            "clipped": [patch.state.clipped for patch in patches],
            "least_eigenvalue": [patch.state.eigenvalues.min(initial=1.0) for patch in patches],
        },
    )
    ordered = sorted(decompositions.cache.values(), key=lambda pair: -min(pair[0].shape))
    for number, (matrix, subspace) in enumerate(ordered, 1):
        table = subspace.table(f"{number}: {matrix.side}, {matrix.shape[0]} x {matrix.shape[1]}")
        yield "spectrum", {**table, "rule": rule_name(rule)}


def layer_tables(
    panel: pw.Panel, matrices: Sequence[PooledMatrix], scales: Floats, rank: int, notes: list[str]
) -> Iterator[tuple[str, Rows]]:
    """Each pooled layer's size and misfit. Warnings are added to `notes`."""
    if len(scales) == 1:
        return
    names, sizes = panel.labels.outcomes[1:], (relative_sizes(panel) * scales)[1:]
    misfits = np.fmax.reduce([_misfits(panel, matrix, rank) for matrix in matrices])
    yield "layers", {"layer": names, "relative_size": sizes, "misfit": misfits}
    named = np.array([repr(name) for name in names])
    if (large := sizes > _MOST_RELATIVE_SIZE).any():
        notes.append(
            pw.Note(
                "layer_dominates",
                f"The layer {listing(named[large])} is up to {sizes.max():.3g} times the target's "
                "size, so it sets the pooled subspaces almost alone. Consider `standardize = "
                "true`.",
            )
        )
    if (apart := misfits > _MOST_MISFIT).any():
        notes.append(
            pw.Note(
                "layers_disagree",
                f"At rank {rank}, these layers do not seem to share the target's subspaces: "
                f"{listing(named[apart])}. Compare with `pool = false`, a higher rank, or without "
                "them.",
            )
        )


def _misfits(panel: pw.Panel, matrix: PooledMatrix, rank: int) -> Floats:
    """The residual when a layer and the target share one subspace, over that with one each.

    Each is scaled by its own residual, so sizes play no part. Layers too thin to have one get NaN.
    """

    def signal(layer: Floats) -> Floats | None:
        layer = layer[:, np.isfinite(layer).all(axis=0)]
        if min(layer.shape) < rank + 2 or not layer.any():
            return None
        spectrum, vectors = short_side(layer)
        kept = min(rank, numerical_rank(spectrum))
        left, values, _ = truncate(layer, spectrum, vectors, kept)
        residual = (spectrum[kept:] ** 2).sum() + 1e-10 * spectrum[0] ** 2
        return left * values / float(residual**0.5)

    def misfit(other: Floats | None) -> float:
        if target is None or other is None:
            return np.nan
        return 1 + float((np.linalg.svdvals(np.hstack([target, other]))[rank:] ** 2).sum()) / 2

    signals = map(signal, matrix.layers(panel.outcomes))
    target = next(signals)
    return np.array([misfit(other) for other in signals])
