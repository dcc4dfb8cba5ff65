"""Principal component regression, on all donors or on a few."""

from collections.abc import Iterator

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index
from panelweave_si.constraints import constrained, unconstrained
from panelweave_si.downdate import downdate
from panelweave_si.holes import fill_from_subspace
from panelweave_si.leave_one_out import LeaveOneOutWeights


class Pcr(pw.WeightLearner):
    """Least squares on the donors' leading principal components (equation 5)."""

    name = "pcr"
    offers = frozenset({pw.LearnerTrait.LINEAR, pw.LearnerTrait.UNPENALISED})

    subspace: pw.SubspaceEstimator = pw.slot("svd", "How the components are found.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.SubspaceTrait.HOLES} & self.subspace.traits())

    def filled(self, panel: pw.Panel, offsets: int = 0) -> tuple[pw.Panel, tuple[str, ...]]:
        return fill_from_subspace(panel, self.subspace, offsets)

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        donors, targets = unconstrained(problem)
        earlier = problem.previous.subspace if problem.previous else None
        subspace = self.subspace(donors, rank=earlier.rank if earlier else None)
        scaled = subspace.left / subspace.values
        basis, coefficients = self._regress(subspace, scaled.T @ targets)
        weights = pw.Weights(
            basis,
            coefficients,
            degrees=subspace.rank,
            inverse_root=scaled,
            subspace=subspace,
            notes=subspace.notes,
        )
        return constrained(problem, weights)

    def _regress(self, subspace: pw.Subspace, scores: Floats) -> tuple[Floats, Floats]:
        """The weights' factors, from the targets' coordinates in the donors' right vectors."""
        return subspace.right, scores

    def learn_leaving_out(self, problem: pw.WeightProblem) -> pw.Weights:
        """Downdate the pool's decomposition for each donor instead of starting again."""
        assert problem.own is not None
        if problem.sum_to_one or pw.SubspaceTrait.TRUNCATES not in self.subspace.traits():
            return super().learn_leaving_out(problem)
        whole = self.learn(attrs.evolve(problem, own=None))
        subspace, donors = whole.subspace, problem.centred()[0]
        if subspace is None or subspace.basis is None or not subspace.rank:
            return super().learn_leaving_out(problem)
        wide = donors.shape[0] < donors.shape[1]
        # Each row holds a donor's coordinates in the left singular vectors.
        coordinates = donors.T @ subspace.basis if wide else subspace.basis * subspace.spectrum
        rank, notes = min(subspace.rank, len(coordinates) - 1), whole.notes
        if rank < subspace.rank:
            text = f"members, left out of their own pool, are fitted at rank {rank}"
            notes += (pw.Note("rank_lowered", text),)
        inside = (problem.own >= 0).nonzero()[0]
        pools = _left_out_pools(
            subspace.spectrum**2, coordinates, inside, problem.own[inside], rank
        )
        return self._with_donors_left_out(
            attrs.evolve(whole, notes=notes), coordinates, problem.own, pools
        )

    def _with_donors_left_out(
        self, whole: pw.Weights, coordinates: Floats, own: Index, pools: Iterator[_LeftOutPools]
    ) -> pw.Weights:
        """Replace the weights of targets that are donors by those from the pools without them."""
        places = (own >= 0).nonzero()[0]
        coefficients = np.empty((len(places), coordinates.shape[1]))
        for pool in pools:
            scores = np.einsum("nkp,np->nk", pool.vectors, coordinates[pool.own]) * pool.inverse
            combined = np.einsum("nk,nkp->np", scores, pool.vectors)
            coefficients[places.searchsorted(pool.targets)] = combined
        left_out = pw.Weights(coordinates, coefficients.T, own[places])
        return LeaveOneOutWeights.joining(attrs.evolve(whole, own=own), left_out, places)


@attrs.frozen(eq=False)
class _LeftOutPools:
    """For some donors: the reciprocal eigenvalues and eigenvectors of the pool without each."""

    targets: Index
    own: Index
    inverse: Floats
    vectors: Floats


def _left_out_pools(
    squares: Floats, coordinates: Floats, targets: Index, own: Index, rank: int
) -> Iterator[_LeftOutPools]:
    for first in range(0, len(targets), 512):
        batch = slice(first, first + 512)
        values, vectors = downdate(squares, coordinates[own[batch]], rank)
        nonzero = values > 1e-13 * squares[0]
        inverse = nonzero / np.where(nonzero, values, 1.0)
        yield _LeftOutPools(targets[batch], own[batch], inverse, vectors * nonzero[:, :, None])


class SubsetPcr(Pcr):
    """Regression on as many denoised donors as the rank, picked by pivoted QR (appendix I)."""

    name = "subset_pcr"

    def _regress(self, subspace: pw.Subspace, scores: Floats) -> tuple[Floats, Floats]:
        chosen = _pivots((subspace.right * subspace.values).T[None])[0]
        return _selector(chosen, len(subspace.right)), np.linalg.solve(
            subspace.right[chosen].T, scores
        )

    def _with_donors_left_out(
        self, whole: pw.Weights, coordinates: Floats, own: Index, pools: Iterator[_LeftOutPools]
    ) -> pw.Weights:
        assert whole.coefficients is not None
        picks = np.tile(whole.basis.argmax(axis=0), (len(own), 1))
        amounts = whole.coefficients.T * (own < 0)[:, None]
        for pool in pools:
            rank = pool.vectors.shape[1]
            pieces = 1 + pool.vectors[:, :, 0].size * len(coordinates) // 2_000_000
            for batch in np.array_split(np.arange(len(pool.own)), pieces):
                denoised, places_in_batch = (
                    pool.vectors[batch] @ coordinates.T,
                    np.arange(len(batch)),
                )
                target = denoised[places_in_batch, :, pool.own[batch]]
                denoised[places_in_batch, :, pool.own[batch]] = 0.0
                chosen = _pivots(denoised)
                square = np.take_along_axis(denoised, chosen[:, None, :], axis=2)
                solution = np.linalg.pinv(square) @ target[:, :, None]
                picks[pool.targets[batch], :rank] = chosen
                amounts[pool.targets[batch], :rank] = solution[:, :, 0]
        used, places = np.unique(picks, return_inverse=True)
        coefficients = np.zeros((len(used), len(own)))
        np.add.at(coefficients, (places, np.arange(len(own))[:, None]), amounts)
        return attrs.evolve(
            whole, basis=_selector(used, len(coordinates)), coefficients=coefficients
        )


def _pivots(matrices: Floats) -> Index:
    """(b, k): the columns that pivoted QR picks in each of b matrices of k rows."""
    count, rank, _ = matrices.shape
    residual, chosen, numbers = matrices.copy(), np.empty((count, rank), np.intp), np.arange(count)
    for step in range(rank):
        lengths = np.einsum("bkn,bkn->bn", residual, residual)
        chosen[:, step] = best = lengths.argmax(axis=1)
        axis = residual[numbers, :, best] / np.sqrt(lengths[numbers, best] + 1e-300)[:, None]
        residual -= axis[:, :, None] * (axis[:, None, :] @ residual)
    return chosen


def _selector(chosen: Index, count: int) -> Floats:
    """(count, k): the matrix whose column j picks the donor `chosen[j]`."""
    selector = np.zeros((count, len(chosen)))
    selector[chosen, np.arange(len(chosen))] = 1.0
    return selector
