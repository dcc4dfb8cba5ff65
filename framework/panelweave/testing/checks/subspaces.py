"""What a subspace estimator must do, and what each of its traits promises."""

from typing import Any

import numpy as np

from panelweave.parts.subspace_estimator import SubspaceTrait
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.samples import sample_panel


@clause("subspace")
def has_orthonormal_factors(part: Any) -> None:
    subspace = part(sample_panel(()).y, rank=3)
    for factor in (subspace.left, subspace.right):
        orthonormal = alike(factor.T @ factor, np.eye(subspace.rank), 1e-7)
        require(orthonormal, "Its factors are not orthonormal.")


@clause("subspace", SubspaceTrait.TRUNCATES)
def equals_the_truncated_svd(part: Any) -> None:
    subspace = part(matrix := sample_panel(()).y, rank=3)
    left, values, right = np.linalg.svd(matrix)
    own = subspace.left * subspace.values @ subspace.right.T
    require(alike(own, left[:, :3] * values[:3] @ right[:3], 1e-7), "It is not the SVD.")


@clause("subspace", SubspaceTrait.HOLES)
def looks_past_holes(part: Any) -> None:
    matrix = sample_panel(()).y
    seen = np.random.default_rng(0).random(matrix.shape) > 0.2
    subspace = part(np.where(seen, matrix, np.nan), seen, rank=3)
    filled = (subspace.left * subspace.values @ subspace.right.T)[~seen]
    require(abs(filled.mean() / matrix[~seen].mean() - 1) < 0.1, "It took holes for zeros.")
