"""The truncated singular value decomposition."""

from panelweave import Subspace, SubspaceEstimator, SubspaceTrait
from panelweave.toolkit import Flags, Floats, truncated_svd


class Svd(SubspaceEstimator):
    """The truncated singular value decomposition of a complete matrix."""

    name = "svd"
    offers = frozenset({SubspaceTrait.TRUNCATES})

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> Subspace:
        return truncated_svd(matrix, rank)
