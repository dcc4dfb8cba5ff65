"""How many digits to show: one precision for a table, set by its uncertainty."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from panelweave.numerics.arrays import Floats

Writer = Callable[[float], str]
_MOST_DECIMALS, _MOST_DIGITS = 7, 13


def _sizes(values: ArrayLike) -> Floats:
    sizes = np.abs(np.asarray(values, float)).ravel()
    known: Floats = sizes[np.isfinite(sizes) & (sizes > 0)]
    return known


def _first_digit(size: float) -> int:
    """The power of ten of a number's first digit, once it is rounded to two."""
    return int(f"{size:.1e}".partition("e")[2])


def precision(values: ArrayLike, errors: ArrayLike = (), decimals: int = 0) -> Writer:
    """A function that writes all of `values` to the same decimal place.

    That place is the second digit of the typical error, since later digits are noise. Without
    errors it is the third digit of the typical value. There are at least `decimals` decimals,
    and NaN is written as nothing.
    """
    sizes, errors = _sizes(values), _sizes(errors)
    largest = max(sizes.max(initial=0.0), errors.max(initial=0.0)) or 1.0
    # What is left of an exact zero by rounding must not set the precision.
    sizes, errors = (each[each > 1e-10 * largest] for each in (sizes, errors))
    guides, digits = (errors, 2) if len(errors) else (sizes if len(sizes) else np.ones(1), 3)
    last = _first_digit(float(np.median(guides))) + 1 - digits
    if len(errors):
        last = max(min(last, _first_digit(errors.min())), last - 2)
    power = _first_digit(largest)
    plain = -last <= _MOST_DECIMALS and power < _MOST_DIGITS

    def write(value: float) -> str:
        if not math.isfinite(value):
            return "" if math.isnan(value) else str(value)
        if plain:
            return f"{value:z,.{max(-last, decimals)}f}"
        return f"{value / 10.0**power:z.{power - last}f}e{power:+03}"

    return write


def span(lower: float, upper: float, write: Writer) -> str:
    """An interval in words: '1.2 to 3.4', or 'at least 1.2' if it has one bound."""
    if math.isnan(lower) or math.isnan(upper):
        return ""
    if math.isinf(lower):
        return "unbounded" if math.isinf(upper) else f"at most {write(upper)}"
    return f"at least {write(lower)}" if math.isinf(upper) else f"{write(lower)} to {write(upper)}"


def p_text(p_value: float) -> str:
    if math.isnan(p_value):
        return ""
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"
