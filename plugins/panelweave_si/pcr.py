"""Principal component regression, on all donors or on a few."""

from collections.abc import Iterator

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index
from panelweave_si.affine import constrained, free_form
from panelweave_si.downdate import downdate
from panelweave_si.holes import projected
from panelweave_si.members import WithMembers


class Pcr(pw.WeightLearner):
    """Least squares on the donors' leading principal components (equation 5)."""

    name = "pcr"
    offers = frozenset({pw.LearnerTrait.LINEAR, pw.LearnerTrait.UNPENALISED})

    subspace: pw.SubspaceEstimator = pw.slot("svd", "How the components are found.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.SubspaceTrait.HOLES} & self.subspace.traits())

    def filled(self, panel: pw.Panel, offsets: int = 0) -> tuple[pw.Panel, tuple[str, ...]]:
        return projected(panel, self.subspace, offsets)

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        donors, targets = free_form(problem)
        earlier = problem.previous.subspace if problem.previous else None
        found = self.subspace(donors, rank=earlier.rank if earlier else None)
        scaled = found.left / found.values
        basis, coefficients = self._regress(found, scaled.T @ targets)
        weights = pw.Weights(
            basis,
            coefficients,
            degrees=found.rank,
            inverse=scaled @ scaled.T,
            subspace=found,
            notes=found.notes,
        )
        return constrained(problem, weights)

    def _regress(self, found: pw.Subspace, scores: Floats) -> tuple[Floats, Floats]:
        """The weights' factors, from the targets' coordinates in the donors' right vectors."""
        return found.right, scores

    def learn_leaving_out(self, problem: pw.WeightProblem) -> pw.Weights:
        """Downdate the pool's decomposition for each member instead of starting again."""
        assert problem.own is not None
        if problem.sum_to_one or pw.SubspaceTrait.TRUNCATES not in self.subspace.traits():
            return super().learn_leaving_out(problem)
        whole = self.learn(attrs.evolve(problem, own=None))
        found, donors = whole.subspace, problem.centred()[0]
        if found is None or found.basis is None or not found.rank:
            return super().learn_leaving_out(problem)
        wide = donors.shape[0] < donors.shape[1]
        # Each row holds a donor's coordinates in the left singular vectors.
        points = donors.T @ found.basis if wide else found.basis * found.spectrum
        rank, notes = min(found.rank, len(points) - 1), whole.notes
        if rank < found.rank:
            notes += (f"members, left out of their own pool, are fitted at rank {rank}",)
        members = (problem.own >= 0).nonzero()[0]
        pools = _pools(found.spectrum**2, points, members, problem.own[members], rank)
        return self._rejoin(attrs.evolve(whole, notes=notes), points, problem.own, pools)

    def _rejoin(
        self, whole: pw.Weights, points: Floats, own: Index, pools: "Iterator[_Pools]"
    ) -> pw.Weights:
        """Replace the members' weights by those from their own pools."""
        places = (own >= 0).nonzero()[0]
        coefficients = np.empty((len(places), points.shape[1]))
        for pool in pools:
            scores = np.einsum("nkp,np->nk", pool.vectors, points[pool.own]) * pool.inverse
            found = np.einsum("nk,nkp->np", scores, pool.vectors)
            coefficients[places.searchsorted(pool.targets)] = found
        members = pw.Weights(points, coefficients.T, own[places])
        fields = attrs.asdict(attrs.evolve(whole, own=own), recurse=False)
        return WithMembers(**fields, members=members, places=places)


@attrs.frozen(eq=False)
class _Pools:
    """For some members: the reciprocal eigenvalues and eigenvectors of the pool without each."""

    targets: Index
    own: Index
    inverse: Floats
    vectors: Floats


def _pools(
    squares: Floats, points: Floats, targets: Index, own: Index, rank: int
) -> Iterator[_Pools]:
    for first in range(0, len(targets), 512):
        some = slice(first, first + 512)
        values, vectors = downdate(squares, points[own[some]], rank)
        alive = values > 1e-13 * squares[0]
        inverse = alive / np.where(alive, values, 1.0)
        yield _Pools(targets[some], own[some], inverse, vectors * alive[:, :, None])


class SubsetPcr(Pcr):
    """Regression on as many denoised donors as the rank, picked by pivoted QR (appendix I)."""

    name = "subset_pcr"

    def _regress(self, found: pw.Subspace, scores: Floats) -> tuple[Floats, Floats]:
        chosen = _pivots((found.right * found.values).T[None])[0]
        return _selector(chosen, len(found.right)), np.linalg.solve(found.right[chosen].T, scores)

    def _rejoin(
        self, whole: pw.Weights, points: Floats, own: Index, pools: Iterator[_Pools]
    ) -> pw.Weights:
        assert whole.coefficients is not None
        picks = np.tile(whole.basis.argmax(axis=0), (len(own), 1))
        amounts = whole.coefficients.T * (own < 0)[:, None]
        for pool in pools:
            rank = pool.vectors.shape[1]
            pieces = 1 + pool.vectors[:, :, 0].size * len(points) // 2_000_000
            for some in np.array_split(np.arange(len(pool.own)), pieces):
                denoised, each = pool.vectors[some] @ points.T, np.arange(len(some))
                target = denoised[each, :, pool.own[some]]
                denoised[each, :, pool.own[some]] = 0.0
                chosen = _pivots(denoised)
                square = np.take_along_axis(denoised, chosen[:, None, :], axis=2)
                solution = np.linalg.pinv(square) @ target[:, :, None]
                picks[pool.targets[some], :rank] = chosen
                amounts[pool.targets[some], :rank] = solution[:, :, 0]
        used, places = np.unique(picks, return_inverse=True)
        coefficients = np.zeros((len(used), len(own)))
        np.add.at(coefficients, (places, np.arange(len(own))[:, None]), amounts)
        return attrs.evolve(whole, basis=_selector(used, len(points)), coefficients=coefficients)


def _pivots(stack: Floats) -> Index:
    """(b, k): the columns that pivoted QR picks in each of b matrices of k rows."""
    count, rank, _ = stack.shape
    rest, chosen, each = stack.copy(), np.empty((count, rank), np.intp), np.arange(count)
    for step in range(rank):
        lengths = np.einsum("bkn,bkn->bn", rest, rest)
        chosen[:, step] = best = lengths.argmax(axis=1)
        axis = rest[each, :, best] / np.sqrt(lengths[each, best] + 1e-300)[:, None]
        rest -= axis[:, :, None] * (axis[:, None, :] @ rest)
    return chosen


def _selector(chosen: Index, count: int) -> Floats:
    selector = np.zeros((count, len(chosen)))
    selector[chosen, np.arange(len(chosen))] = 1.0
    return selector
