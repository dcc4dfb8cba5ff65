"""The leading eigenpairs of `diag(d) - z z'`, for many z at once.

Taking one donor out of a pool changes its Gram matrix by this rank-one term, so the pool's one
decomposition serves every donor.
"""

import numpy as np

from panelweave.toolkit import Floats


def downdate(squares: Floats, removed: Floats, rank: int) -> tuple[Floats, Floats]:
    """Values (n, rank) and vectors (n, rank, p), for descending d (p,) and the rows z (n, p).

    Each value solves the secular equation, by Newton's method on its distance below its pole.
    The few rows where that fails, such as donors that carry a direction alone, use `eigh`.
    """
    count, size = removed.shape
    values, vectors = np.empty((count, rank)), np.empty((count, rank, size))
    weights, converged = removed**2, np.ones(count, bool)
    with np.errstate(all="ignore"):
        for place in range(rank):
            gaps = squares - squares[place]
            gaps[place] = np.inf
            own = weights[:, place]
            drop = own / (1 - weights @ (1 / gaps))
            for _ in range(8):
                inverse = np.reciprocal(gaps + drop[:, None])
                vector = removed * inverse
                rest = 1 - np.einsum("ij,ij->i", vector, removed)
                length = np.einsum("ij,ij->i", vector, vector)
                step = (drop * rest - own) / (rest + drop * length)
                done = np.abs(step) <= 1e-12 * np.abs(drop) + 1e-15 * squares[place]
                if done.mean() > 0.995:
                    break
                drop -= step
            floor = squares[place + 1] if place + 1 < size else 0.0
            converged &= done & (drop >= 0) & (drop < 0.999 * (squares[place] - floor))
            lead = removed[:, place] / rest
            norm = np.sqrt(1 + lead**2 * length)
            vectors[:, place] = vector * (lead / norm)[:, None]
            vectors[:, place, place] = 1 / norm
            values[:, place] = squares[place] - drop
    unconverged = (~converged).nonzero()[0]
    for rows in np.array_split(unconverged, 1 + len(unconverged) * size**2 // 2_000_000):
        grams = np.diag(squares) - removed[rows, :, None] * removed[rows, None, :]
        all_values, columns = np.linalg.eigh(grams)
        values[rows] = all_values[:, ::-1][:, :rank]
        vectors[rows] = columns[:, :, ::-1][:, :, :rank].transpose(0, 2, 1)
    return values, vectors
