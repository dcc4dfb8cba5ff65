"""Two subspaces for a matrix with holes. On complete data both are the truncated SVD."""

from typing import Literal

import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, rule_name, short_side, truncate
from panelweave_focus.pairwise import better_transposed, pairwise
from panelweave_focus.refining import as_subspace, refine, rough_fit, supported_rank


def _complete(matrix: Floats, rank: int | str) -> pw.Subspace:
    spectrum, vectors = short_side(matrix)
    left, values, right = truncate(
        matrix, spectrum, vectors, pw.choose_rank(rank, spectrum, matrix)
    )
    return pw.Subspace(left, values, right, spectrum, rule_name(rank), basis=vectors)


class PairwisePca(pw.SubspaceEstimator):
    """Principal components of the moments over the cells that each pair of periods shares."""

    name = "pairwise_pca"
    offers = frozenset({pw.SubspaceTrait.HOLES, pw.SubspaceTrait.TRUNCATES})
    cite = (
        "Xiong and Pelger (2023). Large Dimensional Latent Factor Modeling with Missing "
        "Observations and Applications to Causal Inference."
    )

    transpose: bool | Literal["auto"] = pydantic.Field(
        "auto", description="Pair units instead; by default, when periods share too few units."
    )

    def transposes(self, seen: Floats) -> bool:
        return better_transposed(seen) if self.transpose == "auto" else self.transpose

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> pw.Subspace:
        if observed is None:
            return _complete(matrix, rank)
        seen = observed.astype(float)
        if isinstance(rank, int):
            kept = min(rank, supported_rank(seen))
            return as_subspace(*pairwise(matrix, seen, kept, self.transposes(seen)), rank, ())
        search, spectrum, notes = rough_fit(matrix, seen, rank)
        fit = pairwise(matrix, seen, len(search.values), self.transposes(seen))[0]
        return as_subspace(fit, spectrum, rank, notes)


class RefinedPca(pw.SubspaceEstimator):
    """Pairwise principal components, refined by alternating least squares on the observed cells."""

    name = "refined_pca"
    offers = frozenset({pw.SubspaceTrait.HOLES, pw.SubspaceTrait.TRUNCATES})

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> pw.Subspace:
        if observed is None:
            return _complete(matrix, rank)
        return refine(matrix, observed.astype(float), rank)[0]
