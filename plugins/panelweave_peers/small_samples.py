"""What a clustered variance misses when few clusters carry the weight."""

from typing import Self

import attrs
import numpy as np

from panelweave.toolkit import Flags, Floats, Index, ratio


def totals(codes: Index, rows: Floats) -> Floats:
    """Add up the rows that share a code."""
    width = rows.shape[1]
    places = codes[:, None] * width + np.arange(width)
    return np.bincount(places.ravel(), rows.ravel()).reshape(-1, width).astype(float, copy=False)


@attrs.frozen(eq=False)
class Leverage:
    """How K weighted means lean towards their members.

    A residual is smaller than its error by `shrinkage` (N, K), and is zero where a unit's cluster
    is `single` in its stratum. Each mean has `degrees` (K,) of freedom to show its noise, and none
    if one cluster is `alone` in it.
    """

    shrinkage: Floats
    single: Flags
    degrees: Floats
    alone: Flags

    @classmethod
    def of(cls, masses: Floats, groups: Index, strata: Index) -> Self:
        """From the units' (N, K) weights. Residuals are taken from the mean of each stratum."""
        shrinkage, is_single = np.ones(masses.shape), np.zeros(masses.shape, bool)
        members = np.flatnonzero(masses @ np.ones(masses.shape[1]))
        masses, groups, strata = masses[members], groups[members], strata[members]
        codes = strata * (groups.max() + 1) + groups
        _, first, pairs = np.unique(codes, return_index=True, return_inverse=True)
        weights, homes = totals(pairs, masses), strata[first]
        shares = weights / totals(homes, weights)[homes].clip(1e-300)
        kept = 1 - 2 * shares + totals(homes, shares**2)[homes]
        single = shares > 1 - 1e-6
        kept[single] = 1.0
        squares = (totals(groups, masses) / masses.sum(axis=0)) ** 2
        # As many equal clusters would pin down the noise as well as these do.
        count = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
        degrees = count * np.average(kept, axis=0, weights=(weights / weights.max(axis=0)) ** 2)
        shrinkage[members], is_single[members] = np.sqrt(kept[pairs]), single[pairs] & (masses > 0)
        return cls(shrinkage, is_single, degrees, count < 1 + 1e-9)


def welch(part: Floats, whole: Floats, first: Floats, second: Floats) -> Floats:
    """The degrees of freedom of a standard error, from its `part` that has the `first` degrees."""
    share = np.nan_to_num(ratio(part, whole) ** 2).clip(0, 1)
    degrees: Floats = 1 / (share**2 / first.clip(1) + (1 - share) ** 2 / second.clip(1))
    return degrees
