"""The pooled left and upper matrices, each decomposed once."""

from collections.abc import Iterator

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, Pools, offering


@attrs.frozen(eq=False)
class Stack:
    """Layers' untreated rectangles side by side, sharing their units (left) or periods (upper).

    The shared axis always runs down the matrix, and the target layer's `pieces[0]` comes first.
    """

    side: str
    shared: Index
    pieces: tuple[Index, ...]

    @classmethod
    def both(cls, pools: Pools, layers: int) -> tuple["Stack", "Stack"]:
        left = cls("left", pools.rows, pools.anchors[:layers])
        return left, cls("upper", pools.columns, pools.donors[:layers])

    @property
    def key(self) -> tuple[str, int]:
        return self.side, hash(tuple(index.tobytes() for index in (self.shared, *self.pieces)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.shared), sum(map(len, self.pieces))

    def layers(self, outcomes: Floats) -> Iterator[Floats]:
        for layer, piece in zip(outcomes, self.pieces, strict=False):
            if self.side == "left":
                yield layer[self.shared[:, None], piece]
            else:
                yield layer[piece[:, None], self.shared].T


@attrs.define
class Decompositions:
    """Decomposes stacks of a panel whose layers are multiplied by `scales`, and remembers them."""

    panel: pw.Panel
    subspace: pw.SubspaceEstimator
    scales: Floats
    found: dict[tuple[str, int], tuple[Stack, pw.Subspace]] = attrs.field(factory=dict)

    def get(self, stack: Stack, rank: int | None) -> pw.Subspace:
        """At a rank, or by the subspace's own rule."""
        key = stack.key
        known = self.found[key][1] if key in self.found else None
        chosen = known is not None and known.rule != "given" and rank is not None
        if known is None or (chosen and known.rank != rank):
            known = attrs.evolve(self._decompose(stack, rank), basis=None)
            self.found[key] = stack, known
        return known

    def _decompose(self, stack: Stack, rank: int | None) -> pw.Subspace:
        matrix, start = np.empty(stack.shape, order="C" if stack.side == "left" else "F"), 0
        for scale, layer in zip(self.scales, stack.layers(self.panel.outcomes), strict=False):
            np.multiply(layer, scale, out=matrix[:, start : start + layer.shape[1]])
            start += layer.shape[1]
        observed = None if self.panel.complete else np.isfinite(matrix)
        if (
            observed is not None
            and not observed.all()
            and pw.SubspaceTrait.HOLES not in self.subspace.traits()
        ):
            pattern = self.panel.pattern
            holed = (np.isnan(self.panel.outcomes) & (pattern.arms == 0)).any(axis=(0, 2))
            raise pw.PanelweaveError(
                f"method.subspace: {self.subspace.name!r} needs complete anchors, and there are "
                f"holes for {pattern.name(holed)}. Use a subspace that accepts holes "
                f"({offering('subspace', pw.SubspaceTrait.HOLES)}), or set `method.missing` to "
                '"impute" or "drop".'
            )
        return self.subspace(matrix, observed, rank)
