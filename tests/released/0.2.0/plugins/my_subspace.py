"""A panelweave plugin."""

import numpy as np
import pydantic

import panelweave as pw


class MySubspace(pw.SubspaceEstimator):
    """A truncated SVD whose values are shrunk towards zero."""

    name = "my_subspace"

    shrinkage: float = pydantic.Field(0.5, ge=0, lt=1, description="Share of the noise to remove.")

    def estimate(
        self, matrix: np.ndarray, observed: np.ndarray | None, rank: int | str
    ) -> pw.Subspace:
        left, spectrum, right = np.linalg.svd(matrix, full_matrices=False)
        kept = pw.choose_rank(rank, spectrum, matrix)
        values = spectrum[:kept] - self.shrinkage * spectrum[kept:].max(initial=0.0)
        return pw.Subspace(left[:, :kept], values, right[:kept].T, spectrum, rule=str(rank))


@pw.hookimpl
def panelweave_subspaces() -> list[type]:
    return [MySubspace]
