"""What the factors leave of each unit, and how much of it lasts into the next period."""

import attrs
import numpy as np

from panelweave.numerics.arrays import Flags, Floats, Index


@attrs.frozen(eq=False)
class Remainder:
    """The residual that factors leave in each unit, carried into its forecast as an AR(1).

    `persistence` is the root, shared by all units. Each unit's `last` residual lies in the column
    `places`, which is `waits` steps before the panel's end. `correlation` is the lag-one
    correlation of the residuals, which fitting makes less than `persistence`.
    """

    persistence: float
    correlation: float
    last: Floats
    places: Index
    waits: Index

    @classmethod
    def of(
        cls,
        residuals: Floats,
        seen: Flags,
        pool: Flags,
        design: Floats,
        ages: Index,
        persistence: float | str,
    ) -> Remainder:
        """From the (n, m) residuals of regressions on an (m, q) design, zero where not `seen`.

        `ages` (m,) count the steps to the panel's end. Unless `persistence` is a number, it is
        estimated from the rows in the `pool`.
        """
        places = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
        pooled = (residuals, seen) if pool.all() else (residuals[pool], seen[pool])
        roughness, pairs = _roughness(*pooled, np.diff(ages) == -1)
        if isinstance(persistence, str):
            white, random_walk = _expected_roughness(design, float(pooled[1].mean()))
            persistence = _persistence(white - roughness, white - random_walk, pairs)
        last = residuals[np.arange(len(seen)), places]
        return cls(persistence, 1 - roughness, last, places, ages[places])

    def shares(self, horizon: int) -> Floats:
        """(n, horizon): how much of the last residual is left at each step after the end."""
        shares: Floats = self.persistence ** (self.waits[:, None] + np.arange(1.0, horizon + 1))
        return shares

    def added(self, left: Floats, right: Floats, horizon: int) -> tuple[Floats, Floats]:
        """A patch's two factors with one more, which adds the fading residual to the forecasts."""
        if not self.persistence:
            return left, right
        fading = np.zeros(len(right))
        fading[-horizon:] = self.persistence ** np.arange(horizon)
        first = self.last * self.shares(1)[:, 0]
        return np.column_stack([left, first]), np.column_stack([right, fading])


def _persistence(observed: float, walk: float, pairs: int) -> float:
    """The root, from the residuals' excess smoothness over white noise and a random walk's."""
    chance = 3 / np.sqrt(pairs) if pairs else np.inf
    if observed <= chance or not walk:
        return 0.0
    # Many factors in few cells leave a walk looking like noise: something lasts, but how much?
    return min(observed / walk, 1.0) if walk > chance else 0.5


def _roughness(residuals: Floats, seen: Flags, adjacent: Flags) -> tuple[float, int]:
    """Half the mean squared step of rows scaled to variance one, and the number of steps."""
    variances = np.einsum("ij,ij->i", residuals, residuals) / seen.sum(axis=1).clip(1)
    pairs = seen[:, 1:] & seen[:, :-1] & adjacent & (variances > 0)[:, None]
    steps = np.diff(residuals, axis=1)
    steps *= pairs
    total = (np.einsum("ij,ij->i", steps, steps) / np.where(variances > 0, variances, 1)).sum()
    count = int(np.count_nonzero(pairs))
    return (float(total) / count / 2 if count else 1.0), count


def _expected_roughness(design: Floats, share: float) -> tuple[float, float]:
    """The same for white noise and for a random walk, once regressed on the design.

    Smooth factors take the smooth part out of any residual, the more so the smaller the `share`
    of its cells that are seen. Judged against zero and one, real residuals would seem to fade.
    """
    basis = np.linalg.qr(design)[0]
    periods, terms = basis.shape
    if periods - terms < 2:
        return 1.0, 1.0
    steps, sums = np.diff(basis, axis=0), basis[::-1].cumsum(axis=0)[::-1]
    white = (2 * (periods - 1) - (steps**2).sum()) / (1 - terms / periods)
    walk = periods - 1 - 2 * (steps * sums[1:]).sum() + ((steps.T @ steps) * (sums.T @ sums)).sum()
    walk /= (periods + 1) / 2 - (sums**2).sum() / periods
    return 1 + (white / (2 * periods - 2) - 1) / share, walk / (2 * periods - 2) / share
