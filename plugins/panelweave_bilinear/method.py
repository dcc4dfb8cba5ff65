"""Counterfactual blocks from subspaces that several outcomes share."""

from typing import Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Recounts, Refits, with_progress
from panelweave_bilinear import diagnostics
from panelweave_bilinear.batch import refit_together
from panelweave_bilinear.pooling import BlockFit, Decompositions, PooledMatrix

CITE = (
    "Bordino, Berrett and Klopp. "
    "Direct and efficient estimation of bilinear forms in staggered tensor panels."
)


class Bilinear(pw.Method):
    """Bilinear forms in staggered tensor panels: effects that borrow strength across outcomes.

    For each block (Algorithm 1), the pooled left matrix gives unit factors U, and the pooled
    upper matrix denoises the donors' outcomes B. The missing block is `U2 H^-1 U1' B`, where
    `H = U1' U1` has each eigenvalue raised to at least `clip`.
    """

    name = "bilinear"
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.LAYERS,
            pw.MethodTrait.HOLES,
            pw.MethodTrait.LOW_RANK,
        }
    )
    cite = CITE

    subspace: pw.SubspaceEstimator = pw.slot("svd", "How the pooled matrices are decomposed.")
    reducer: pw.MaskReducer = pw.slot("anchored", "How the staircase is cut into blocks.")
    clip: float = pydantic.Field(0.01, gt=0, le=1, description="The least eigenvalue of H: tau.")
    pool: bool = pydantic.Field(True, description="Use the other outcomes; false for the target's.")
    transpose: bool = pydantic.Field(False, description="Regress along periods instead of units.")
    standardize: bool = pydantic.Field(False, description="Scale each layer to the target's size.")
    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    def traits(self) -> frozenset[str]:
        reducer = self.reducer.traits()
        by_path = {pw.ReducerTrait.COHORTS, pw.ReducerTrait.BY_PATH} & reducer
        plain_svd = self.subspace.declares(pw.SubspaceTrait.TRUNCATES)
        conditional = {
            pw.MethodTrait.REVERSAL: pw.ReducerTrait.REVERSAL in reducer,
            pw.MethodTrait.BATCHED: by_path and plain_svd,
        }
        return self.offers | {trait for trait, holds in conditional.items() if holds}

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        reduction = self.reducer(panel.pattern)
        layers = len(panel.outcomes) if self.pool else 1
        if self.standardize and layers == 1:
            raise pw.PanelweaveError("`standardize` needs several outcomes and `pool = true`.")
        scales = 1 / diagnostics.relative_sizes(panel) if self.standardize else np.ones(layers)
        decompositions = Decompositions(panel, self.subspace, scales)
        pairs = [PooledMatrix.pair(panel.pattern, block, layers) for block in reduction.blocks]
        largest = [
            max(side, key=lambda matrix: min(matrix.shape)) for side in zip(*pairs, strict=True)
        ]
        if request.original is not None:
            rank = request.original.patches[0].state.asked
        elif isinstance(self.subspace.rank, int):
            rank = self.subspace.rank
        else:
            # A rule runs once, where it sees the most, and its rank serves every block.
            rank = max(1, *(decompositions.get(matrix, None).rank for matrix in largest))
        smallest = min(min(matrix.shape) for pair in pairs for matrix in pair)
        patches = tuple(
            self._four_block(
                panel, block, pair, decompositions, rank, smallest if reduction.one_rank else rank
            )
            for block, pair in zip(with_progress(reduction.blocks, "blocks"), pairs, strict=True)
        )
        if request.original is not None:
            return pw.Counterfactual(patches)
        notes = [
            *reduction.messages(panel.pattern),
            *diagnostics.block_notes(panel, patches, decompositions),
        ]
        tables = []
        if request.diagnose:
            tables = [*diagnostics.block_tables(panel, patches, decompositions, self.subspace.rank)]
            tables += diagnostics.layer_tables(panel, largest, scales, rank, notes)
        return pw.Counterfactual(patches, notes=tuple(notes), tables=tuple(tables))

    def fit_together(
        self, panel: pw.Panel, original: pw.Counterfactual, recounts: Recounts
    ) -> list[Refits] | None:
        units, periods = panel.y.shape
        # With more periods than units, one refit at a time works in the smaller dimension.
        if (
            pw.MethodTrait.BATCHED not in self.traits()
            or periods > 2 * units
            or panel.pattern.reverses
        ):
            return None
        separate = pw.ReducerTrait.COHORTS in self.reducer.traits()
        return refit_together(
            panel, original.patches, recounts, self.clip, self.transpose, separate
        )

    def _four_block(
        self,
        panel: pw.Panel,
        block: pw.Block,
        matrices: tuple[PooledMatrix, PooledMatrix],
        decompositions: Decompositions,
        asked: int,
        limit: int,
    ) -> pw.Patch:
        """Algorithm 1 at the rank `asked`, or at the `limit` or what the matrices support."""
        left, upper = matrices
        regress, denoise = (upper, left) if self.transpose else matrices
        span, signal = decompositions.get(regress, asked), decompositions.get(denoise, asked)
        most = min(asked, limit, *regress.shape, *denoise.shape)
        # A matrix of lower rank still needs no denoising, but its missing factors are undefined.
        rank, kept = min(most, span.rank), min(most, signal.rank)
        factors, seen = span.left[:, :rank], denoise.by_layer[0]
        known = factors[np.searchsorted(regress.shared, seen)]
        eigenvalues, axes = np.linalg.eigh(known.T @ known)
        inverse = axes / np.maximum(eigenvalues, self.clip) @ axes.T
        core = inverse @ (known.T @ signal.right[: len(seen), :kept]) * signal.values[:kept]
        carried = signal.left[:, :kept] @ core.T
        units, periods = (carried, factors) if self.transpose else (factors, carried)
        right = np.zeros((panel.pattern.periods, rank))
        right[upper.shared] = periods
        clipped = int((eigenvalues < self.clip).sum())
        fit = BlockFit(left, upper, asked, rank, kept, clipped, eigenvalues)
        return pw.Patch(block, units[np.searchsorted(left.shared, block.rows)], right, state=fit)
