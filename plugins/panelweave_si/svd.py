"""The truncated singular value decomposition."""

from panelweave import Subspace, SubspaceEstimator, SubspaceTrait, choose_rank
from panelweave.toolkit import Flags, Floats, rule_name, short_side, truncate


class Svd(SubspaceEstimator):
    """The truncated singular value decomposition of a complete matrix."""

    name = "svd"
    offers = frozenset({SubspaceTrait.TRUNCATES})

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> Subspace:
        spectrum, vectors = short_side(matrix)
        kept = choose_rank(rank, spectrum, matrix)
        factors = truncate(matrix, spectrum, vectors, kept)
        return Subspace(*factors, spectrum, rule_name(rank), basis=vectors)
