"""Many simplex programs, given by their Gram matrices, solved by exchanging supports.

With every entry of a Gram matrix G raised by one, the non-negative x that minimises
`x'Gx - 2 sum(x)` is a multiple of the weights that minimise `w'Gw` on the simplex.
"""

import attrs
import numpy as np

from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.numerics.spectral import numerical_rank, short_side, truncate
from panelweave.numerics.stacks import padded, rows_at, solve_definite, some, times

# Both are relative to the mean squared length of the points.
TIE = 1e-10
_LEAST_PIVOT = 1e-6


@attrs.frozen(eq=False)
class Grams:
    """B matrices `base[i, j] - shifts[i] - shifts[j]`, with `ridges` on the diagonal.

    `base` is (n, n) or (B, n, n), and the others (B, n). At most `rank` points are independent.
    If it is `factored`, `base` holds the (n, m) points whose products it stands for.
    """

    base: Floats
    shifts: Floats
    ridges: Floats
    rank: int
    factored: bool = False

    def sizes(self) -> Floats:
        """(B, 1): the mean squared length of the points."""
        base = self.base
        lengths = np.vecdot(base, base) if self.factored else np.einsum("...ii->...i", base)
        lengths = lengths - 2 * self.shifts + self.ridges
        sizes: Floats = lengths.mean(axis=1, keepdims=True) + 1e-300
        return sizes

    def among(self, chosen: Index) -> Grams:
        own = some(self.base, chosen), self.shifts[chosen], self.ridges[chosen]
        return Grams(*own, self.rank, self.factored)

    def raised(self, amounts: Floats) -> Grams:
        return attrs.evolve(self, shifts=self.shifts - amounts / 2)

    def slopes(self, weights: Floats) -> Floats:
        """(B, n): each matrix times its weights, less the ridge, which is zero off the support."""
        product = times(weights, self.base)
        if self.factored:
            product = times(product, self.base.mT)
        product -= self.shifts * weights.sum(axis=1, keepdims=True)
        product -= np.vecdot(self.shifts, weights)[:, None]
        return product

    def systems(self, places: Index, real: Flags, sizes: Floats) -> Floats:
        """(B, k, k): the rows and columns at some places. The padding is diagonal."""
        programs, count = np.arange(len(places))[:, None], self.base.shape[-1]
        if self.factored:
            points = rows_at(self.base, programs[:, 0], places)
            systems: Floats = points @ points.mT
        else:
            starts = (programs * count * (self.base.ndim == 3) + places) * count
            systems = self.base.take(starts[:, :, None] + places[:, None])
        shifts = self.shifts[programs, places]
        systems -= shifts[:, :, None]
        systems -= shifts[:, None]
        systems[~real] = systems.mT[~real] = 0.0
        np.einsum("bii->bi", systems)[:] += np.where(real, self.ridges[programs, places], sizes)
        return systems


def pivot(grams: Grams, allowed: Flags, support: Flags) -> Floats:
    """(B, n) weights on the `allowed` points, from a first `support`.

    They are NaN where the minimum is tied, ill-conditioned or slow to find.
    """
    solutions, active, sizes = (
        np.full(support.shape, np.nan),
        np.arange(len(support)),
        grams.sizes(),
    )
    grams = grams.raised(sizes)
    for step in range(40):
        places, real = padded(support)
        systems = grams.systems(places, real, sizes)
        solved, weights = solve_definite(systems, real * sizes), np.zeros(support.shape)
        weights[support] = solved[real]
        slack = np.where(allowed[active] & ~support, grams.slopes(weights) / sizes - 1, np.inf)
        kept, lowest = weights > 0, slack.min(axis=1)
        feasible = (kept == support).all(axis=1)
        done = feasible & (lowest >= -TIE)
        sound = done & (lowest > TIE)
        sound[sound] = _well_conditioned(systems[sound] / sizes[sound, None])
        solutions[active[sound]] = weights[sound] / weights[sound].sum(axis=1, keepdims=True)
        # Adding and dropping at once is quick but may cycle, so later steps take turns.
        adding = np.asarray(feasible | (step < 3))
        bar = np.minimum(lowest / 4, 0.0)
        if grams.rank < support.shape[1]:
            room = (grams.rank - kept.sum(axis=1)).clip(0) // 2
            bar = np.minimum(bar, np.sort(slack, axis=1)[np.arange(len(bar)), room])
        support = kept | ((slack <= bar[:, None]) & adding[:, None])
        if not len(going := (~done & np.isfinite(solved[:, 0])).nonzero()[0]):
            break
        active, support, sizes, grams = (
            active[going],
            support[going],
            sizes[going],
            grams.among(going),
        )
    return solutions


def likely_support(donors: Floats, targets: Floats, allowed: Flags, ridge: float) -> Flags:
    """(B, n): a guess at which of the (n, m) centred donors get weight, for (B, m) targets.

    It takes a few rough steps of Douglas-Rachford splitting, each of which is two matrix products
    for the whole batch.
    """
    spectrum, vectors = short_side(donors)
    left, values, right = truncate(donors, spectrum, vectors, numerical_rank(spectrum))
    if not len(values):
        return allowed
    (count, length), step = donors.shape, 0.3 * np.median(values) ** 2 + ridge
    gains, even = values / (values**2 + step), count**-0.5
    basis = np.column_stack([left, np.full(count, even)]).astype(np.float32)
    goals = np.column_stack([targets @ right * gains, np.full(len(targets), even)])
    pull, goals = basis * np.append(gains * values, 1).astype(np.float32), goals.astype(np.float32)
    shrink = (allowed * (step / (step + ridge))).astype(np.float32)
    scores = np.zeros_like(shrink)
    for _ in range(40):
        weights = np.maximum(scores, 0) * shrink
        excess = weights - scores
        scores += 1.7 * (excess + (goals - (weights + excess) @ pull) @ basis.T)
    scores[~allowed] = -np.inf
    # Without a ridge, more donors than observations would be dependent.
    ranked = np.sort(scores, axis=1)[:, -min(count if ridge else length, count) :]
    support: Flags = (scores >= ranked[:, :1].clip(0)) | (scores == ranked[:, -1:])
    return support


def _well_conditioned(systems: Floats) -> Flags:
    factors = np.linalg.cholesky(systems + 1e-9 * np.eye(systems.shape[1]))
    sound: Flags = np.einsum("bii->bi", factors).min(axis=1) ** 2 > _LEAST_PIVOT
    return sound
