"""Counterfactual blocks from subspaces that several outcomes share."""

from typing import Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index, Pools
from panelweave_bilinear import checks
from panelweave_bilinear.stacks import Decompositions, Stack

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
        reverses = pw.ReducerTrait.REVERSAL in self.reducer.traits()
        return self.offers | {pw.MethodTrait.REVERSAL} if reverses else self.offers

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        reduction = self.reducer(panel.pattern)
        layers = len(panel.outcomes) if self.pool else 1
        if self.standardize and layers == 1:
            raise pw.PanelweaveError("`standardize` needs several outcomes and `pool = true`.")
        scales = 1 / checks.relative_sizes(panel) if self.standardize else np.ones(layers)
        store = Decompositions(panel, self.subspace, scales)
        stacks = [Stack.both(_pools(panel, block), layers) for block in reduction.blocks]
        largest = [
            max(side, key=lambda stack: min(stack.shape)) for side in zip(*stacks, strict=True)
        ]
        if request.original is not None:
            rank = request.original.patches[0].state.asked
        elif isinstance(self.subspace.rank, int):
            rank = self.subspace.rank
        else:
            # A rule runs once, where it sees the most, and its rank serves every block.
            rank = max(1, *(store.get(stack, None).rank for stack in largest))
        shared = min(min(stack.shape) for pair in stacks for stack in pair)
        patches = tuple(
            self._four_block(
                panel, block, pair, store, rank, shared if reduction.one_rank else rank
            )
            for block, pair in zip(reduction.blocks, stacks, strict=True)
        )
        if request.original is not None:
            return pw.Counterfactual(patches)
        notes = [*reduction.messages(panel.pattern), *checks.block_notes(panel, patches, store)]
        tables = []
        if request.diagnose:
            tables = [*checks.block_tables(panel, patches, store, self.subspace.rank)]
            tables += checks.layer_tables(panel, largest, scales, rank, notes)
        return pw.Counterfactual(patches, notes=tuple(notes), tables=tuple(tables))

    def _four_block(
        self,
        panel: pw.Panel,
        block: pw.Block,
        stacks: tuple[Stack, Stack],
        store: Decompositions,
        asked: int,
        limit: int,
    ) -> pw.Patch:
        regress, denoise = stacks[::-1] if self.transpose else stacks
        span, signal = store.get(regress, asked), store.get(denoise, asked)
        most = min(asked, limit, *regress.shape, *denoise.shape)
        # A matrix of lower rank still needs no denoising, but its missing factors are undefined.
        rank, kept = min(most, span.rank), min(most, signal.rank)
        factors, seen = span.left[:, :rank], denoise.pieces[0]
        known = factors[np.searchsorted(regress.shared, seen)]
        eigenvalues, axes = np.linalg.eigh(known.T @ known)
        inverse = axes / np.maximum(eigenvalues, self.clip) @ axes.T
        core = inverse @ (known.T @ signal.right[: len(seen), :kept]) * signal.values[:kept]
        carried = signal.left[:, :kept] @ core.T
        units, periods = (carried, factors) if self.transpose else (factors, carried)
        state = checks.BlockState(asked, rank, int((eigenvalues < self.clip).sum()), eigenvalues)
        left = units[np.searchsorted(stacks[0].shared, block.rows)]
        return pw.Patch(block, left, _placed(periods, stacks[1].shared, panel), state=state)


def _pools(panel: pw.Panel, block: pw.Block) -> Pools:
    if block.pools is not None:
        return block.pools
    rows, columns = np.union1d(block.rows, block.donors), np.union1d(block.anchors, block.columns)
    return Pools.within(panel.pattern, rows, columns, block.anchors, block.donors)


def _placed(factors: Floats, columns: Index, panel: pw.Panel) -> Floats:
    every = np.zeros((panel.pattern.periods, factors.shape[1]))
    every[columns] = factors
    return every
