"""The leading singular structure of a matrix whose holes are filled by soft-impute."""

from panelweave import Note, Subspace, SubspaceEstimator, SubspaceTrait, choose_rank
from panelweave.toolkit import Flags, Floats, rule_name, short_side, truncate
from panelweave_baselines.nuclear_norm import NuclearNormFit

NUCLEAR_NORM = "nuclear_norm"
"""The trait of a subspace that penalises the nuclear norm, which `mc_nnm` then does jointly."""
_LEAST_THRESHOLD = 1e-8
_UNCONVERGED = Note("not_converged", "soft-impute did not converge")


class SoftImpute(SubspaceEstimator):
    """The truncated SVD, after filling holes by least squares with a nuclear-norm penalty.

    The penalty falls in stages to a quarter of the largest singular value that is left out, so
    it vanishes with the noise. The values returned are those of the filled matrix, not shrunk.
    """

    name = "soft_impute"
    offers = frozenset({SubspaceTrait.HOLES, SubspaceTrait.TRUNCATES, NUCLEAR_NORM})
    cite = (
        "Mazumder, Hastie and Tibshirani (2010). "
        "Spectral Regularization Algorithms for Learning Large Incomplete Matrices."
    )

    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> Subspace:
        spectrum, vectors = short_side(matrix)
        kept, converged = choose_rank(rank, spectrum, matrix, observed), True
        if observed is not None and kept:
            fit, size = NuclearNormFit(matrix / spectrum[0], observed), spectrum[0]
            # Cross-validation must not see the filled cells, so its first choice stands.
            kept, converged = _descend(fit, kept if rank == "cv" else rank)
            matrix = fit.matrix
            matrix *= size
            spectrum, vectors = short_side(matrix)
        return Subspace(
            *truncate(matrix, spectrum, vectors, kept),
            spectrum,
            rule_name(rank),
            () if converged else (_UNCONVERGED,),
            vectors if observed is None else None,
        )


def _descend(fit: NuclearNormFit, rule: int | str) -> tuple[int, bool]:
    """Lower the threshold from 1, choosing the rank anew as the holes stop looking like noise."""
    threshold, kept = 0.25, 1
    fit.solve(threshold, 1e-2)
    while True:
        spectrum, _ = short_side(filled := fit.matrix)
        wanted = choose_rank(rule, spectrum, filled, fit.observed)
        # Values near the threshold may be no more than the shrinkage's own residue.
        kept = fit.most = max(min(wanted, int((spectrum > 2 * threshold).sum())), 1)
        floor = max(spectrum[min(kept, len(spectrum) - 1)] / 4, _LEAST_THRESHOLD)
        if floor > 0.8 * threshold:
            return kept, fit.solve(threshold, 1e-5)
        threshold = max(threshold / 4, floor)
        fit.solve(threshold, 1e-2)
