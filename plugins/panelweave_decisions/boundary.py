"""How much wider intervals must be to hold over all the looks at a running mean."""

import functools

import numpy as np
from scipy import special

from panelweave.toolkit import Floats, stream

_EARLY_CAUTION = 0.15
"""At 0 all looks have one critical value (Pocock's); at 0.5 the boundary is O'Brien-Fleming's."""
_PATHS = 40_000
_MOST_WITH_ALLOWANCE = 1.45


@functools.lru_cache(maxsize=32)
def critical_values(times: tuple[int, ...], level: float, tails: int) -> Floats:
    """For looks after these numbers of periods, the scores that no look should exceed.

    This is Wang and Tsiatis's boundary: the critical value falls as a power of the time, and its
    height is such that a mean of independent normal errors stays inside with probability `level`.
    Errors that persist make the looks more alike, and a crossing rarer.
    """
    single = special.ndtri(1 - (1 - level) / tails)
    if len(times) == 1:
        return np.full(1, single)
    shape = (np.array(times) / times[-1]) ** -_EARLY_CAUTION
    rng, sums, highest = stream(0, "boundary"), np.zeros(_PATHS), np.full(_PATHS, -np.inf)
    for time, wait, height in zip(times, np.diff(times, prepend=0), shape, strict=True):
        sums += np.sqrt(wait) * rng.standard_normal(_PATHS)
        scores = (np.abs(sums) if tails == 2 else sums) / (np.sqrt(time) * height)
        np.maximum(highest, scores, out=highest)
    values: Floats = shape * max(float(np.quantile(highest, level)), single)
    return values


def widening(times: tuple[int, ...], level: float, tails: int, degrees: int) -> Floats:
    """How many times as wide as a single look's each interval is.

    Real errors have heavier tails than Student's law, and come in bursts such as a holiday or a
    recession. So the last look's widening is applied twice, up to a limit.
    """
    chances = special.ndtr(-critical_values(times, level, tails))
    exact = special.stdtrit(degrees, chances) / special.stdtrit(degrees, (1 - level) / tails)
    factors: Floats = exact * np.clip(_MOST_WITH_ALLOWANCE / exact[-1], 1, max(exact[-1], 1))
    return factors
