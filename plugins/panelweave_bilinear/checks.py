"""Diagnostics: lowered ranks, clipping, the spectra, and whether the layers belong together."""

from collections.abc import Iterator, Sequence

import attrs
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
from panelweave_bilinear.stacks import Decompositions, Stack

_DWARFS = 10.0
_MISFIT = 4.0


@attrs.frozen(eq=False)
class BlockState:
    """The rank that was asked for and used, and the eigenvalues of H with how many were raised."""

    asked: int
    rank: int
    clipped: int
    eigenvalues: Floats


def relative_sizes(panel: pw.Panel) -> Floats:
    """Each layer's root mean square over its untreated cells, relative to the target's."""
    sizes = np.empty(len(panel.outcomes))
    for layer, values in enumerate(panel.outcomes):
        cells = values[panel.pattern.untreated(layer) & np.isfinite(values)]
        sizes[layer] = np.sqrt(cells @ cells / max(len(cells), 1)) or 1.0
    return sizes / float(sizes[0])


def block_notes(
    panel: pw.Panel, patches: Sequence[pw.Patch], store: Decompositions
) -> Iterator[str]:
    def some(chosen: list[pw.Patch]) -> str:
        titles = listing((f"[{patch.block.title(panel.pattern)}]" for patch in chosen), 3)
        return f"{len(chosen)} of {counted(len(patches), 'block')}: {titles}"

    if lowered := [patch for patch in patches if patch.state.rank < patch.state.asked]:
        least = min(patch.state.rank for patch in lowered)
        yield (
            f"The rank was lowered from {lowered[0].state.asked} to as little as {least}, all that "
            f"the anchors support, in {some(lowered)}."
        )
    if clipped := [patch for patch in patches if patch.state.clipped]:
        yield (
            f"Clipping acted in {some(clipped)}. The anchors barely span a factor there, and its "
            "part of the counterfactual is shrunk."
        )
    notes = {note for _, found in store.found.values() for note in found.notes}
    yield from (f"In a pooled matrix, {note}." for note in sorted(notes) if "lowered" not in note)


def block_tables(
    panel: pw.Panel, patches: Sequence[pw.Patch], store: Decompositions, rule: int | str
) -> Iterator[tuple[str, Rows]]:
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
    ordered = sorted(store.found.values(), key=lambda pair: -min(pair[0].shape))
    for number, (stack, found) in enumerate(ordered, 1):
        table = found.table(f"{number}: {stack.side}, {stack.shape[0]} x {stack.shape[1]}")
        yield "spectrum", {**table, "rule": rule_name(rule)}


def layer_tables(
    panel: pw.Panel, stacks: Sequence[Stack], scales: Floats, rank: int, notes: list[str]
) -> Iterator[tuple[str, Rows]]:
    """Each pooled layer's size and misfit. Warnings are added to `notes`."""
    if len(scales) == 1:
        return
    names, sizes = panel.labels.outcomes[1:], (relative_sizes(panel) * scales)[1:]
    misfits = np.fmax.reduce([_misfits(panel, stack, rank) for stack in stacks])
    yield "layers", {"layer": names, "relative_size": sizes, "misfit": misfits}
    named = np.array([repr(name) for name in names])
    if (large := sizes > _DWARFS).any():
        notes.append(
            f"The layer {listing(named[large])} is up to {sizes.max():.3g} times the target's "
            "size, so it sets the pooled subspaces almost alone. Consider `standardize = true`."
        )
    if (apart := misfits > _MISFIT).any():
        notes.append(
            f"At rank {rank}, these layers do not seem to share the target's subspaces: "
            f"{listing(named[apart])}. Compare with `pool = false`, a higher rank, or without them."
        )


def _misfits(panel: pw.Panel, stack: Stack, rank: int) -> Floats:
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

    signals = map(signal, stack.layers(panel.outcomes))
    target = next(signals)
    return np.array([misfit(other) for other in signals])
