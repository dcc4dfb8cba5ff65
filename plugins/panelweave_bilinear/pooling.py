"""The pooled left and upper matrices of Algorithm 1, each decomposed once."""

import functools
from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, Pools, offering, rectangle


@attrs.frozen(eq=False)
class PooledMatrix:
    """The layers' untreated rectangles, side by side.

    A left matrix has the `shared` units down its rows and each layer's anchors across. An upper
    one is held transposed: the `shared` periods down, and each layer's donors across. `by_layer`
    holds those anchors or donors, the target's first.
    """

    side: Literal["left", "upper"]
    shared: Index
    by_layer: tuple[Index, ...]

    @classmethod
    def pair(
        cls, pattern: pw.Pattern, block: pw.Block, layers: int
    ) -> tuple[PooledMatrix, PooledMatrix]:
        """A block's left and upper matrices, over the first so many layers."""
        if (pools := block.pools) is None:
            rows = np.union1d(block.rows, block.donors)
            columns = np.union1d(block.anchors, block.columns)
            pools = Pools.within(pattern, rows, columns, block.anchors, block.donors)
        left = cls("left", pools.rows, pools.anchors[:layers])
        return left, cls("upper", pools.columns, pools.donors[:layers])

    @functools.cached_property
    def key(self) -> tuple[str, int]:
        """The same for all blocks that share this matrix."""
        return self.side, hash(tuple(index.tobytes() for index in (self.shared, *self.by_layer)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.shared), sum(map(len, self.by_layer))

    def layers(self, outcomes: Floats) -> Iterator[Floats]:
        """Each layer's part of the matrix."""
        for layer, own in zip(outcomes, self.by_layer, strict=False):
            if self.side == "left":
                yield rectangle(layer, self.shared, own)
            else:
                yield rectangle(layer, own, self.shared).T


@attrs.define
class Decompositions:
    """Decomposes the pooled matrices of a panel, its layers times `scales`, and caches them."""

    panel: pw.Panel
    estimator: pw.SubspaceEstimator
    scales: Floats
    cache: dict[tuple[str, int], tuple[PooledMatrix, pw.Subspace]] = attrs.field(factory=dict)

    def get(self, matrix: PooledMatrix, rank: int | None) -> pw.Subspace:
        """The decomposition at a rank, or by the estimator's own rule."""
        if matrix.key in self.cache:
            cached = self.cache[matrix.key][1]
            if cached.rule == "given" or rank in (None, cached.rank):
                return cached
        subspace = attrs.evolve(self._decompose(matrix, rank), basis=None)
        self.cache[matrix.key] = matrix, subspace
        return subspace

    def _decompose(self, matrix: PooledMatrix, rank: int | None) -> pw.Subspace:
        layers = list(matrix.layers(self.panel.outcomes))
        for layer, scale in zip(layers, self.scales, strict=True):
            if scale != 1:
                layer *= scale
        values = layers[0] if len(layers) == 1 else np.hstack(layers)
        observed = None if self.panel.complete else np.isfinite(values)
        takes_holes = pw.SubspaceTrait.HOLES in self.estimator.traits()
        if observed is not None and not observed.all() and not takes_holes:
            pattern = self.panel.pattern
            holed = (np.isnan(self.panel.outcomes) & (pattern.arms == 0)).any(axis=(0, 2))
            raise pw.PanelweaveError(
                f"method.subspace: {self.estimator.name!r} needs complete anchors, and there are "
                f"holes for {pattern.name(holed)}. Use a subspace that accepts holes "
                f"({offering('subspace', pw.SubspaceTrait.HOLES)}), or set `method.missing` to "
                '"impute" or "drop".'
            )
        return self.estimator(values, observed, rank)


@attrs.frozen(eq=False)
class BlockFit:
    """A patch's state: its pooled matrices, the rank asked for and used, and the eigenvalues of H.

    `clipped` of those were raised. `denoising_rank` is the rank kept of the other matrix.
    """

    left: PooledMatrix
    upper: PooledMatrix
    asked: int
    rank: int
    denoising_rank: int
    clipped: int
    eigenvalues: Floats
