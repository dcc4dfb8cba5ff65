"""Fieller's interval for a ratio of two noisy estimates."""

import math


def fieller(
    top: float, bottom: float, top_margin: float, bottom_margin: float, correlation: float
) -> tuple[float, float]:
    """The ratios r for which `top - r * bottom` is within its margin of error of zero.

    If `bottom` cannot be told from zero, those ratios are two rays or the whole line. Where the
    rays lie on either side of zero and the estimate is positive, the positive ray is returned,
    which is an interval for a ratio that is taken to be positive.
    """
    if math.isnan(top_margin + bottom_margin):
        return math.nan, math.nan
    # On this scale no square can overflow.
    tops, bottoms = max(abs(top), top_margin) or 1.0, max(abs(bottom), bottom_margin) or 1.0
    top, top_margin = top / tops, top_margin / tops
    bottom, bottom_margin = bottom / bottoms, bottom_margin / bottoms
    square = bottom**2 - bottom_margin**2
    cross = top * bottom - correlation * top_margin * bottom_margin
    constant = top**2 - top_margin**2
    root = math.sqrt(max(cross**2 - square * constant, 0.0))
    if square > 0:
        return tops / bottoms * (cross - root) / square, tops / bottoms * (cross + root) / square
    if constant > 0 and top * bottom > 0 and cross + root > 0:
        return tops / bottoms * constant / (cross + root), math.inf
    return -math.inf, math.inf
