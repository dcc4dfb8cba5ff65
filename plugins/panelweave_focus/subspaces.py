"""Two subspaces for a matrix with holes. On complete data both are the truncated SVD."""

from typing import Literal

import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, truncated_svd
from panelweave_focus.pairwise import pairing_warnings, pairwise, transposed
from panelweave_focus.refining import as_subspace, refine, rough_fit, supported_rank

PAIRWISE = "pairwise_moments"
"""The trait of a subspace that, with holes, follows equations 7 to 10."""
LEAST_SQUARES = "least_squares"
"""The trait of one that is `refine`, which FOCUS can then run jointly with levels and effects."""


class PairwisePca(pw.SubspaceEstimator):
    """Principal components of the moments over the cells that each pair of periods shares."""

    name = "pairwise_pca"
    offers = frozenset({pw.SubspaceTrait.HOLES, pw.SubspaceTrait.TRUNCATES, PAIRWISE})
    cite = (
        "Xiong and Pelger (2023). Large Dimensional Latent Factor Modeling with Missing "
        "Observations and Applications to Causal Inference."
    )

    transpose: bool | Literal["auto"] = pydantic.Field(
        "auto", description="Pair units instead; by default, when periods share too few units."
    )

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> pw.Subspace:
        if observed is None:
            return truncated_svd(matrix, rank)
        seen = observed.astype(float)
        notes: tuple[str, ...] = ()
        if isinstance(rank, int):
            kept = min(rank, supported_rank(seen))
            fit, spectrum = pairwise(matrix, seen, kept, transposed(seen, self.transpose))
        else:
            search, spectrum, notes = rough_fit(matrix, seen, rank)
            fit = pairwise(matrix, seen, len(search.values), transposed(seen, self.transpose))[0]
        return as_subspace(fit, spectrum, rank, notes + pairing_warnings(matrix, seen, fit))


class RefinedPca(pw.SubspaceEstimator):
    """Pairwise principal components, refined by alternating least squares on the observed cells."""

    name = "refined_pca"
    offers = frozenset({pw.SubspaceTrait.HOLES, pw.SubspaceTrait.TRUNCATES, LEAST_SQUARES})

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> pw.Subspace:
        if observed is None:
            return truncated_svd(matrix, rank)
        return refine(matrix, observed.astype(float), rank)[0]
