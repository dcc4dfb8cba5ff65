"""How many digits to show: one precision for a table, set by its uncertainty."""

import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from panelweave.numerics.arrays import Floats

Writer = Callable[[float], str]
_MOST_DECIMALS, _MOST_DIGITS = 7, 13
_USUAL_LEVELS = (0.01, 0.025, 0.05, 0.1, 0.2)
_ZERO = re.compile(r"0(\.0*)?(e|%|$)")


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
    sizes, errors = sizes[sizes > 1e-6 * largest], errors[errors > 1e-10 * largest]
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


def end_text(end: float, other_end: float, write: Writer) -> str:
    """One end of an interval. If the interval excludes zero, no end is rounded to zero."""
    text = write(end)
    excludes_zero = min(end, other_end) > 0 or max(end, other_end) < 0
    if not excludes_zero or not _ZERO.match(text):
        return text
    return f"{end:.1g}" + "%" * text.endswith("%")


def span(lower: float, upper: float, write: Writer) -> str:
    """An interval in words: '1.2 to 3.4', or 'at least 1.2' if it has one bound."""
    if math.isnan(lower) or math.isnan(upper):
        return ""
    low, high = end_text(lower, upper, write), end_text(upper, lower, write)
    if math.isinf(lower):
        return "unbounded" if math.isinf(upper) else f"at most {high}"
    return f"at least {low}" if math.isinf(upper) else f"{low} to {high}"


def p_text(p_value: float) -> str:
    """Three decimals, or more where those would hide on which side of a usual level it lies."""
    if math.isnan(p_value):
        return ""
    if p_value < 0.001:
        return "<0.001"
    if (level := round(p_value, 3)) in _USUAL_LEVELS:
        for decimals in (4, 5, 6):
            if round(p_value, decimals) != level:
                return f"{p_value:.{decimals}f}"
        return f"{'<' * (p_value < level)}{level:.3f}"
    return f"{p_value:.3f}"
