"""The truncated singular value decomposition."""

from panelweave import Subspace, SubspaceEstimator
from panelweave.numerics import spectral
from panelweave.numerics.arrays import Flags, Floats


class Svd(SubspaceEstimator):
    """The truncated singular value decomposition of a complete matrix."""

    name = "svd"
    offers = frozenset({"truncates"})

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> Subspace:
        spectrum, vectors = spectral.short_side(matrix)
        kept = spectral.choose_rank(rank, spectrum, matrix)
        factors = spectral.truncate(matrix, spectrum, vectors, kept)
        return Subspace(*factors, spectrum, spectral.rule_name(rank), basis=vectors)
