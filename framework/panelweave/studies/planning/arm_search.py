"""Finds disjoint sets of like size whose paths track each other, and which the rest can track."""

from collections.abc import Callable

import numpy as np

from panelweave.numerics.arrays import Floats, Index
from panelweave.studies.planning.constraints import Constraints
from panelweave.studies.planning.search import Tracking

_WALKERS, _MOVES = 12, 24
_MOST_STEPS = 300


def best_designs(
    tracking: Tracking,
    constraints: Constraints,
    first: Index,
    arms: int,
    most: int,
    rng: np.random.Generator,
) -> tuple[Index, Floats]:
    """Up to `most` allowed (designs, arms, size) ways to fill the arms, best first; their errors.

    Walkers start from the groups `first` and scatter. Then each, while it helps, replaces a
    member or swaps two between arms.
    """
    candidates = np.append(constraints.forced, tracking.candidates(constraints, first))
    errors, total = _design_errors(tracking, candidates, arms), len(first)
    scatter, steps = min(total + 2, 20), min(25 * total + len(candidates) // 8, _MOST_STEPS)
    designs, walkers = np.tile(first, (_WALKERS, 1)), np.arange(_WALKERS)
    met = [first[None]]
    for step in range(scatter + steps):
        moves = _moves(designs, candidates, rng)
        valid = constraints.allow(moves)
        valid &= np.isin(moves, constraints.forced).sum(axis=1) == len(constraints.forced)
        scores = np.full(len(moves), np.inf)
        scores[valid] = errors(moves[valid])
        met.append(moves[valid][np.unique(scores[valid], return_index=True)[1][:most]])
        current = errors(designs)
        if step < scatter:
            scores[valid], current[:] = rng.random(valid.sum()), np.inf
        best = walkers * _MOVES + scores.reshape(_WALKERS, -1).argmin(axis=1)
        better = scores[best] < current
        designs[better] = moves[best[better]]
    # Neither the order within an arm nor that of the arms makes another design.
    by_arm = np.sort(np.concatenate(met).reshape(-1, arms, total // arms))
    by_arm = np.unique(np.take_along_axis(by_arm, by_arm[:, :, :1].argsort(axis=1), 1), axis=0)
    scores = errors(by_arm.reshape(len(by_arm), -1))
    order = np.argsort(scores, kind="stable")[:most]
    return by_arm[order], scores[order]


def _moves(designs: Index, candidates: Index, rng: np.random.Generator) -> Index:
    """Variants of each design with a candidate in a random place. A member trades places."""
    moves = designs.repeat(_MOVES, axis=0)
    every, places = np.arange(len(moves)), rng.integers(moves.shape[1], size=len(moves))
    members = moves[every, rng.integers(moves.shape[1], size=len(moves))]
    incoming = np.where(every % 4 == 0, members, rng.choice(candidates, len(moves)))
    moves = np.where(moves == incoming[:, None], moves[every, places, None], moves)
    moves[every, places] = incoming
    return moves


def _design_errors(tracking: Tracking, groups: Index, arms: int) -> Callable[[Index], Floats]:
    """The errors of (designs, arms * size) of these groups, arm after arm.

    They join how far the arms' paths lie apart and how well the rest track them all, and grow
    with the ratio of the largest arm's size to the smallest's.
    """
    places = np.zeros(len(tracking.weights), np.intp)
    places[groups] = np.arange(len(groups))
    products, tracked = tracking.paths[groups] @ tracking.paths[groups].T, tracking.among(groups)
    earlier, later = np.triu_indices(arms, 1)

    def errors(designs: Index) -> Floats:
        by_arm = designs.reshape(len(designs), arms, designs.shape[1] // arms)
        mass = tracking.weights[by_arm].sum(axis=2)
        shares, at = tracking.weights[by_arm] / mass[:, :, None], places[by_arm]
        cells = products[at[:, :, :, None, None], at[:, None, None]]
        moments = np.einsum("dai,daibj,dbj->dab", shares, cells, shares)
        gaps = moments[:, earlier, earlier] + moments[:, later, later]
        gaps -= 2 * moments[:, earlier, later]
        levels = (tracking.levels[designs].sum(axis=1) / mass.sum(axis=1)).clip(1e-150)
        apart = np.sqrt(gaps.mean(axis=1).clip(0)) / levels
        sizes = tracking.sizes[by_arm].sum(axis=2).clip(1e-150)
        imbalance = sizes.max(axis=1) / sizes.min(axis=1)
        return np.asarray(np.hypot(apart, tracked(designs)) * imbalance)

    return errors
